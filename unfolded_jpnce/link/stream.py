"""A continuous waveform of frames, as sent or as a radio would record it."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain

import torch
from torch import Tensor

from unfolded_jpnce._core.checks import check_integer, check_number
from unfolded_jpnce._core.limits import LOWEST_SNR_DB
from unfolded_jpnce._core.numerics import phasor
from unfolded_jpnce._core.seeding import Purpose, seeded_generator
from unfolded_jpnce.link.oscillator import wiener_phase
from unfolded_jpnce.link.simulation import Link

# Made at a time, which bounds the memory. Seeded recordings depend on it.
_BLOCK_SAMPLES = 2**15
_BITS, _CHANNEL, _NOISE = range(3)


@dataclass(frozen=True)
class Stream:
    """Frames back to back, each behind its prefix and each through a channel of its own.

    The channel acts sample by sample on the waveform, so frames really do spill into the next
    prefix. A pulse is made causal: it delays the frames by minus its first lag. The blocks that
    several antennas receive have a row for each.

    Args:
        link: The frame, the channel, the oscillator and the frequency offset.
        num_frames: The number of frames.
        snr_db: Data-symbol power over noise variance [dB].
        phase_noise_variance: The Wiener innovation variance [rad²].
        start: Samples of noise before the first frame; as many follow the last.
        data: Send random data beside the pilots.
        seed: Seeds the bits, the channels and the noise.
    """

    link: Link
    num_frames: int
    snr_db: float = 20.0
    phase_noise_variance: float = 1e-3
    start: int = 0
    data: bool = True
    seed: int = 0

    def __post_init__(self) -> None:
        check_integer("frames", self.num_frames, 1)
        check_integer("start", self.start, 0)
        check_integer("seed", self.seed, 0)
        check_number("phase_noise_variance", self.phase_noise_variance, 0)
        if self.snr_db != math.inf:
            check_number("snr_db", self.snr_db, LOWEST_SNR_DB)

    @property
    def period(self) -> int:
        return self.link.only_frame.num_subcarriers + self.link.only_frame.prefix_length

    def bits(self) -> Iterator[Tensor]:
        """The sent bits, a block of frames at a time."""
        generator = seeded_generator(Purpose.RECORDING, self.seed, _BITS)
        block = max(1, _BLOCK_SAMPLES // self.period)
        for first in range(0, self.num_frames, block):
            shape = (min(block, self.num_frames - first), self.link.only_frame.num_bits * self.data)
            yield torch.randint(2, shape, dtype=torch.uint8, generator=generator)

    def sent(self) -> Iterator[Tensor]:
        """The transmit waveform, in blocks of whole frames."""
        frame = self.link.only_frame
        for bits in self.bits():
            if self.data:
                frames = frame.modulate(bits, torch.complex128)
            else:
                frames = frame.pilot_signal(torch.complex128).expand(len(bits), -1)
            yield frame.add_prefix(frames).flatten()

    def received(self) -> Iterator[Tensor]:
        """The recording, in blocks: ``2·start + num_frames·period`` samples."""
        return self.with_offset_and_noise(self.faded())

    def faded(self) -> Iterator[Tensor]:
        """The recording without its frequency offset and noise."""
        return chain(self._silence(), self._through_channel(), self._silence())

    def with_offset_and_noise(self, blocks: Iterable[Tensor], oversampling: float = 1) -> Iterator[Tensor]:
        """The noise is white over the oversampled band, and keeps its level within the link's."""
        generator = seeded_generator(Purpose.RECORDING, self.seed, _NOISE)
        deviation, time = 10 ** (-self.snr_db / 20) * math.sqrt(oversampling), 0
        turns_per_sample = self.link.frequency_offset / self.link.only_frame.num_subcarriers / oversampling
        for block in blocks:
            times = torch.arange(time, time + block.shape[-1], dtype=torch.float64)
            noise = torch.randn(block.shape, dtype=torch.complex128, generator=generator)
            yield block * phasor(2 * math.pi * (turns_per_sample * times % 1)) + deviation * noise
            time += block.shape[-1]

    def _silence(self) -> Iterator[Tensor]:
        rows = (self.link.num_antennas,) if self.link.num_antennas > 1 else ()
        for first in range(0, self.start, _BLOCK_SAMPLES):
            yield torch.zeros(*rows, min(_BLOCK_SAMPLES, self.start - first), dtype=torch.complex128)

    def _through_channel(self) -> Iterator[Tensor]:
        generator = seeded_generator(Purpose.RECORDING, self.seed, _CHANNEL)
        link, length = self.link, self.link.only_frame.num_subcarriers
        pulse = link.channel.resolved_pulse(length)
        tail, last_phase = torch.zeros(pulse.num_lags - 1, dtype=torch.complex128), 0.0
        for sent in self.sent():
            phase = last_phase + wiener_phase(1, len(sent), self.phase_noise_variance, generator)[0]
            if link.oscillator is not None:
                phase = phase + link.oscillator.sample(1, len(sent), generator)[0]
            last_phase, at_receiver = float(phase[-1]), link.phase_noise_at == "receiver"
            channel = link.draw_fading(len(sent) // self.period, self.period, generator)
            history = torch.cat((tail, sent if at_receiver else sent * phasor(phase)))
            copies = history.unfold(0, len(sent), 1).flip(0)
            faded = (channel.taps().movedim(0, -2).flatten(-2) * copies).sum(-2)
            tail = history[len(sent) :]
            yield faded * phasor(phase) if at_receiver else faded
