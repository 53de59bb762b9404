"""What the site's build leaves unchecked. It checks anchors and cross-references, and runs the tutorials."""

import doctest
import re
import runpy
import shlex

import numpy as np
import pytest
import torch

import unfolded_jpnce as uj
from tests.support import ROOT

PAGES = [
    *sorted(ROOT.glob("*.md")),
    *sorted(ROOT.glob("docs/*/*.md")),
    *sorted(ROOT.glob("docs/tutorials/*.py")),
]
NAMES = [name for name in uj.__all__ if name != "__version__"]


def text_of(page):
    return (ROOT / page).read_text(encoding="utf-8")


def python_blocks(page):
    return re.findall(r"```python\n(.*?)```", text_of(page), re.DOTALL)


def run_examples(page):
    """The names as they stand after each block."""
    names, after = {}, []
    for block in python_blocks(page):
        exec(block, names)
        after.append(dict(names))
    return after


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", text_of(page))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize(
    "page",
    [
        ROOT / "CONTRIBUTING.md",
        *(ROOT / f"docs/methods/{name}.md" for name in ("jpnce_sbl", "unfolded_receiver")),
    ],
    ids=lambda page: page.name,
)
def test_a_linked_name_is_defined_in_the_linked_file(page):
    links = re.findall(r"\[`(\w+)`\]\(([^)]+\.py)\)", text_of(page))
    assert len(links) > 5
    for name, file in links:
        assert re.search(rf"(?m)^ *(def |class ){name}\b|^{name} =", text_of(page.parent / file)), (
            name,
            file,
        )


def test_every_page_is_in_one_of_the_four_parts():
    listed = re.findall(r"(?m)^(\w+/\w+)$", text_of("docs/index.md"))
    pages = [page for part in ("guides", "methods", "reference") for page in (ROOT / "docs" / part).iterdir()]
    assert {*listed, "reference/bases"} == {f"{page.parent.name}/{page.stem}" for page in pages}


@pytest.mark.parametrize(
    "page",
    ["README.md", *(f"docs/guides/{name}.md" for name in ("estimate", "simulate", "own_network", "gpu"))],
)
def test_python_examples_run(page, capsys):
    run_examples(page)
    assert re.search(r"-[234]\d\.\d", capsys.readouterr().out)


def test_the_examples_of_the_receivers_decode():
    coded, turbo, uncoded, detected = run_examples("docs/guides/decode.md")
    assert torch.equal(coded["result"].message, coded["message"])
    assert turbo["decoding"].reliable.float().mean() > 0.9
    assert uncoded["joint"].reliable.all()
    assert detected["found"].reliable.float().mean() > 0.7


def test_the_example_of_pilots_has_a_gradient():
    assert run_examples("docs/guides/training.md")[-1]["amplitude"].grad.abs() > 0


def first_command(page):
    line = re.search(r"```sh\nunfolded-jpnce (.*?)```", text_of(page), re.DOTALL)[1]
    return shlex.split(line.replace("\\\n", ""))


def test_the_examples_of_sensing_find_their_targets(cli):
    names = run_examples("docs/guides/sensing.md")[-1]
    cli(*first_command("docs/guides/sensing.md"))
    for ranges in (names["targets"].in_metres(names["units"]).ranges, np.load("runs/targets.npz")["ranges"]):
        assert ranges[0, :2].tolist() == pytest.approx([60, 118], abs=1)


def test_the_examples_of_antennas_and_users_decode(cli):
    antennas, users, _ = run_examples("docs/guides/mimo.md")
    assert uj.nmse_db(antennas["estimate"], antennas["sent"].channel) < -30
    assert users["result"].reliable.all()
    cli(*first_command("docs/guides/mimo.md"))
    assert np.array_equal(np.load("runs/users.npz")["message"], users["message"])
    names = runpy.run_path(str(ROOT / "examples/two_users.py"))
    assert (names["result"].message == names["message"]).all(-1).sum(0).min() >= 60


def test_the_example_of_packets_gets_them_back():
    assert run_examples("docs/guides/radio.md")[-1]["packets"] == [b"a packet", b"and another"]


def test_every_equation_of_the_paper_has_its_code():
    entries = re.findall(r"(?m)^\*\*\((\d+)\)(?:.+\n)+\n\$\$", text_of("docs/methods/jpnce_sbl.md"))
    assert entries == [str(number) for number in range(1, 25)]


def test_the_channel_between_the_bins_is_as_the_page_writes_it():
    page = run_examples("docs/methods/jpnce_sbl.md")[-1]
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
        re.findall(r"(?m)^   (\w+)$", text_of("docs/reference/api.rst").split("What the classes")[0])
    ) == sorted(NAMES)


@pytest.mark.parametrize("name", NAMES)
def test_every_exported_name_has_an_example_of_its_own(name):
    examples = doctest.DocTestParser().get_examples(getattr(uj, name).__doc__ or "")
    assert any(example.want for example in examples)
    assert "import" in examples[0].source
