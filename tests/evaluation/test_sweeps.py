import csv
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests.evaluation.folders import folder_in, folder_of, rows_in
from tests.support import ROOT
from unfolded_jpnce.evaluation.results import Results
from unfolded_jpnce.evaluation.trial import Trials

SMALL = (
    "--estimators=[fast,bound]",
    "--snr_db=[0,20]",
    "--frames=6",
    "--chunk_frames=2",
    "--tensorboard=false",
)
BER = (
    "--metric=ber",
    "--estimators=[perfect_csi,fast]",
    "--snr_db=[5,12]",
    "--min_errors=25",
    "--frames=60",
    "--chunk_frames=2",
    "--tensorboard=false",
)


def test_outputs_and_shared_charts(cli):
    printed = cli("evaluate", "--frames", 2, "--snr_db", "[0,20]")
    folder = folder_in()
    assert all(name in printed for name in ("classical", "unfolded", "fast", "bound"))
    assert Results.load(folder).versions["torch"] == torch.__version__
    listed = [
        row
        for row in csv.DictReader((folder / "results.csv").read_text().splitlines())
        if row["metric"] == "nmse"
    ]
    for name in ("classical", "unfolded", "bound"):
        events = EventAccumulator(str(folder / "tensorboard" / name)).Reload()
        logged = [event.value for event in events.Scalars("nmse_db_vs_snr/variance_0.001")]
        assert logged == pytest.approx(
            [float(row["value_db"]) for row in listed if row["estimator"] == name], abs=1e-2
        )
        assert events.Scalars("nmse_db_vs_layer/variance_0.001_snr_20")[-1].step == 10
    assert (
        len(
            EventAccumulator(str(folder / "tensorboard/unfolded"))
            .Reload()
            .Scalars("values_by_layer/grid_step")
        )
        == 10
    )
    assert len(EventAccumulator(str(folder / "tensorboard/pictures")).Reload().Tags()["images"]) == 2
    drawn = (folder / "nmse.png").read_bytes()
    (folder / "nmse.png").unlink()
    cli("plot", folder)
    assert (folder / "nmse.png").read_bytes() == drawn
    assert folder_of("--config", folder / "config.yaml").name == folder.name


@pytest.mark.slow
def test_a_killed_sweep_resumes_to_the_plain_result(cli, monkeypatch):
    flags = (*SMALL, "--frames=30")
    cli("evaluate", *flags, "--output=plain")
    process = subprocess.Popen([sys.executable, ROOT / "evaluate.py", *flags], stderr=subprocess.DEVNULL)
    while len(list(Path().glob("runs/*/chunks/0*.json"))) < 3 and process.poll() is None:
        time.sleep(0.01)
    process.kill()
    assert process.wait() == -signal.SIGKILL
    saved = sorted(Path().glob("runs/*/chunks/0*.json"))
    saved[0].write_text("{")
    calls, run = [], Trials.run
    monkeypatch.setattr(Trials, "run", lambda *job: calls.append(job) or run(*job))
    cli("evaluate", *flags)
    assert len(calls) == 30 - len(saved) + 1
    assert rows_in() == rows_in("plain")


@pytest.mark.slow
def test_two_processes_give_the_plain_result(cli):
    cli("evaluate", *BER, "--output=plain")
    launch = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--standalone",
        "--local-addr=127.0.0.1",
        "--nproc-per-node=2",
    ]
    subprocess.run([*launch, ROOT / "evaluate.py", *BER], check=True, capture_output=True, timeout=280)
    assert rows_in() == rows_in("plain")
    counted = [row for row in rows_in() if row.metric == "ber"]
    assert all(row.bit_errors >= 25 for row in counted)
    assert counted[0].frames == counted[1].frames < counted[2].frames < 60


def test_reproduce_draws_a_figure(cli):
    cli("reproduce", "--quick", "--figures", 3, "--frames", 1, "--tensorboard=false")
    assert (folder_in("runs/paper") / "track.pdf").read_bytes().startswith(b"%PDF")
