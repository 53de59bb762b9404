"""Frames for training, simulated as they are needed, and a fixed validation set."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import torch
from lightning import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from unfolded_jpnce._core.checks import check_integer, check_number, check_positive
from unfolded_jpnce._core.seeding import Purpose, seeded_generator
from unfolded_jpnce.bounds.cramer_rao import cramer_rao_bound
from unfolded_jpnce.link.channel import PathChannel
from unfolded_jpnce.link.fading import ChannelModel, JakesChannel
from unfolded_jpnce.link.frame import Frame
from unfolded_jpnce.link.simulation import Link, Transmission


class Batch:
    """Sounding frames, the σ² of each, and their bounds where the channel is a sum of paths.

    A plain class, because Lightning would rebuild a dataclass field by field.
    """

    def __init__(self, sent: Transmission, phase_noise_variance: Tensor, bound: Tensor | None) -> None:
        self.sent, self.phase_noise_variance, self.bound = sent, phase_noise_variance, bound

    def like(self, weight: Tensor) -> "Batch":
        """On the device, and in the precision, of ``weight``."""
        bound = None if self.bound is None else self.bound.to(weight)
        return Batch(self.sent.to(weight), self.phase_noise_variance.to(weight), bound)


@dataclass
class CrowdedChannel(JakesChannel):
    """Jakes paths of which, in ``crowded_share`` of the frames, the first two share a delay.

    Such pairs are rare, yet at high SNR they make most of the error.
    """

    num_paths: int = 4
    min_paths: int | None = 2
    crowded_share: float = 0.3

    def sample(self, num_frames: int, num_subcarriers: int, generator: torch.Generator) -> PathChannel:
        channel = super().sample(num_frames, num_subcarriers, generator)
        crowded = torch.rand(num_frames, 1, generator=generator) < self.crowded_share
        second = torch.arange(self.num_paths) == 1
        return replace(channel, delays=torch.where(crowded & second, channel.delays[:, :1], channel.delays))


class _Batches(Dataset[Batch]):
    def __init__(self, make: Callable[[int], Batch], count: int) -> None:
        self._make, self._count = make, count

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: int) -> Batch:
        return self._make(index)


class SimulatedFrames(LightningDataModule):
    """Sounding frames over a range of SNR, phase noise and path count.

    Args:
        frame: The layout of a frame.
        channel: The fading model; by default CrowdedChannel, with 2 to 4 paths.
        snr_db: The range of SNR, drawn uniformly [dB].
        phase_noise_variance: The range of σ², drawn log-uniformly [rad²].
        ideal_share: The share of frames with no phase noise.
        batch_size: Frames in a step, on each process.
        steps_per_epoch: Steps between one validation and checkpoint and the next.
        validation_frames: Frames for each validation pair of SNR and σ².
        seed: Seeds the training frames. The validation frames are the same for every seed.
    """

    def __init__(
        self,
        frame: Frame | None = None,
        channel: ChannelModel | None = None,
        snr_db: tuple[float, float] = (-2.0, 34.0),
        phase_noise_variance: tuple[float, float] = (5e-5, 2e-2),
        ideal_share: float = 0.1,
        batch_size: int = 32,
        steps_per_epoch: int = 50,
        validation_frames: int = 48,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.link = Link(frame or Frame(), channel or CrowdedChannel())
        check_number("snr_db[1]", snr_db[1], check_number("snr_db[0]", snr_db[0]))
        lowest = check_positive("phase_noise_variance[0]", phase_noise_variance[0])
        check_number("phase_noise_variance[1]", phase_noise_variance[1], lowest)
        self.snr_db, self.phase_noise_variance = snr_db, phase_noise_variance
        self.ideal_share = check_number("ideal_share", ideal_share, 0, 1)
        self.batch_size = check_integer("batch_size", batch_size, 1)
        self.steps_per_epoch = check_integer("steps_per_epoch", steps_per_epoch, 1)
        self.validation_frames = check_integer("validation_frames", validation_frames, 1)
        self.seed = check_integer("seed", seed, 0)

    @property
    def grid(self) -> dict[str, Any]:
        """The estimator arguments that the link fixes."""
        return self.link.estimator_settings()

    def training_batch(self, epoch: int, step: int, rank: int) -> Batch:
        generator = seeded_generator(Purpose.TRAINING, self.seed, epoch, step, rank)
        place = torch.rand(3, self.batch_size, dtype=torch.float64, generator=generator)
        low, high = map(math.log, self.phase_noise_variance)
        variance = (low + (high - low) * place[0]).exp() * (place[1] >= self.ideal_share)
        snr_db = self.snr_db[0] + (self.snr_db[1] - self.snr_db[0]) * place[2]
        return self._simulate(snr_db, variance, generator)

    def validation_batches(self) -> list[Batch]:
        """One batch for each of three SNRs and three σ², spread over the inside of their ranges."""
        places = (0.1, 0.5, 0.9)
        low, high = self.phase_noise_variance
        batches = []
        for index, (snr_place, variance_place) in enumerate(product(places, places)):
            ones = torch.ones(self.validation_frames, dtype=torch.float64)
            snr_db = ones * (self.snr_db[0] + (self.snr_db[1] - self.snr_db[0]) * snr_place)
            variance = ones * low * (high / low) ** variance_place
            batches.append(self._simulate(snr_db, variance, seeded_generator(Purpose.VALIDATION, index)))
        return batches

    def train_dataloader(self) -> DataLoader[Batch]:
        trainer = self.trainer
        assert trainer is not None

        def make(step: int) -> Batch:
            return self.training_batch(trainer.current_epoch, step, trainer.global_rank)

        return DataLoader(_Batches(make, self.steps_per_epoch), batch_size=None)

    def val_dataloader(self) -> DataLoader[Batch]:
        batches = self.validation_batches()
        return DataLoader(_Batches(batches.__getitem__, len(batches)), batch_size=None)

    def _simulate(self, snr_db: Tensor, variance: Tensor, generator: torch.Generator) -> Batch:
        sent = self.link.simulate(len(snr_db), snr_db, variance, generator=generator, dtype=torch.complex128)
        bound = None
        if isinstance(sent.channel, PathChannel):
            bound = cramer_rao_bound(
                sent.channel,
                sent.reference,
                sent.noise_variance,
                variance,
                max_doppler=self.link.channel.max_doppler,
            )
        return Batch(sent, variance, bound)
