"""A user's own frames, with or without their true channels."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from unfolded_jpnce._core.batching import select
from unfolded_jpnce._core.checks import check_integer, check_positive
from unfolded_jpnce._core.limits import MOST_BATCH_FRAMES, check_phase_noise
from unfolded_jpnce._core.seeding import Purpose, seeded_generator
from unfolded_jpnce.estimators.fast import FastJPNCE
from unfolded_jpnce.estimators.training_range import frame_snr_db
from unfolded_jpnce.estimators.unfolded import UnfoldedJPNCE
from unfolded_jpnce.layers.evidence.structure import SPREAD
from unfolded_jpnce.link.channel import Channel
from unfolded_jpnce.training.batch import Batch
from unfolded_jpnce.training.steps import FramesByStep

# One sample in this many is held out. More would teach the network a shorter frame than it will get.
_SAMPLES_PER_HELD_OUT = 8
# Validation frames are estimated this many at a time, and beyond the second number take long for nothing.
_VALIDATION_BATCH, _MOST_VALIDATION_FRAMES = 64, 1024
# Enough to tell the file's SNRs, path counts and σ².
_SURVEYED_FRAMES = 64


class CapturedFrames(FramesByStep[Batch]):
    """The last of the frames are kept for validation: neighbours in a capture are too alike to mix.

    Args:
        received: ``(B, N)``, prefix removed.
        reference: The sent signal ``(1 or B, N)``.
        channel: The true channels, if they are known.
        grid: The estimator's ranges, pulse and chirp rate.
    """

    def __init__(
        self,
        received: Tensor,
        reference: Tensor,
        channel: Channel | None,
        grid: Mapping[str, Any],
        phase_noise_variance: float | None = None,
        validation_share: float = 0.1,
        batch_size: int = 32,
        steps_per_epoch: int = 50,
        seed: int = 0,
    ) -> None:
        super().__init__(steps_per_epoch, seed)
        count, length = received.shape
        self.received, self.reference, self.channel = received, reference, channel
        self.grid = {**grid, "num_subcarriers": length, "phase_noise_variance": phase_noise_variance}
        if phase_noise_variance is not None:
            check_phase_noise(phase_noise_variance)
        self.batch_size = check_integer("batch_size", batch_size, 1, MOST_BATCH_FRAMES)
        kept = math.ceil(check_positive("validation_share", validation_share, 1) * count)
        self.num_training = count - min(kept, _MOST_VALIDATION_FRAMES)
        if self.num_training < 1:
            raise ValueError(
                f"validation_share={validation_share} leaves none of the {count} frames to train on; "
                "lower it, or give more frames"
            )

    def limits(self, estimator: UnfoldedJPNCE) -> dict[str, Any]:
        """What :class:`FastJPNCE` finds in frames from all over the file."""
        rows = torch.linspace(0, self.num_training - 1, min(self.num_training, _SURVEYED_FRAMES)).long()
        found = FastJPNCE(**self.grid, check_reference=False)(
            self.received[rows], select(self.reference, rows)
        )
        levels, variances = frame_snr_db(found, self.received[rows]), found.phase_noise_variance
        assert variances is not None
        return {
            "lowest_snr_db": float(levels.nan_to_num(0, 0, 0).min()),
            "highest_snr_db": float(levels.nan_to_num(0, 0, 0).max()),
            # Less than this drift over a frame is nothing new to any weights.
            "max_phase_noise_variance": max(float(variances.max()), 0.01 / self.received.shape[-1]),
            "max_paths": None if estimator.structure == SPREAD else int(found.num_paths.max()),
        }

    def training_batch(self, epoch: int, step: int, rank: int) -> Batch:
        generator = seeded_generator(Purpose.TRAINING, self.seed, epoch, step, rank)
        return self._batch(
            torch.randperm(self.num_training, generator=generator)[: self.batch_size], generator
        )

    def validation_batches(self) -> list[Batch]:
        """Without true channels each frame comes several times, with other samples held out."""
        parts = torch.arange(self.num_training, len(self.received)).split(_VALIDATION_BATCH)
        repeats = 1 if self.channel is not None else _SAMPLES_PER_HELD_OUT // 2
        return [
            self._batch(rows, seeded_generator(Purpose.VALIDATION, index))
            for index, rows in enumerate(parts * repeats)
        ]

    def _batch(self, rows: Tensor, generator: torch.Generator) -> Batch:
        told, length = self.grid["phase_noise_variance"], self.received.shape[-1]
        variance = torch.full((len(rows),), math.nan if told is None else told, dtype=torch.float64)
        frames = self.received[rows], select(self.reference, rows), variance
        if self.channel is not None:
            return Batch(*frames, select(self.channel, rows))
        held_out = torch.randperm(length, generator=generator)[: max(1, length // _SAMPLES_PER_HELD_OUT)]
        return Batch(*frames, held_out=tuple(held_out.tolist()))
