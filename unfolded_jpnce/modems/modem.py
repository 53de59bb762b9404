"""The two ends of a coded link: from coded bits to a block of samples, and back to LLRs.

Bits, what is sent and the channel have an axis of U streams, even for one.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from unfolded_jpnce._core.batching import map_tensors
from unfolded_jpnce._core.numerics import phasor
from unfolded_jpnce.coding.ldpc import Decoding
from unfolded_jpnce.link.channel import Channel, TapChannel
from unfolded_jpnce.link.qam import bits_per_symbol
from unfolded_jpnce.link.simulation import Link
from unfolded_jpnce.link.transform import extension
from unfolded_jpnce.receiver.result import Detection


@dataclass(frozen=True)
class Reception:
    """Blocks ``(B, S)`` or ``(B, A, S)``, and the truth behind them, which only an oracle may read."""

    samples: Tensor
    channel: Channel
    noise_variance: float


class Modem(Protocol):
    @property
    def coded_bits(self) -> int: ...

    @property
    def bits_per_symbol(self) -> int: ...

    @property
    def layout(self) -> str:
        """In words, for the results."""

    def transmit(self, bits: Tensor) -> Tensor:
        """From ``(B, U, coded_bits)`` to ``(B, U, S)``, with a mean power of 1 over all S samples."""

    def llrs(self, reception: Reception) -> Tensor:
        """``(B, U, coded_bits)``."""


def received_through(channel: Channel, sent: Tensor, noise: Tensor, noise_variance: float) -> Reception:
    """Each block stands in for its own neighbours, so that a prefix that is too short does its harm."""
    faded = noise.new_zeros(channel.phase.shape)
    sent = (sent if noise.ndim == 2 else sent.unsqueeze(2)).to(noise.dtype)
    # A lag at a time: all copies of a long block at once take ten times as long.
    for lag, tap in enumerate(channel.propagation_taps().unbind(-2), channel.lags[0]):
        faded.addcmul_(tap, sent.roll(lag, -1))
    return Reception(
        (faded * phasor(channel.phase)).sum(1) + math.sqrt(noise_variance) * noise, channel, noise_variance
    )


# Given frames (B, T, ..., N), their true channel and the noise variance.
FrameReceiver = Callable[[Tensor, Channel, float], Detection | Decoding]


class FrameModem:
    """As many of the link's frames as fit into ``block_samples``, back to back."""

    def __init__(self, link: Link, block_samples: int, receiver: FrameReceiver, like: Tensor) -> None:
        self._link, self._receiver, self._samples, self._like = link, receiver, block_samples, like
        self._frame = frame = link.frames[0]
        length, prefix = frame.num_subcarriers, frame.prefix_length
        self._count = block_samples // (length + prefix)
        if self._count == 0:
            raise ValueError(f"a frame of {length} + {prefix} samples outlasts the block of {block_samples}")
        # A pulse begins before its path does, so part of the prefix goes after the frame.
        first, last = link.lags
        max_delay = link.estimator_settings()["max_delay"]
        after = min(-first, max(prefix - last, (prefix - math.ceil(max_delay)) // 2))
        self._before, times = prefix - after, torch.arange(after - prefix, length + after)
        self._index, self._factor = extension(
            times, frame.chirp_rates[0], frame.pilot_signal(torch.complex128)
        )
        energies = self._count * torch.stack([own.sample_powers()[self._index].sum() for own in link.frames])
        self._amplitudes = (block_samples / energies).sqrt()
        self.coded_bits, self.bits_per_symbol = self._count * frame.num_bits, bits_per_symbol(frame.qam_order)

    @property
    def layout(self) -> str:
        frame = self._frame
        sizes = self._count, frame.num_subcarriers, frame.prefix_length
        return described(*sizes, frame.qam_order, len(frame.pilot_indices), frame.pilot_share) + (
            f", {len(frame.guard_indices)} guards" * bool(frame.guard_indices)
        )

    def transmit(self, bits: Tensor) -> Tensor:
        by_frame = bits.unflatten(-1, (self._count, -1)).transpose(1, 2)
        frames = self._link.modulate(by_frame, torch.complex128).transpose(1, 2)
        sent = self._amplitudes.unsqueeze(-1) * (frames[..., self._index] * self._factor).flatten(2)
        return torch.nn.functional.pad(sent, (0, self._samples - sent.shape[-1]))

    def llrs(self, reception: Reception) -> Tensor:
        found = self.detect(reception)
        assert isinstance(found, Detection)
        return found.llr.transpose(1, 2).flatten(2)

    def detect(self, reception: Reception) -> Detection | Decoding:
        """Of batch shape ``(B, T, U)``."""
        channel = reception.channel
        taps = (channel.propagation_taps().movedim(1, -1) * self._amplitudes).movedim(-1, 1)
        truth = TapChannel(
            values=self._windows(taps),
            phase=self._windows(channel.phase),
            first_lag=channel.lags[0],
            c1=self._frame.chirp_rates[0],
        ).to(self._like)
        frames = self._windows(reception.samples).to(self._like)
        if self._link.has_streams:
            return self._receiver(frames, truth, reception.noise_variance)
        found = self._receiver(
            frames, map_tensors(lambda part: part[:, :, 0], truth), reception.noise_variance
        )
        return map_tensors(lambda part: part.unsqueeze(2), found)

    def _windows(self, values: Tensor) -> Tensor:
        """From ``(B, ..., S)`` to the frames ``(B, T, ..., N)``."""
        frames = values[..., self._before :].unfold(-1, self._frame.num_subcarriers, len(self._index))
        return frames[..., : self._count, :].movedim(-2, 1)


def described(count: int, length: int, prefix: int, qam_order: int, pilots: float, pilot_share: float) -> str:
    """``pilots`` is their number in one symbol."""
    return (
        f"{count} × ({length} + {prefix}) samples, {qam_order}-QAM, {pilots:.3g} pilot{'s' * (pilots != 1)} "
        f"a symbol with {pilot_share:.0%} of the energy"
    )
