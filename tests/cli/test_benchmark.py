from pathlib import Path

import pytest

ALWAYS_ZERO = """
from types import SimpleNamespace
Frame = dict

def JointReceiver(frame, **ranges):
    return lambda received: SimpleNamespace(bits=received.real[:, :1] * 0)
"""


@pytest.mark.slow
def test_benchmark_reports_ratios_to_numpy(cli):
    lines = cli(
        "benchmark", "--estimators", "fast", "--batch", 2, "--repeats", 1, "--sizes", 128, "--batches", 2
    ).splitlines()
    numpy, fast = ([float(cell) for cell in line.split()[1:]] for line in lines[4:6])
    assert fast[1] == pytest.approx(fast[0] / numpy[0], rel=0.1, abs=0.1)
    assert lines[-2].split() == ["128"]


@pytest.mark.slow
def test_the_time_for_each_number_of_antennas(cli):
    flags = ("--sections", "antennas", "--estimators", "fast", "--batch", 2, "--repeats", 1)
    counts, times = (line.split() for line in cli("benchmark", *flags).splitlines()[-2:])
    assert (counts, times[0], len(times)) == (["1", "2", "4", "8"], "fast", 5)


@pytest.mark.slow
def test_links_are_timed_beside_another_checkout(cli):
    Path("other/unfolded_jpnce").mkdir(parents=True)
    Path("other/unfolded_jpnce/__init__.py").write_text(ALWAYS_ZERO)
    flags = ("--sections", "links", "--links", "link_designed", "--link-frames", 2, "--repeats", 1)
    name, pilots, _, ber, _, other_ber, _ = (
        cli("benchmark", *flags, "--against", "other").splitlines()[-1].split()
    )
    assert (name, pilots) == ("link_designed", "20%")
    assert float(ber) < 0.02
    assert float(other_ber) == pytest.approx(0.5, abs=0.06)
    assert "no checkout of this project" in cli.error("benchmark", *flags, "--against", ".")


@pytest.mark.slow
def test_the_unfolded_estimator_is_timed_beside_its_rivals(cli):
    pytest.importorskip("sionna.phy")
    rows = cli("benchmark", "--sections", "unfolded", "--batch", 2, "--repeats", 1).splitlines()[-8:]
    names, errors = zip(*((row.split()[-4], float(row.split()[-1])) for row in rows), strict=True)
    assert names == ("UnfoldedJPNCE", "FastJPNCE") * 4
    assert max(errors) < -12
