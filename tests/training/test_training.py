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


@pytest.mark.parametrize("structure", ["paper", "sparse"])
def test_training_learns(structure):
    data = SimulatedFrames(batch_size=6, steps_per_epoch=30, for_papers_steps=structure == "paper")
    layers = 3 if structure == "paper" else 2
    module = UnfoldingModule(data.grid, num_layers=layers, learning_rate=0.03, structure=structure)
    sent = frames(30)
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


@pytest.mark.slow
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
    validation = first.validation_batches()[0].channel.dopplers
    assert torch.equal(validation, second.validation_batches()[0].channel.dopplers)
    assert not torch.isin(first.training_batch(0, 0, 0).channel.dopplers, validation).any()


@pytest.mark.parametrize(
    ("text", "warns"), [("data: {seed: 5}", 1), ("data.seed: 5", 1), ("seed_everything: 5", 0)]
)
def test_a_seed_that_is_ignored_is_named(cli, tmp_path, text, warns):
    (tmp_path / "c.yaml").write_text(text)
    with pytest.raises(SystemExit):
        cli("train", "--config", "c.yaml", "--print_config")
    assert cli.capsys.readouterr().err.count("data.seed is ignored") == warns


def test_the_shipped_config_is_the_default_run(cli, capsys):
    def printed(*flags):
        with pytest.raises(SystemExit):
            cli("train", *flags, "--print_config")
        return capsys.readouterr().out

    assert read_config("train")["model"]
    assert printed("--config", ROOT / "configs/train.yaml") == printed()


@pytest.mark.parametrize(
    ("weights", "config"), [("default", "train"), ("tdl", "train_tdl"), ("paper", "train_paper")]
)
def test_each_shipped_network_is_the_one_that_its_config_trains(cli, weights, config):
    if weights == "tdl":
        pytest.importorskip("sionna.phy")
        assert "TDL-C" not in read_config(config)["data"]["channel"]["init_args"]["profiles"]
    cli("train", "--config", config, *TINY[1:], "--trainer.max_steps=1", "--trainer.logger=false")
    trained = uj.UnfoldedJPNCE.load(run_folder() / "unfolded.safetensors", phase_noise_variance=None)
    assert trained.settings() == uj.UnfoldedJPNCE.pretrained(None, weights=weights).settings()


def test_a_3gpp_channel_gets_a_grid_that_can_fit_it(cli):
    pytest.importorskip("sionna.phy")
    cli("train", *TINY, "--trainer.max_epochs=1", "--data.channel=SionnaChannel", "--trainer.logger=false")
    sent = frames(8, link=uj.Link(channel=uj.SionnaChannel()))
    trained = uj.UnfoldedJPNCE.load(run_folder() / "unfolded.safetensors")
    assert uj.nmse_db(trained(sent.received, sent.reference), sent.channel) < -25
