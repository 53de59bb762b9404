"""Coded frames on many links, at the SNRs where the unfolded receiver's controls decide their fate."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from unfolded_jpnce._core.checks import check_integer, check_number
from unfolded_jpnce._core.limits import MOST_BATCH_SAMPLES, MOST_LINKS
from unfolded_jpnce._core.numerics import energy
from unfolded_jpnce._core.seeding import Purpose, seeded_generator
from unfolded_jpnce.coding.ldpc import LDPCCode
from unfolded_jpnce.link.channel import Channel, TapChannel
from unfolded_jpnce.link.design import design_frame
from unfolded_jpnce.link.fading import ChannelModel, JakesChannel
from unfolded_jpnce.link.frame import Frame
from unfolded_jpnce.link.simulation import Link
from unfolded_jpnce.training.random_links import CodedLink, code_for, random_link
from unfolded_jpnce.training.steps import FramesByStep, check_variance_range, log_uniform

# Without a code, the SNR that takes the limit's place, over the QAM order less one.
_UNCODED_LIMIT = 1.0
_LARGEST_LOSS_DB = 40.0
# Of the frames: those whose oscillator is ideal, and those whose σ² the receiver is told.
_IDEAL_SHARE, _TOLD_SHARE = 0.08, 0.2


@dataclass
class CodedBatch:
    """Frames of link number ``link``.

    Attributes:
        variance: Each frame's σ², or NaN where its oscillator is no Wiener process.
        told_variance: The same, or NaN where the receiver is to learn it.
    """

    link: int
    received: Tensor
    message: Tensor
    bits: Tensor
    variance: Tensor
    told_variance: Tensor
    noise_variance: Tensor


class CodedFrames(FramesByStep[CodedBatch]):
    """Frames on your link, or on random ones. Those need Sionna, and leave TDL-C out.

    Args:
        frame: With channel, the one link to train on.
        channel: Its fading model.
        num_antennas: Its receive antennas.
        code_rate: Its code's rate; 0 is no code.
        num_links: Otherwise, this many links of random sizes, waveforms, pilots, constellations, codes,
            antennas, oscillators and ranges.
        margin_db: The range of each frame's SNR, its fade included, above Shannon's limit for its rate
            [dB]. Draws crowd towards its low end.
        phase_noise_variance: The range of σ², drawn log-uniformly [rad²].
        batch_samples: Samples in a step, over all antennas.
        steps_per_epoch: Steps between one validation and checkpoint and the next.
        validation_links: The links that are validated on.
        seed: Seeds the training frames. The links and the validation frames are the same for every seed.
    """

    def __init__(
        self,
        frame: Frame | None = None,
        channel: ChannelModel | None = None,
        num_antennas: int = 1,
        code_rate: float = 0.5,
        num_links: int = 200,
        margin_db: tuple[float, float] = (3.0, 16.0),
        phase_noise_variance: tuple[float, float] = (1e-5, 1e-3),
        batch_samples: int = 10240,
        steps_per_epoch: int = 200,
        validation_links: int = 24,
        seed: int = 0,
    ) -> None:
        super().__init__(steps_per_epoch, seed)
        self.phase_noise_variance, self._own = check_variance_range(phase_noise_variance), None
        if frame is not None or channel is not None:
            channel = channel or JakesChannel()
            frame = frame or design_frame(256, channel.max_delay, channel.max_doppler)
            self._own = CodedLink(Link(frame, channel, num_antennas=num_antennas), code_for(frame, code_rate))
        elif (num_antennas, code_rate) != (1, 0.5):
            raise ValueError(
                "num_antennas and code_rate are those of your own link; give its frame or channel too"
            )
        self.num_links = 1 if self._own else check_integer("num_links", num_links, 1, MOST_LINKS)
        check_number("margin_db[1]", margin_db[1], check_number("margin_db[0]", margin_db[0]))
        self.margin_db = margin_db
        self.batch_samples = check_integer("batch_samples", batch_samples, 1, MOST_BATCH_SAMPLES)
        self.validation_links = check_integer("validation_links", validation_links, 1, MOST_LINKS)

    def link(self, index: int) -> CodedLink:
        return self._own or random_link(index)

    def training_batch(self, epoch: int, step: int, rank: int) -> CodedBatch:
        generator = seeded_generator(Purpose.TRAINING, self.seed, epoch, step, rank)
        return self.simulate(int(torch.randint(self.num_links, (), generator=generator)), generator)[0]

    def validation_batches(self) -> list[CodedBatch]:
        return [self.validation_batch(index)[0] for index in range(self.validation_links)]

    def validation_batch(self, index: int) -> tuple[CodedBatch, Channel]:
        return self.simulate(index % self.num_links, seeded_generator(Purpose.VALIDATION, index))

    def simulate(self, index: int, generator: torch.Generator) -> tuple[CodedBatch, Channel]:
        """A step's frames, and their true channel."""
        link, code = self.link(index).link, self.link(index).code
        frame, length = link.frame, link.frame.num_subcarriers
        count = max(2, self.batch_samples // (length * link.num_antennas))
        place = torch.rand(4, count, dtype=torch.float64, generator=generator)
        variance = log_uniform(self.phase_noise_variance, place[0]) * (place[1] > _IDEAL_SHARE)
        # Dense constellations are not used with poor oscillators.
        variance = variance * min(1, 16 / frame.qam_order) * (link.oscillator is None)
        channel = replace(link.draw_channels(count, length, variance, generator), c1=frame.chirp_rates[0])
        channel = _with_uneven_antennas(channel.to(torch.complex64), generator)
        message = torch.randint(
            2, (count, code.k if code else frame.num_bits), dtype=torch.uint8, generator=generator
        )
        bits = code.encode(message) if code else message
        sent = frame.modulate(bits)
        clean = channel.apply(sent if link.num_antennas == 1 else sent.unsqueeze(1))

        margin = self.margin_db[0] + (self.margin_db[1] - self.margin_db[0]) * place[2].square()
        gain = energy(clean).reshape(count, -1).sum(1) / frame.mean_energy
        noise = (gain / (_shannon_limit(frame, code) * 10 ** (margin / 10))).float()
        noise = noise.view(count, *[1] * (clean.ndim - 1))
        received = clean + noise.sqrt() * torch.randn(clean.shape, dtype=clean.dtype, generator=generator)
        variance = variance if link.oscillator is None else variance + math.nan
        told = variance.where(place[3] < _TOLD_SHARE, math.nan)
        return CodedBatch(index, received, message, bits, variance, told, noise[..., 0]), channel


def _with_uneven_antennas(channel: Channel, generator: torch.Generator) -> Channel:
    """Most are alike, and a few hear next to nothing."""
    losses_db = _LARGEST_LOSS_DB * torch.rand(channel.phase.shape[:-1], generator=generator) ** 6
    taps = channel.propagation_taps() * 10 ** (-losses_db[..., None, None] / 20)
    return TapChannel(values=taps, first_lag=channel.lags[0], phase=channel.phase, c1=channel.c1)


def _shannon_limit(frame: Frame, code: LDPCCode | None) -> float:
    return frame.qam_order**code.rate - 1 if code else _UNCODED_LIMIT * (frame.qam_order - 1)
