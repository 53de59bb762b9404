"""What the site's build leaves unchecked. It checks anchors and cross-references, and runs the tutorials."""

import doctest
import re
import runpy

import numpy as np
import pytest
import torch

import unfolded_jpnce as uj
from tests.support import ROOT

PAGES = [
    *sorted(ROOT.glob("*.md")),
    *sorted(ROOT.glob("docs/*.md")),
    *sorted(ROOT.glob("docs/tutorials/*.py")),
]
NAMES = [name for name in uj.__all__ if name != "__version__"]


def text_of(page):
    return (ROOT / page).read_text(encoding="utf-8")


def run_examples(page):
    names = {}
    exec("".join(re.findall(r"```python\n(.*?)```", text_of(page), re.DOTALL)), names)
    return names


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", text_of(page))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize(
    "page", [ROOT / "CONTRIBUTING.md", ROOT / "docs/equations.md"], ids=lambda page: page.name
)
def test_a_linked_name_is_defined_in_the_linked_file(page):
    links = re.findall(r"\[`(\w+)`\]\(([^)]+\.py)\)", text_of(page))
    assert len(links) > 5
    for name, file in links:
        assert re.search(rf"(?m)^ *(def |class ){name}\b|^{name} =", text_of(page.parent / file)), (
            name,
            file,
        )


@pytest.mark.parametrize(
    "page",
    ["README.md", "docs/api.md", "docs/layers.md", "docs/waveforms.md", "docs/antennas.md", "docs/gpu.md"],
)
def test_python_examples_run(page, capsys):
    run_examples(page)
    assert re.search(r"-[234]\d\.\d", capsys.readouterr().out)


def test_the_examples_of_coded_links_decode():
    names = run_examples("docs/coded.md")
    assert torch.equal(names["result"].message, names["message"])
    assert names["decoding"].reliable.float().mean() > 0.9


def test_the_examples_of_the_baselines_detect_and_learn():
    names = run_examples("docs/baselines.md")
    assert names["found"].reliable.float().mean() > 0.7
    assert names["amplitude"].grad.abs() > 0


def test_the_example_of_sensing_finds_its_targets():
    names = run_examples("docs/sensing.md")
    assert names["targets"].in_metres(names["units"]).ranges[0, :2].tolist() == pytest.approx(
        [60, 118], abs=1
    )


def test_the_examples_of_two_users_decode():
    assert run_examples("docs/streams.md")["result"].reliable.all()
    names = runpy.run_path(str(ROOT / "examples/two_users.py"))
    assert (names["result"].message == names["message"]).all(-1).sum(0).min() >= 60


def test_the_example_of_packets_gets_them_back():
    assert run_examples("docs/packets.md")["packets"] == [b"a packet", b"and another"]


def test_every_equation_of_the_paper_has_its_code():
    entries = re.findall(r"(?m)^\*\*\((\d+)\)(?:.+\n)+\n\$\$", text_of("docs/equations.md"))
    assert entries == [str(number) for number in range(1, 25)]


def test_the_channel_between_the_bins_is_as_the_page_writes_it():
    page = run_examples("docs/equations.md")
    channel, c1, c2 = page["channel"], page["frame"].c1, page["frame"].c2
    out, m, n = np.ogrid[:64, :64, :64]
    expected = 0
    for h, tau, k in zip(
        *(part[0].tolist() for part in (channel.gains, channel.delays, channel.dopplers)), strict=True
    ):
        turns = c1 * tau**2 - m * tau / 64 + c2 * (m**2 - out**2) - (out - m + 128 * c1 * tau - k) * n / 64
        expected = expected + h * np.exp(2j * np.pi * turns + 1j * channel.phase[0].numpy()).mean(-1)
    np.testing.assert_allclose(page["between_bins"], expected, atol=1e-5)


def test_the_reference_lists_every_exported_name_once():
    assert sorted(
        re.findall(r"(?m)^   (\w+)$", text_of("docs/reference.rst").split("What the classes")[0])
    ) == sorted(NAMES)


@pytest.mark.parametrize("name", NAMES)
def test_every_exported_name_has_an_example_of_its_own(name):
    examples = doctest.DocTestParser().get_examples(getattr(uj, name).__doc__ or "")
    assert any(example.want for example in examples)
    assert "import" in examples[0].source
