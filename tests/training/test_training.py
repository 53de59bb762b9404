import pytest
import torch
from lightning import Trainer
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import unfolded_jpnce as uj
from tests.support import ROOT, frames
from tests.training.runs import TINY, run_folder
from unfolded_jpnce.io.config_file import read_config
from unfolded_jpnce.training.data import SimulatedFrames
from unfolded_jpnce.training.module import UnfoldingModule

QUIET = {
    "logger": False,
    "enable_checkpointing": False,
    "enable_progress_bar": False,
    "limit_val_batches": 0,
    "accelerator": "cpu",
}


def test_training_learns():
    data = SimulatedFrames(batch_size=6, steps_per_epoch=30)
    module, sent = UnfoldingModule(data.grid, num_layers=3, learning_rate=0.03), frames(30)
    before = uj.nmse_db(module.estimator(sent.received, sent.reference), sent.channel)
    Trainer(max_epochs=1, **QUIET).fit(module, data)
    assert uj.nmse_db(module.estimator(sent.received, sent.reference), sent.channel) < before - 5


def test_non_finite_steps_are_skipped_and_counted():
    class Spoiled(UnfoldingModule):
        def training_step(self, batch, index):
            return super().training_step(batch, index) * (torch.nan if index == 1 else 1)

    data = SimulatedFrames(batch_size=2, steps_per_epoch=3)
    module = Spoiled(data.grid, num_layers=1)
    Trainer(max_epochs=1, gradient_clip_val=1, **QUIET).fit(module, data)
    assert module.skipped_steps == 1
    assert all(weight.isfinite().all() for weight in module.parameters())


def test_a_run_in_64_bits_can_be_used_and_compared(cli):
    printed = cli("train", *TINY, "--trainer.max_epochs=1", "--trainer.precision=64", "--report_frames=1")
    folder = run_folder()
    assert f"--checkpoint {folder / 'unfolded.safetensors'}" in printed
    assert uj.UnfoldedJPNCE.load(folder / "best.ckpt").initial.offset.dtype == torch.float64
    levels = [
        EventAccumulator(str(folder / run)).Reload().Scalars("validation/nmse_db")[-1].value
        for run in ("bound", "classical", "unfolded")
    ]
    assert levels == sorted(levels)
    assert list(folder.glob("comparison-*/tensorboard/classical"))
    assert "Resuming" in cli("train", "--config", folder / "config.yaml")
    assert "has num_layers=2" in cli.error(
        "train", *TINY, "--model.num_layers=3", "--trainer.logger=false", "--ckpt_path", folder / "last.ckpt"
    )


def test_validation_frames_are_fixed_and_apart_from_training():
    first, second = SimulatedFrames(batch_size=48, seed=0), SimulatedFrames(batch_size=48, seed=1)
    validation = first.validation_batches()[0].sent.channel.dopplers
    assert torch.equal(validation, second.validation_batches()[0].sent.channel.dopplers)
    assert not torch.isin(first.training_batch(0, 0, 0).sent.channel.dopplers, validation).any()


def test_the_shipped_config_is_the_default_run(cli, capsys):
    def printed(*flags):
        with pytest.raises(SystemExit):
            cli("train", *flags, "--print_config")
        return capsys.readouterr().out

    assert read_config("train")["model"]
    assert printed("--config", ROOT / "configs/train.yaml") == printed()
    assert printed("--config", ROOT / "unfolded_jpnce/pretrained/config.yaml") == printed()
