"""Data frames on many links, at the SNRs where a receiver's schedule decides whether they are lost."""

import math
import random
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from unfolded_jpnce._core.checks import check_integer, check_number
from unfolded_jpnce._core.limits import MOST_BATCH_SAMPLES, MOST_LINKS
from unfolded_jpnce._core.numerics import power
from unfolded_jpnce._core.seeding import Purpose, seeded_generator
from unfolded_jpnce.link.design import design_frame
from unfolded_jpnce.link.fading import ChannelModel, JakesChannel
from unfolded_jpnce.link.frame import Frame
from unfolded_jpnce.link.pilots import choose_pilots
from unfolded_jpnce.link.simulation import Link
from unfolded_jpnce.link.sionna_mix import SionnaMix
from unfolded_jpnce.training.steps import FramesByStep, check_variance_range, log_uniform

_SPACING = 15e3
# Pilot patterns need only be fair here, and the search for the best would outlast many steps.
_PILOT_TRIALS = 30
# Each link is validated on this many times the frames of a step; few of them hold most errors.
_VALIDATION_STEPS = 2


@dataclass
class DataBatch:
    """Frames of ``links[link]``, and a number from 0 to 1 that picks the start to decode them from."""

    link: int
    received: Tensor
    bits: Tensor
    start_place: float


class DataFrames(FramesByStep[DataBatch]):
    """Data frames on your link, or on random ones. Those need Sionna, and leave TDL-C out.

    Args:
        frame: With channel, the one link to train on.
        channel: Its fading model.
        num_links: Otherwise, this many links of random sizes, pilots, constellations and ranges.
        margin_db: The range of each frame's SNR, its fade included, above that at which half of the
            frames would have no errors on a flat channel [dB]. Draws crowd towards its low end.
        phase_noise_variance: The range of σ², drawn log-uniformly [rad²]. The receiver is not told it.
        batch_samples: Samples in a step, so short frames come in larger batches.
        steps_per_epoch: Steps between one validation and checkpoint and the next.
        validation_links: The links that are validated on.
        seed: Seeds the training frames. The links and the validation frames are the same for every seed.
    """

    def __init__(
        self,
        frame: Frame | None = None,
        channel: ChannelModel | None = None,
        num_links: int = 60,
        margin_db: tuple[float, float] = (-1.0, 18.0),
        phase_noise_variance: tuple[float, float] = (1e-5, 5e-4),
        batch_samples: int = 2048,
        steps_per_epoch: int = 100,
        validation_links: int = 12,
        seed: int = 0,
    ) -> None:
        super().__init__(steps_per_epoch, seed)
        self.phase_noise_variance = check_variance_range(phase_noise_variance)
        own = frame is not None or channel is not None
        self._own_link = Link(frame or Frame(), channel or JakesChannel()) if own else None
        self.num_links = check_integer("num_links", num_links, 1, MOST_LINKS)
        check_number("margin_db[1]", margin_db[1], check_number("margin_db[0]", margin_db[0]))
        self.margin_db = margin_db
        self.batch_samples = check_integer("batch_samples", batch_samples, 1, MOST_BATCH_SAMPLES)
        self.validation_links = check_integer("validation_links", validation_links, 1, MOST_LINKS)

    @cached_property
    def links(self) -> list[Link]:
        return [self._own_link] if self._own_link else [random_link(seed) for seed in range(self.num_links)]

    def training_batch(self, epoch: int, step: int, rank: int) -> DataBatch:
        generator = seeded_generator(Purpose.TRAINING, self.seed, epoch, step, rank)
        link = int(torch.randint(len(self.links), (), generator=generator))
        return self._simulate(link, self.batch_samples, generator)

    def validation_batches(self) -> list[DataBatch]:
        samples = _VALIDATION_STEPS * self.batch_samples
        return [
            self._simulate(index % len(self.links), samples, seeded_generator(Purpose.VALIDATION, index))
            for index in range(self.validation_links)
        ]

    def _simulate(self, index: int, samples: int, generator: torch.Generator) -> DataBatch:
        link = self.links[index]
        length = link.only_frame.num_subcarriers
        count = max(1, samples // length)
        place = torch.rand(3, count, dtype=torch.float64, generator=generator)
        variance = log_uniform(self.phase_noise_variance, place[0])
        sent = link.simulate(
            count, math.inf, variance, generator=generator, data=True, dtype=torch.complex128
        )
        # Errors come from the few frames in a fade, and at any SNR from those that strong pilots mislead.
        margin = self.margin_db[0] + (self.margin_db[1] - self.margin_db[0]) * place[1].square()
        level = power(sent.channel.taps()).sum(1).mean(-1) / (
            _least_snr(link.only_frame) * 10 ** (margin / 10)
        )
        noise = torch.randn(count, length, dtype=torch.complex128, generator=generator)
        return DataBatch(
            index, sent.received + level.sqrt().unsqueeze(-1) * noise, sent.bits, float(place[2, 0])
        )


def _least_snr(frame: Frame) -> float:
    """Where neighbouring points lie six noise deviations apart: about one error in a few hundred symbols."""
    return 3.0 * (frame.qam_order - 1)


def random_link(seed: int) -> Link:
    """A link that :class:`JointReceiver` can carry data on. Two in five have frames of 128 or less."""
    draw = random.Random(seed)
    size = draw.choice((64, 64, 64, 128, 256, 256, 256, 256, 256, 256))
    if size == 64:
        delay, doppler, order = draw.randint(2, 4), draw.uniform(1, 2.5), draw.choice((4, 4, 4, 16))
        frame = Frame(qam_order=order, pilot_amplitude=10 ** draw.uniform(0.6 if order == 4 else 1, 1.6))
    else:
        order = draw.choice((4, 16, 64))
        delay, doppler = draw.randint(3, size // (21 if order == 4 else 42)), draw.uniform(0.5, 1.4)
        frame = _long_frame(draw, size, delay, doppler, order)
    if draw.random() < 1 / 8:
        return Link(frame, JakesChannel(4, 12 if size == 64 else delay, doppler, min_paths=2))
    profiles = ("TDL-A", "TDL-A", "TDL-B", "TDL-B", "TDL-D")
    speed = doppler * _SPACING / 100
    mix = SionnaMix(profiles, (30e-9, 1e-6), (speed / 4, speed), delay, 30e9, size * _SPACING, size)
    return Link(frame, mix)


def _long_frame(draw: random.Random, size: int, delay: int, doppler: float, order: int) -> Frame:
    share = draw.uniform(0.18, 0.32) * math.sqrt(256 / size)
    if order == 64 or draw.random() < 0.45:
        return design_frame(size, delay, doppler, share, order)
    count = draw.randint(4, 8)
    frame = choose_pilots(size, delay, doppler, count, trials=_PILOT_TRIALS, qam_order=order)
    return replace(frame, pilot_amplitude=math.sqrt(share / (1 - share) * (size - count) / count))
