import pytest


def test_benchmark_reports_ratios_to_numpy(cli):
    lines = cli(
        "benchmark", "--estimators", "fast", "--batch", 2, "--repeats", 1, "--sizes", 128, "--batches", 2
    ).splitlines()
    numpy, fast = ([float(cell) for cell in line.split()[1:]] for line in lines[4:6])
    assert fast[1] == pytest.approx(fast[0] / numpy[0], rel=0.1, abs=0.1)
    assert lines[-2].split() == ["128"]
