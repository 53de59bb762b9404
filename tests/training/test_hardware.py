"""The devices and processes of a run."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from lightning.pytorch.accelerators import MPSAccelerator
from torch.testing import assert_close

import unfolded_jpnce as uj
from tests.support import ROOT
from tests.training.runs import TINY, run_folder

TORCHRUN = ("-m", "torch.distributed.run", "--standalone", "--local-addr=127.0.0.1", "--nproc-per-node=2")
ONE_EPOCH = (*TINY, "--trainer.max_epochs=1", "--trainer.logger=false")


@pytest.mark.parametrize(
    ("launcher", "processes"),
    [((), ("--trainer.devices=2", "--trainer.strategy=ddp")), (TORCHRUN, ())],
    ids=["lightning", "torchrun"],
)
@pytest.mark.slow
def test_two_processes_train_one_model_on_different_frames(cli, launcher, processes):
    Path("spy.py").write_text(
        "import torch\nfrom lightning import Callback\n\n\nclass Spy(Callback):\n"
        "    def on_train_batch_end(self, trainer, module, outputs, batch, index):\n"
        "        torch.save((batch.received, module.state_dict()), f'rank{trainer.global_rank}.pt')\n"
    )
    flags = (*processes, "--trainer.max_epochs=1", "--trainer.callbacks+=spy.Spy", "--trainer.logger=false")
    environment = {**os.environ, "MASTER_ADDR": "127.0.0.1"}
    subprocess.run(
        [sys.executable, *launcher, ROOT / "train.py", *TINY, *flags],
        check=True,
        timeout=280,
        env=environment,
    )
    (first_frames, first_weights), (second_frames, second_weights) = (
        torch.load(f"rank{rank}.pt") for rank in (0, 1)
    )
    assert not torch.isclose(first_frames, second_frames).any()
    assert_close(first_weights, second_weights, atol=0, rtol=0)
    assert uj.UnfoldedJPNCE.load(run_folder() / "unfolded.safetensors").initial.offset.any()


def test_settings_that_contradict_torchrun_are_named(cli, monkeypatch):
    for name, value in {"TORCHELASTIC_RUN_ID": "run", "LOCAL_WORLD_SIZE": "2", "WORLD_SIZE": "2"}.items():
        monkeypatch.setenv(name, value)
    assert "torchrun started 2 processes" in cli.error("train", *ONE_EPOCH, "--trainer.devices=3")


@pytest.mark.slow
def test_a_second_trainer_keeps_out_of_the_folder(cli, plug_in, monkeypatch):
    monkeypatch.setenv("INTRUDING", "no")
    plug_in(
        "intruder",
        "import os, pathlib, subprocess, sys\nfrom lightning import Callback\n\n\nclass Intruder(Callback):\n"
        "    def on_train_start(self, *_):\n        if os.environ['INTRUDING'] == 'no':\n"
        "            config = next(pathlib.Path().glob('runs/train/*/config.yaml'))\n"
        "            command = [sys.executable, '-m', 'unfolded_jpnce', 'train', '--config', config]\n"
        "            os.environ['INTRUDING'] = 'yes'\n"
        "            done = subprocess.run(command, capture_output=True)\n"
        "            print(done.returncode, done.stderr.decode())\n",
    )
    printed = cli("train", *ONE_EPOCH, "--trainer.callbacks+=intruder.Intruder")
    assert re.search(r"^2 .*another trainer is writing to", printed, re.DOTALL | re.MULTILINE)


def test_a_mac_trains_on_its_cpu(cli, monkeypatch):
    monkeypatch.setattr(MPSAccelerator, "is_available", staticmethod(lambda: True))
    assert "Took 3 steps" in cli("train", *ONE_EPOCH, "--trainer.accelerator=auto")
    for name in ("mps", "gpu"):
        assert "has no float64" in cli.error("train", *ONE_EPOCH, f"--trainer.accelerator={name}")
