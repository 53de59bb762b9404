"""Checkpoints that survive a kill, and the yardsticks beside the validation curve."""

from pathlib import Path
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.plugins.io import TorchCheckpointIO
from torch.utils.tensorboard import SummaryWriter

from unfolded_jpnce._core.atomic import atomic_path
from unfolded_jpnce.estimators.classical import JPNCESBL
from unfolded_jpnce.link.channel import nmse_db
from unfolded_jpnce.training.data import SimulatedFrames
from unfolded_jpnce.training.module import VALIDATION_METRIC
from unfolded_jpnce.training.run_folder import RunFolder


class AtomicCheckpointIO(TorchCheckpointIO):
    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        with atomic_path(path) as scratch:
            torch.save(checkpoint, scratch)


def checkpoint_callbacks(folder: RunFolder) -> list[Callback]:
    """``best.ckpt`` by validation NMSE, and ``last.ckpt`` after every epoch."""
    return [
        ModelCheckpoint(
            folder.path, folder.best.stem, monitor=VALIDATION_METRIC, enable_version_counter=False
        ),
        ModelCheckpoint(
            folder.path, folder.last.stem, enable_version_counter=False, save_on_train_epoch_end=True
        ),
    ]


class ValidationYardsticks(Callback):
    """Logs the classical estimator and the bound on the validation frames, as runs of their own."""

    def __init__(self, folder: Path, data: SimulatedFrames) -> None:
        self._folder, self._data = folder, data

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not trainer.is_global_zero or not trainer.loggers or (self._folder / "classical").exists():
            return
        levels: dict[str, list[float]] = {"bound": [], "classical": []}
        for batch in self._data.validation_batches():
            sent = batch.sent.to(torch.complex64, pl_module.device)
            variance = float(batch.phase_noise_variance[0])
            classical = JPNCESBL(**self._data.grid, phase_noise_variance=variance)
            levels["classical"].append(nmse_db(classical(sent.received, sent.reference), sent.channel))
            if batch.bound is not None:
                share = batch.bound.sum() / batch.sent.channel.energy().sum()
                levels["bound"].append(float(10 * share.log10()))
        for name, values in levels.items():
            if values:
                with SummaryWriter(str(self._folder / name)) as writer:
                    for step in (0, int(trainer.estimated_stepping_batches)):
                        writer.add_scalar(VALIDATION_METRIC, sum(values) / len(values), step)
