"""Runs that are stopped, and run again."""

import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

import unfolded_jpnce as uj
from tests.support import ROOT
from tests.training.runs import TINY, run_folder

SIGNALLER = """
import os, signal
from lightning import Callback


class Signaller(Callback):
    def on_train_batch_end(self, trainer, *_):
        with open("steps", "a") as file:
            print(trainer.global_step, file=file)
        if os.environ.get("SIGNAL_AT") == str(trainer.global_step):
            signal.raise_signal(int(os.environ["SIGNAL"]))
"""
FLAGS = (
    *TINY,
    "--trainer.max_epochs=4",
    "--trainer.logger=false",
    "--trainer.callbacks+=signaller.Signaller",
)


@pytest.fixture
def train(cli, plug_in, monkeypatch):
    """Runs 12 steps in 4 epochs, with a signal after one. Gives the exit code and the steps taken."""
    plug_in("signaller", SIGNALLER)

    def run(*flags, stop_at=None, by=signal.SIGTERM):
        monkeypatch.setenv("SIGNAL_AT", str(stop_at))
        monkeypatch.setenv("SIGNAL", str(int(by)))
        Path("steps").write_text("")
        try:
            cli("train", *FLAGS, *flags)
            code = 0
        except SystemExit as stop:
            code = stop.code
        return code, [int(step) for step in Path("steps").read_text().split()]

    # The test runner's workers may have been told to ignore it.
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield run
    signal.signal(signal.SIGINT, handler)


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_weights(cli):
    flags = (*TINY, "--trainer.max_epochs=4", "--trainer.logger=false")
    cli("train", *flags, "--trainer.default_root_dir=plain")
    process = subprocess.Popen([sys.executable, ROOT / "train.py", *flags], stderr=subprocess.DEVNULL)
    while not list(Path().glob("runs/train/*/last.ckpt")) and process.poll() is None:
        time.sleep(0.01)
    process.kill()
    process.wait()
    assert torch.load(run_folder() / "last.ckpt")["global_step"] < 12
    assert "Resuming" in cli("train", *flags)
    resumed, plain = (
        torch.load(run_folder(root) / "last.ckpt")["state_dict"] for root in ("runs/train", "plain")
    )
    assert_close(resumed, plain)


@pytest.mark.parametrize(
    ("by", "stop_at", "code"),
    [(signal.SIGTERM, 1, 143), (signal.SIGTERM, 5, 143), (signal.SIGTERM, 12, 143), (signal.SIGINT, 5, 130)],
)
def test_a_signal_leaves_weights_and_is_no_success(train, capsys, by, stop_at, code):
    assert train(stop_at=stop_at, by=by)[0] == code
    assert "it is not finished" in capsys.readouterr().err
    assert uj.UnfoldedJPNCE.load(run_folder() / "unfolded.safetensors").initial.offset.any()
    assert train() == (0, list(range((stop_at - 1) // 3 * 3 + 1, 13)))


def test_a_rerun_with_ckpt_path_keeps_the_progress_since(train):
    train("--trainer.default_root_dir=first", stop_at=4)
    shutil.copy(run_folder("first") / "last.ckpt", "start.ckpt")
    assert train("--ckpt_path=start.ckpt", stop_at=10)[1] == [4, 5, 6, 7, 8, 9, 10]
    assert train("--ckpt_path=start.ckpt") == (0, [10, 11, 12])


def test_another_ckpt_path_neither_is_ignored_nor_overwrites_a_run(train):
    train(stop_at=4)
    folder = run_folder()
    shutil.copy(folder / "last.ckpt", "early.ckpt")
    assert train("--ckpt_path", folder / "last.ckpt", stop_at=10)[1] == [4, 5, 6, 7, 8, 9, 10]
    assert train("--ckpt_path=early.ckpt", stop_at=7)[1] == [4, 5, 6, 7]
    assert train() == (0, [10, 11, 12])
