import re

import pytest

from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize(
    ("page", "printed"),
    [
        *(
            (page, r"-[234]\d\.\d")
            for page in (
                "README.md",
                "docs/api.md",
                "docs/layers.md",
                "docs/waveforms.md",
                "docs/antennas.md",
            )
        ),
        pytest.param("docs/radio.md", r"True\]\) tensor\(0\)", marks=pytest.mark.slow),
    ],
)
def test_python_examples_run(page, printed, capsys):
    exec(
        "".join(re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL)), {}
    )
    assert re.search(printed, capsys.readouterr().out)
