"""Checkpoints that survive a kill, and the yardsticks beside the validation curve."""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.plugins.io import TorchCheckpointIO
from torch.utils.tensorboard import SummaryWriter

from unfolded_jpnce._core.atomic import atomic_path
from unfolded_jpnce.estimators.classical import JPNCESBL
from unfolded_jpnce.estimators.fast import FastJPNCE
from unfolded_jpnce.estimators.unfolded import UnfoldedJPNCE
from unfolded_jpnce.link.channel import nmse_db
from unfolded_jpnce.training.batch import Batch
from unfolded_jpnce.training.captures import CapturedFrames
from unfolded_jpnce.training.data import SimulatedFrames
from unfolded_jpnce.training.module import UnfoldingModule
from unfolded_jpnce.training.run_folder import RunFolder


class AtomicCheckpointIO(TorchCheckpointIO):
    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        with atomic_path(path) as scratch:
            torch.save(checkpoint, scratch)


def checkpoint_callbacks(folder: RunFolder, metric: str) -> list[Callback]:
    """``best.ckpt`` by the validation ``metric``, and ``last.ckpt`` after every epoch."""
    return [
        ModelCheckpoint(folder.path, folder.best.stem, monitor=metric, enable_version_counter=False),
        ModelCheckpoint(
            folder.path, folder.last.stem, enable_version_counter=False, save_on_train_epoch_end=True
        ),
    ]


class ValidationYardsticks(Callback):
    """Logs the estimator's rivals on the validation frames, as runs of their own.

    Those are the classical estimator at the same phase rank, :class:`FastJPNCE` and the bound, where the
    channels are known; and the weights that the training began with.
    """

    def __init__(
        self, folder: Path, data: SimulatedFrames | CapturedFrames, start: tuple[str, float]
    ) -> None:
        self._folder, self._data, self._start = folder, data, start

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not trainer.is_global_zero or not trainer.loggers or (self._folder / "start").exists():
            return
        assert isinstance(pl_module, UnfoldingModule)
        levels: dict[str, list[float]] = defaultdict(list)
        for batch in self._data.validation_batches():
            for name, level in self._rivals(pl_module.estimator, batch):
                levels[name].append(level)
        metric, levels["start"] = self._start[0], [self._start[1]]
        for name, values in levels.items():
            with SummaryWriter(str(self._folder / name)) as writer:
                for step in (0, int(trainer.estimated_stepping_batches)):
                    writer.add_scalar(metric, sum(values) / len(values), step)

    def _rivals(self, unfolded: UnfoldedJPNCE, batch: Batch) -> Iterator[tuple[str, float]]:
        batch = batch.like(unfolded.initial.offset.float())
        if batch.channel is None:
            return
        link = {**self._data.grid, **batch.ranges, "phase_noise_variance": batch.shared_variance}
        rivals = {"classical": JPNCESBL(**link, **unfolded.classical_settings()), "fast": FastJPNCE(**link)}
        for name, rival in rivals.items():
            yield name, nmse_db(rival(batch.received, batch.reference), batch.channel)
        if batch.bound is not None:
            yield "bound", float(10 * (batch.bound.sum() / batch.channel.energy().sum()).log10())
