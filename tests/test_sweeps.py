import csv
import json
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests.support import ROOT, seeded
from unfolded_jpnce.cli import evaluate
from unfolded_jpnce.evaluation.results import Results
from unfolded_jpnce.evaluation.tally import Tally
from unfolded_jpnce.evaluation.trial import Trials
from unfolded_jpnce.evaluation.workers import Workers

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


def folder_in(root="runs"):
    (found,) = Path(root).iterdir()
    return found


def rows_in(root="runs"):
    return Results.load(folder_in(root)).rows


def folder_of(*arguments):
    return evaluate.prepare([str(argument) for argument in arguments], Workers())[0].folder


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


def test_a_changed_config_or_checkpoint_gets_its_own_folder(cli):
    weights = Path("w.safetensors")
    weights.write_bytes((ROOT / "unfolded_jpnce/pretrained/unfolded.safetensors").read_bytes())
    changes = ([], ["--seed=1"], ["--channel.num_paths=2"], ["--frame.c2=0"], ["--checkpoint", weights])
    folders = [folder_of(*change) for change in changes]
    weights.write_bytes(weights.read_bytes()[:-4] + bytes(4))
    assert len({*folders, folder_of(*changes[-1])}) == 6
    assert folder_of("--config", ROOT / "configs/default.yaml") == folders[0]


@pytest.mark.parametrize(
    "saved",
    [
        b"\xef\xbb\xbfsnr_db: [10]\r\nphase_noise_variance: 1e-3\r\nestimators: [fast]\r\n",
        b"snr_db: 1e1\nphase_noise_variance: [1E-3]\nestimators: fast",
        "snr_db: 10\nestimators: fast\n".encode("utf-16"),
    ],
)
def test_configs_as_people_save_them(cli, saved):
    Path("c.yaml").write_bytes(saved)
    assert folder_of("--config", "c.yaml") == folder_of("--snr_db=[10.0]", "--estimators=[fast]")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("snr: 3", "snr"),
        ("frame: {subcarriers: 3}", "subcarriers"),
        ("frames: 0", "frames must be at least 1"),
        ("frames: 1\nframes: 2", "second time on line 2"),
        ("snr_db: []", "snr_db is empty"),
        ("phase_noise_variance: -1e-3", "phase_noise_variance"),
        ("estimators: [fastest]", "'fastest'"),
        ("estimators: [fast, fast]", "give each a name"),
        ("estimators: [joint]", "does not go with"),
        ("estimators: [{class_path: fast, init: {}}]", "'init'"),
        ("estimators: [{class_path: fast, init_args: {rank: 3}}]", "'rank'"),
        ("estimators: [{class_path: no.Such}]", "cannot import"),
        ("frame: {prefix_length: 3}", "shorter than the delay"),
        ("format_version: 9", "format_version 9"),
        ("- 1", "'key: value'"),
    ],
)
def test_bad_configs_are_named_before_any_work(cli, text, message):
    Path("c.yaml").write_text(text)
    assert message in cli.error("evaluate", "--config", "c.yaml")
    assert not Path("runs").exists()


@pytest.mark.parametrize(
    "config",
    sorted(set(ROOT.glob("configs/**/*.yaml")) - {ROOT / "configs/train.yaml", ROOT / "configs/tdl.yaml"}),
    ids=lambda path: path.stem,
)
def test_shipped_configs_build(config):
    assert folder_of("--config", config).name.startswith(config.stem)


def test_a_users_estimator_joins_and_its_failures_count(cli):
    Path("mine.py").write_text(
        (ROOT / "examples/my_estimator.py").read_text()
        + "\n\nclass Broken(StaticLeastSquares):\n    def __call__(self, received, reference):\n"
        + "        return super().__call__(received * torch.nan, reference)\n"
    )
    names = ("=SUM(A1), $x^$", "_../up")
    entries = [
        {"name": names[0], "class_path": "mine.StaticLeastSquares"},
        {"name": names[1], "class_path": "mine.Broken"},
    ]
    cli(
        "evaluate",
        "--estimators",
        json.dumps(entries),
        "--frames=4",
        "--snr_db=20",
        "--phase_noise_variance=0",
        "--channel.max_doppler=0",
    )
    working, broken = rows_in()
    assert working.value < 1e-3
    assert (broken.value, broken.failed_frames) == (1, 4)
    assert '"\'=SUM(A1), $x^$"' in (folder_in() / "results.csv").read_text()
    assert len(list((folder_in() / "tensorboard").iterdir())) == 3


def test_intervals_cover_the_truth_19_times_in_20():
    draws = -torch.rand(2, 600, 150, generator=seeded(0)).log()
    intervals = [
        Tally.of(top[:70], bottom[:70]).merged(Tally.of(top[70:], bottom[70:])).interval()
        for top, bottom in zip(draws[0], 2 * draws[1], strict=True)
    ]
    assert sum(low < 0.5 < high for low, high in intervals) / 600 == pytest.approx(0.95, abs=0.025)
    assert Tally.of(torch.zeros(300), 118).interval(counts=True)[1] == pytest.approx(0.01, rel=0.01)


def test_reproduce_draws_a_figure(cli):
    cli("reproduce", "--quick", "--figures", 3, "--frames", 1, "--tensorboard=false")
    assert (folder_in("runs/paper") / "track.pdf").read_bytes().startswith(b"%PDF")


def test_benchmark_reports_ratios_to_numpy(cli):
    lines = cli(
        "benchmark", "--estimators", "fast", "--batch", 2, "--repeats", 1, "--sizes", 128, "--batches", 2
    ).splitlines()
    numpy, fast = ([float(cell) for cell in line.split()[1:]] for line in lines[4:6])
    assert fast[1] == pytest.approx(fast[0] / numpy[0], rel=0.1, abs=0.1)
    assert lines[-2].split() == ["128"]
