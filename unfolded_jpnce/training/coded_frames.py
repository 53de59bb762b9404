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
from unfolded_jpnce.link.stream_frames import streams_like
from unfolded_jpnce.training.random_links import CodedLink, code_for, random_link
from unfolded_jpnce.training.steps import FramesByStep, check_variance_range, log_uniform

# Without a code, the SNR that takes the limit's place, over the QAM order less one.
_UNCODED_LIMIT = 1.0
_LARGEST_LOSS_DB = 40.0
# Of a stream beside the others, and the share of the frames in which one is silent.
_LARGEST_STREAM_LOSS_DB, _SILENT_SHARE = 15.0, 0.04
# The share of the frames that lie far above the range of margins, as over a cable, and by how much at most.
_STRONG_SHARE, _LARGEST_EXCESS_DB = 0.12, 25.0
# Of the frames: those whose oscillator is ideal, and those whose σ² the receiver is told.
_IDEAL_SHARE, _TOLD_SHARE = 0.08, 0.2


@dataclass
class CodedBatch:
    """Frames of link number ``link``.

    Attributes:
        message: With ``bits``, ``(B, U, ...)``.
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
    """Frames on your link, or on random ones. Those need Sionna, and leave TDL-C and CDL-C out.

    Args:
        frame: With channel, the one link to train on.
        channel: Its fading model.
        num_antennas: Its receive antennas.
        code_rate: Its code's rate; 0 is no code.
        num_links: Otherwise, this many links of random sizes, waveforms, pilots, constellations, codes,
            antennas, streams, oscillators and ranges.
        margin_db: The range of each frame's SNR, its fade included, above Shannon's limit for its rate
            [dB]. Draws crowd towards its low end, and one in eight gets up to 25 dB more.
        phase_noise_variance: The range of σ², drawn log-uniformly [rad²].
        batch_samples: Samples in a step, over all antennas.
        steps_per_epoch: Steps between one validation and checkpoint and the next.
        validation_links: The links that are validated on.
        seed: Seeds the training frames. The links and the validation frames are the same for every seed.
        num_streams: On your own link, this many users, with frames from ``design_streams`` like yours.
        streams_only: All links have streams, and only weights that one stream does not use are trained.
    """

    def __init__(
        self,
        frame: Frame | None = None,
        channel: ChannelModel | None = None,
        num_antennas: int = 1,
        code_rate: float = 0.5,
        num_links: int = 300,
        margin_db: tuple[float, float] = (3.0, 16.0),
        phase_noise_variance: tuple[float, float] = (1e-5, 1e-3),
        batch_samples: int = 10240,
        steps_per_epoch: int = 200,
        validation_links: int = 30,
        seed: int = 0,
        num_streams: int = 1,
        streams_only: bool = False,
    ) -> None:
        super().__init__(steps_per_epoch, seed)
        self.phase_noise_variance, self._own = check_variance_range(phase_noise_variance), None
        if frame is not None or channel is not None:
            channel = channel or JakesChannel()
            frame = frame or design_frame(256, channel.max_delay, channel.max_doppler)
            link = Link(frame, channel, num_antennas=num_antennas)
            if num_streams != 1:
                link = link.with_frame(
                    streams_like(frame, num_streams, channel.max_delay, channel.max_doppler)
                )
            self._own = CodedLink(link, code_for(link.frames[0], code_rate))
        elif (num_antennas, code_rate, num_streams) != (1, 0.5, 1):
            raise ValueError(
                "num_antennas, num_streams and code_rate are those of your own link; give its frame or "
                "channel too"
            )
        if streams_only and self._own and num_streams == 1:
            raise ValueError("with streams_only, your own link needs a num_streams of 2 or more")
        self.streams_only = streams_only
        self.num_links = 1 if self._own else check_integer("num_links", num_links, 1, MOST_LINKS)
        check_number("margin_db[1]", margin_db[1], check_number("margin_db[0]", margin_db[0]))
        self.margin_db = margin_db
        self.batch_samples = check_integer("batch_samples", batch_samples, 1, MOST_BATCH_SAMPLES)
        self.validation_links = check_integer("validation_links", validation_links, 1, MOST_LINKS)

    def link(self, index: int) -> CodedLink:
        return self._own or random_link(index, self.streams_only)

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
        frame, length, streams = link.frames[0], link.num_subcarriers, len(link.frames)
        count = max(2, self.batch_samples // (length * link.num_antennas))
        place = torch.rand(5, count, dtype=torch.float64, generator=generator)
        variance = log_uniform(self.phase_noise_variance, place[0]) * (place[1] > _IDEAL_SHARE)
        # Dense constellations are not used with poor oscillators.
        variance = variance * min(1, 16 / frame.qam_order) * (link.oscillator is None)
        channel = replace(link.draw_channels(count, length, variance, generator), c1=frame.chirp_rates[0])
        # Each has its axis here, even where there is one.
        shape = count, streams, link.num_antennas
        losses_db = _antenna_losses_db(shape, generator) + _stream_losses_db(shape, link, generator)
        channel = _attenuated(channel.to(torch.complex64), losses_db)
        message = torch.randint(
            2, (count, streams, code.k if code else frame.num_bits), dtype=torch.uint8, generator=generator
        )
        bits = code.encode(message) if code else message
        sent = link.modulate(bits if link.has_streams else bits[:, 0])
        heard = channel.apply(sent if link.num_antennas == 1 else sent.unsqueeze(-2)).view(*shape, length)

        margin = self.margin_db[0] + (self.margin_db[1] - self.margin_db[0]) * place[2].square()
        margin = margin + _LARGEST_EXCESS_DB * (1 - place[4] / _STRONG_SHARE).clamp_min(0)
        gains = energy(heard).sum(-1) / frame.mean_energy
        # The weakest stream that sends counts, less the part of the array's gain that the others take.
        gain = gains.where(gains > 0, math.inf).amin(1) * (1 - (streams - 1) / (2 * link.num_antennas))
        noise = (gain / (_shannon_limit(frame, code) * 10 ** (margin / 10))).float()
        clean = heard.sum(1).squeeze(1)
        noise = noise.view(count, *[1] * (clean.ndim - 1))
        received = clean + noise.sqrt() * torch.randn(clean.shape, dtype=clean.dtype, generator=generator)
        variance = variance if link.oscillator is None else variance + math.nan
        told = variance.where(place[3] < _TOLD_SHARE, math.nan)
        return CodedBatch(index, received, message, bits, variance, told, noise[..., 0]), channel


def _antenna_losses_db(shape: tuple[int, int, int], generator: torch.Generator) -> Tensor:
    """Most are alike, and a few hear next to nothing. Streams need enough that hear them."""
    count, streams, antennas = shape
    losses_db = _LARGEST_LOSS_DB * torch.rand(count, 1, antennas, generator=generator) ** 6
    return losses_db if streams == 1 else losses_db * (torch.arange(antennas) >= streams)


def _stream_losses_db(shape: tuple[int, int, int], link: Link, generator: torch.Generator) -> Tensor | float:
    if not link.has_streams:
        return 0.0
    level, silent, place = torch.rand(3, *shape[:2], 1, generator=generator)
    is_silent = (silent[:, :1] < _SILENT_SHARE) & (place == place.amin(1, keepdim=True))
    return (_LARGEST_STREAM_LOSS_DB * level**4).masked_fill(is_silent, math.inf)


def _attenuated(channel: Channel, losses_db: Tensor) -> Channel:
    taps = channel.propagation_taps() * 10 ** (-losses_db.view(*channel.phase.shape[:-1], 1, 1) / 20)
    return TapChannel(values=taps, first_lag=channel.lags[0], phase=channel.phase, c1=channel.c1)


def _shannon_limit(frame: Frame, code: LDPCCode | None) -> float:
    return frame.qam_order**code.rate - 1 if code else _UNCODED_LIMIT * (frame.qam_order - 1)
