from pathlib import Path

import pytest
import torch

import unfolded_jpnce as uj
from tests.gpu.traced import traceable
from unfolded_jpnce.benchmark import links
from unfolded_jpnce.benchmark.arithmetic import count_operations
from unfolded_jpnce.benchmark.counts import launches, peak_bytes
from unfolded_jpnce.linalg.cholesky import inverse_factor

ALWAYS_ZERO = """
from types import SimpleNamespace
Frame = dict

def JointReceiver(frame, **ranges):
    return lambda received: SimpleNamespace(bits=received.real[:, :1] * 0)
"""


@pytest.mark.slow
def test_benchmark_reports_ratios_to_numpy(cli):
    flags = ("--estimators", "fast", "--batch", 2, "--repeats", 1, "--sizes", 128, "--batches", 2)
    lines = cli("benchmark", "--sections", "throughput", "batch", "size", *flags).splitlines()
    numpy, fast = ([float(cell) for cell in line.split()[1:]] for line in lines[4:6])
    assert fast[1] == pytest.approx(fast[0] / numpy[0], rel=0.1, abs=0.1)
    assert lines[-2].split() == ["128"]


def test_arithmetic_is_counted_as_the_textbooks_do():
    rows, matrix = torch.ones(3, 5, 7, dtype=torch.complex64), torch.eye(6)
    assert count_operations(lambda: rows @ torch.ones(7, 2, dtype=rows.dtype)) == 8 * 3 * 5 * 7 * 2
    assert count_operations(lambda: rows @ rows.mH) == 4 * 3 * 5 * 7 * 5
    assert count_operations(lambda: torch.linalg.cholesky_ex(matrix)) == 6**3 / 3
    assert count_operations(lambda: torch.fft.fft(rows, 8)) == 15 * 5 * 8 * 3
    # Work that a kernel would do counts too.
    assert count_operations(lambda: inverse_factor(matrix[None])) == 6**3 / 3 + 6**3


def test_memory_and_launches_are_counted():
    def call():
        first = torch.ones(1000)
        return (first.view(10, 100) + 1).sum() + torch.ones(2).sum()

    assert 8000 <= peak_bytes(call, torch.device("cpu")) < 8100
    assert launches(call, torch.device("cpu")) == 6


@pytest.mark.parametrize(
    ("name", "most"), [("classical", 250), ("unfolded", 860), ("unfolded receiver", 960)]
)
def test_the_operations_of_a_layer_off_the_cpu(name, most):
    """Each is a launch on a GPU."""

    def count(depth):
        if name == "classical":
            model, call = uj.JPNCESBL(tolerance=0, max_iterations=depth), traceable("unfolded")[1][0]
        else:
            model, (call, _) = traceable(name, layers=depth)
        model, call = model.to("meta"), [part.to("meta", torch.complex64) for part in call]
        return launches(lambda: model(*call), torch.device("meta"))

    assert 0.8 * most < count(3) - count(2) <= most


def test_a_short_call_is_timed_on_both_sides_of_a_long_one():
    class Worker:
        def __init__(self, *answers):
            self.asked, self.answer = [], iter(answers).__next__
            self.ask = self.asked.append

    short, long, pair = (
        Worker("[5, 10]", "[10, 50]"),
        Worker("[100, 10]"),
        [Worker("[20, 10]"), Worker("[40, 10]")],
    )
    assert links._take_turns([[short], [long], pair]) == pytest.approx([15 / 60, 10, 1 / 0.75])
    assert (short.asked, long.asked) == (["0.3", "10.0"], ["0.3"])


@pytest.mark.slow
def test_a_job_is_timed_alone_on_all_cores_and_beside_its_link(cli):
    flags = ("--sections", "jobs", "--estimators", "fast", "--batch", 32, "--repeats", 1, "--cores", 2)
    titles, row = cli("benchmark", *flags).splitlines()[-2:]
    error, batched, arithmetic, lone, rate, link_rate, threads, processes = map(float, row.split()[2:])
    assert titles.split()[-6:] == ["×", "2", "threads", "×", "2", "processes"]
    assert (rate, link_rate) == (pytest.approx(76 / batched, rel=0.01), 960)
    assert error < -35
    assert min(arithmetic, lone, threads, processes) > 0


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
    row = cli("benchmark", *flags, "--cores", 1, "--against", "other").splitlines()[-1].split()
    (name, pilots, ber), other_ber = row[:3], row[-5]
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


@pytest.mark.slow
def test_the_stages_of_receive_add_up(cli):
    flags = ("--packet-frames", 600, "--signal-seconds", 0.05, "--cores", 1)
    lines = cli("benchmark", "--sections", "packets", "streaming", *flags).splitlines()
    shares = [int(line.split()[-1].rstrip("%")) for line in lines if line.endswith("%")]
    assert (len(shares), min(shares) >= 0) == (10, True)
    assert min(map(float, lines[-1].split()[1:])) > 100


def test_the_detectors_section_leaves_long_frames_to_oamp(cli):
    threads, flags = torch.get_num_threads(), ("--sizes", 128, 2048, "--batch", 2, "--repeats", 1)
    printed = cli("benchmark", "--sections", "detectors", *flags, "--threads", threads)
    rows = {name: cells for name, *cells in map(str.split, printed.splitlines()[-5:])}
    assert [name for name, cells in rows.items() if cells[1] != "-"] == ["oamp"]
    assert all(float(cells[0]) > 0 for cells in rows.values())


def test_the_radar_section_times_each_length(cli):
    flags = "--burst-frames", 2, "--repeats", 1, "--threads", torch.get_num_threads()
    rows = cli("benchmark", "--sections", "radar", *flags).splitlines()[-4:]
    assert all(float(row.split()[-1]) > 0 for row in rows if "matched" not in row)
    assert rows[-1].startswith("matched filter")
