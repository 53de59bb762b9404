"""Frames for training, simulated as they are needed, and a fixed validation set."""

import math
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import torch
from torch import Tensor

from unfolded_jpnce._core.checks import check_integer, check_number
from unfolded_jpnce._core.limits import MOST_BATCH_FRAMES
from unfolded_jpnce._core.numerics import energy
from unfolded_jpnce._core.seeding import Purpose, seeded_generator
from unfolded_jpnce.bounds.cramer_rao import cramer_rao_bound
from unfolded_jpnce.estimators.unfolded import UnfoldedJPNCE
from unfolded_jpnce.link.channel import PathChannel
from unfolded_jpnce.link.fading import ChannelModel, JakesChannel
from unfolded_jpnce.link.frame import Frame
from unfolded_jpnce.link.oscillator import Oscillator
from unfolded_jpnce.link.simulation import Link
from unfolded_jpnce.link.sionna_mix import SionnaMix
from unfolded_jpnce.training.batch import Batch
from unfolded_jpnce.training.steps import FramesByStep, check_variance_range, log_uniform

# Ten of the paper's iterations cannot part more paths than the first, nor learn σ² well.
_MOST_PATHS, _UNKNOWN_SHARE = {"paper": 4, "other": 8}, {"paper": 0.0, "other": 2 / 3}
# Of the steps, where oscillators are given; the others have Wiener phase noise.
_OSCILLATOR_SHARE = 0.2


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


class SimulatedFrames(FramesByStep[Batch]):
    """Sounding frames over a range of SNR, phase noise and path count.

    Args:
        frame: The layout of a frame.
        channel: The fading model; by default CrowdedChannel, with 2 to 8 paths (4 for the paper's steps).
            With SionnaMix each step has delay and Doppler ranges of its own.
        snr_db: The range of SNR, drawn uniformly [dB].
        phase_noise_variance: The range of σ², drawn log-uniformly [rad²].
        ideal_share: The share of frames with no phase noise.
        batch_size: Frames in a step, on each process.
        steps_per_epoch: Steps between one validation and checkpoint and the next.
        validation_frames: Frames for each validation pair of SNR and σ².
        seed: Seeds the training frames. The validation frames are the same for every seed.
        unknown_share: The share of frames whose σ² is not told; by default 2/3, or 0 for the paper's steps.
        oscillators: In a fifth of the steps one of these takes the Wiener phase noise's place.
        for_papers_steps: Whether the model has them; the command line takes it from model.structure.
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
        unknown_share: float | None = None,
        oscillators: list[Oscillator] | None = None,
        for_papers_steps: bool = False,
    ) -> None:
        super().__init__(steps_per_epoch, seed)
        steps = "paper" if for_papers_steps else "other"
        self.link = Link(frame or Frame(), channel or CrowdedChannel(_MOST_PATHS[steps]))
        check_number("snr_db[1]", snr_db[1], check_number("snr_db[0]", snr_db[0]))
        self.snr_db, self.phase_noise_variance = snr_db, check_variance_range(phase_noise_variance)
        self.ideal_share = check_number("ideal_share", ideal_share, 0, 1)
        self.batch_size = check_integer("batch_size", batch_size, 1, MOST_BATCH_FRAMES)
        self.validation_frames = check_integer("validation_frames", validation_frames, 1, MOST_BATCH_FRAMES)
        unknown_share = _UNKNOWN_SHARE[steps] if unknown_share is None else unknown_share
        self.unknown_share = check_number("unknown_share", unknown_share, 0, 1)
        self.oscillators = oscillators or []

    @property
    def grid(self) -> dict[str, Any]:
        """The estimator arguments that the link fixes."""
        return self.link.estimator_settings()

    def limits(self, estimator: UnfoldedJPNCE) -> dict[str, Any]:
        """The fields of a ``TrainingRange`` that the estimator's settings do not tell."""
        pilots_db, channel = 10 * math.log10(energy(self.link.only_frame.pilot_signal())), self.link.channel
        return {
            "lowest_snr_db": round(pilots_db + self.snr_db[0], 1),
            "highest_snr_db": round(pilots_db + self.snr_db[1], 1),
            "max_phase_noise_variance": self.phase_noise_variance[1],
            "max_paths": channel.num_paths
            if isinstance(channel, JakesChannel) and not channel.pulse
            else None,
        }

    def training_batch(self, epoch: int, step: int, rank: int) -> Batch:
        generator = seeded_generator(Purpose.TRAINING, self.seed, epoch, step, rank)
        place = torch.rand(3, self.batch_size, dtype=torch.float64, generator=generator)
        variance = log_uniform(self.phase_noise_variance, place[0]) * (place[1] >= self.ideal_share)
        snr_db = self.snr_db[0] + (self.snr_db[1] - self.snr_db[0]) * place[2]
        if self.oscillators and (which := float(torch.rand((), generator=generator)) / _OSCILLATOR_SHARE) < 1:
            link = replace(self.link, oscillator=self.oscillators[int(which * len(self.oscillators))])
            return self._simulate(link, snr_db, 0 * variance, variance * math.nan, generator)
        unknown = torch.arange(self.batch_size) < self.unknown_share * self.batch_size
        return self._simulate(self.link, snr_db, variance, variance.masked_fill(unknown, math.nan), generator)

    def validation_batches(self) -> list[Batch]:
        """One batch for each of three SNRs and three σ², spread over the inside of their ranges.

        σ² is told only if it is in most of the training.
        """
        places = (0.1, 0.5, 0.9)
        low, high = self.phase_noise_variance
        batches = []
        for index, (snr_place, variance_place) in enumerate(product(places, places)):
            ones = torch.ones(self.validation_frames, dtype=torch.float64)
            snr_db = ones * (self.snr_db[0] + (self.snr_db[1] - self.snr_db[0]) * snr_place)
            variance = ones * low * (high / low) ** variance_place
            told = variance * (math.nan if self.unknown_share >= 0.5 else 1)
            generator = seeded_generator(Purpose.VALIDATION, index)
            batches.append(self._simulate(self.link, snr_db, variance, told, generator))
        return batches

    def _simulate(
        self, link: Link, snr_db: Tensor, variance: Tensor, told: Tensor, generator: torch.Generator
    ) -> Batch:
        ranges, bound = None, None
        if isinstance(link.channel, SionnaMix):
            link = replace(link, channel=link.channel.narrowed(generator))
            ranges = link.estimator_settings()
        sent = link.simulate(len(snr_db), snr_db, variance, generator=generator, dtype=torch.complex128)
        if isinstance(sent.channel, PathChannel) and link.oscillator is None:
            bound = cramer_rao_bound(
                sent.channel,
                sent.reference,
                sent.noise_variance,
                variance,
                max_doppler=link.channel.max_doppler,
            )
        return Batch(sent.received, sent.reference, told, sent.channel, bound, ranges=ranges)
