"""Batches that depend on the epoch, the step and the process alone, so that a run can be resumed."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Generic, TypeVar

from lightning import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from unfolded_jpnce._core.checks import check_integer, check_number, check_positive

Batch = TypeVar("Batch")


class _Batches(Dataset[Batch]):
    def __init__(self, make: Callable[[int], Batch], count: int) -> None:
        self._make, self._count = make, count

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: int) -> Batch:
        return self._make(index)


class FramesByStep(LightningDataModule, ABC, Generic[Batch]):
    def __init__(self, steps_per_epoch: int, seed: int) -> None:
        super().__init__()
        self.steps_per_epoch = check_integer("steps_per_epoch", steps_per_epoch, 1)
        self.seed = check_integer("seed", seed, 0)

    @abstractmethod
    def training_batch(self, epoch: int, step: int, rank: int) -> Batch: ...

    @abstractmethod
    def validation_batches(self) -> list[Batch]: ...

    def train_dataloader(self) -> DataLoader[Batch]:
        trainer = self.trainer
        assert trainer is not None

        def make(step: int) -> Batch:
            return self.training_batch(trainer.current_epoch, step, trainer.global_rank)

        return DataLoader(_Batches(make, self.steps_per_epoch), batch_size=None)

    def val_dataloader(self) -> DataLoader[Batch]:
        batches = self.validation_batches()
        return DataLoader(_Batches(batches.__getitem__, len(batches)), batch_size=None)


def check_variance_range(ends: tuple[float, float]) -> tuple[float, float]:
    check_number("phase_noise_variance[1]", ends[1], check_positive("phase_noise_variance[0]", ends[0]))
    return ends


def log_uniform(ends: tuple[float, float], place: Tensor) -> Tensor:
    """The values that lie ``place``, from 0 to 1, of the way between ``ends`` on a logarithmic axis."""
    low, high = map(math.log, ends)
    return (low + (high - low) * place).exp()
