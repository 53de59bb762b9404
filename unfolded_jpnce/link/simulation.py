"""Frames sent through a fading channel, an oscillator and white noise."""

import math
import numbers
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from unfolded_jpnce._core.antennas import check_antenna_count
from unfolded_jpnce._core.checks import (
    COMPLEX_DTYPES,
    check_bits,
    check_choice,
    check_integer,
    check_number,
    generator_device,
)
from unfolded_jpnce._core.limits import LOWEST_SNR_DB, check_drawn
from unfolded_jpnce._core.movable import Movable
from unfolded_jpnce._core.numerics import phasor
from unfolded_jpnce._core.precision import at_full_precision
from unfolded_jpnce.linalg.doppler import doppler_phasors
from unfolded_jpnce.link.channel import Channel, PathChannel, TapChannel
from unfolded_jpnce.link.fading import ChannelModel, JakesChannel
from unfolded_jpnce.link.frame import Frame
from unfolded_jpnce.link.oscillator import Oscillator, wiener_phase
from unfolded_jpnce.link.transform import lagged_times


@dataclass(frozen=True, repr=False)
class Transmission(Movable):
    """Simulated frames and the truth behind them.

    With several antennas their axis follows B in all but ``bits``; it has length 1 in a data ``reference``.

    Attributes:
        received: ``(B, N)``, prefix removed.
        reference: The sent signal: ``(N,)`` for sounding frames, ``(B, N)`` for data frames.
        bits: The sent bits ``(B, num_bits)``; none for sounding frames.
        channel: The true channel, phase noise included.
        noise_variance: Of each complex sample ``(B,)``; a data symbol has a power of 1.

    Example:
        >>> import torch, unfolded_jpnce as uj
        >>> uj.Link().simulate(4, snr_db=20, generator=torch.Generator(), data=True)
        Transmission(
          received=(4, 64) complex64,
          reference=(4, 64) complex64,
          bits=(4, 118) uint8,
          channel=PathChannel,
          noise_variance=(4,) float32,
        )
    """

    received: Tensor
    reference: Tensor
    bits: Tensor
    channel: Channel
    noise_variance: Tensor


@dataclass(frozen=True)
class Link:
    """Everything between the bits and the received samples.

    :meth:`simulate` draws a :class:`Transmission` of frames ``(B, N)``. The defaults are the paper's link.

    Args:
        frame: The layout of a frame.
        channel: The fading model.
        oscillator: A spectrum of phase noise, added to any Wiener phase noise.
        phase_noise_at: The side whose oscillator is noisy: receiver or transmitter.
        frequency_offset: The carrier frequency offset [subcarrier spacings].
        num_antennas: Receive antennas, up to 8, on one oscillator.

    Example:
        >>> import torch, unfolded_jpnce as uj
        >>> link = uj.Link(uj.Frame(), uj.JakesChannel(max_delay=4, max_doppler=1), num_antennas=2)
        >>> sent = link.simulate(8, 20, 1e-3, generator=torch.Generator().manual_seed(0))
        >>> uj.FastJPNCE(**link.estimator_settings())(sent.received, sent.reference).phase.shape
        torch.Size([8, 2, 64])
    """

    frame: Frame = field(default_factory=Frame)
    channel: ChannelModel = field(default_factory=JakesChannel)
    oscillator: Oscillator | None = None
    phase_noise_at: str = "receiver"
    frequency_offset: float = 0.0
    num_antennas: int = 1

    def __post_init__(self) -> None:
        self.channel.check_frame_size(self.frame.num_subcarriers)
        self.frame.check_prefix(self.channel.max_delay)
        check_choice("phase_noise_at", self.phase_noise_at, ("receiver", "transmitter"))
        check_number("frequency_offset", self.frequency_offset)
        check_antenna_count(self.num_antennas)

    def estimator_settings(self) -> dict[str, Any]:
        """What a receiver knows of this link, as constructor arguments of an estimator."""
        settings: dict[str, Any] = {
            "num_subcarriers": self.frame.num_subcarriers,
            "max_delay": self.channel.max_delay,
            "max_doppler": self.channel.max_doppler + abs(self.frequency_offset),
            "c1": self.frame.chirp_rates[0],
        }
        if self.channel.pulse is not None:
            lags = self.channel.resolved_pulse(self.frame.num_subcarriers).lags
            settings.update(pulse=self.channel.pulse, lags=list(lags), rolloff=self.channel.rolloff)
        if self.num_antennas > 1:
            settings["num_antennas"] = self.num_antennas
        return settings

    def receiver_settings(self) -> dict[str, Any]:
        """The same as constructor arguments of a receiver, which takes the rest from the frame."""
        return {k: v for k, v in self.estimator_settings().items() if k not in ("num_subcarriers", "c1")}

    def with_frame(self, frame: Frame) -> "Link":
        """The same channel and offset in physical units, under a frame that may have another length."""
        size, usual = frame.num_subcarriers, self.frame.num_subcarriers
        channel = self.channel if size == usual else self.channel.for_frames_of(size, usual)
        return replace(
            self, frame=frame, channel=channel, frequency_offset=self.frequency_offset * (size / usual)
        )

    @at_full_precision
    def simulate(
        self,
        num_frames: int,
        snr_db: float | Tensor,
        phase_noise_variance: float | Tensor = 0.0,
        *,
        generator: torch.Generator,
        data: bool = False,
        dtype: torch.dtype = torch.complex64,
        bits: Tensor | None = None,
    ) -> Transmission:
        """Draw independent frames on the generator's device.

        Args:
            snr_db: Data-symbol power over noise variance; one value, or one a frame. ``inf`` is
                no noise.
            phase_noise_variance: Wiener innovation variance [rad²]; one value, or one a frame.
            data: Send random data beside the pilots.
            bits: Send these data ``(B, num_bits)`` instead, such as a code's blocks.
        """
        check_integer("num_frames", num_frames, 0)
        check_choice("dtype", dtype, COMPLEX_DTYPES)
        if not isinstance(snr_db, Tensor) and not (isinstance(snr_db, numbers.Real) and snr_db == math.inf):
            check_number("snr_db", snr_db, LOWEST_SNR_DB)
        if not isinstance(phase_noise_variance, Tensor):
            check_number("phase_noise_variance", phase_noise_variance, 0)
        device, length = generator_device(generator), self.frame.num_subcarriers
        # The taps, and each path's phasors, in double precision.
        rows = self.channel.resolved_pulse(length).num_lags + getattr(self.channel, "num_paths", 0) + 4
        check_drawn(num_frames, length, 16 * self.num_antennas * rows, device)
        channel = self.draw_channels(num_frames, length, phase_noise_variance, generator)
        channel = replace(channel, c1=self.frame.chirp_rates[0])
        noise = torch.randn(channel.phase.shape, dtype=torch.complex128, device=device, generator=generator)
        data = data or bits is not None
        shape = (num_frames, self.frame.num_bits if data else 0)
        if bits is None:
            bits = torch.randint(2, shape, dtype=torch.uint8, device=device, generator=generator)
        elif (bits := check_bits("bits", bits, shape[1])).shape != shape:
            raise ValueError(f"bits must have shape {shape}, one row for each frame; got {tuple(bits.shape)}")
        bits = bits.to(device, torch.uint8)
        if data:
            sent = self._per_frame(self.frame.modulate(bits, noise.dtype))
        else:
            sent = self.frame.pilot_signal(noise.dtype, device)
        snr = torch.as_tensor(snr_db, dtype=torch.float64, device=device)
        noise_variance = self._per_frame((10 ** (-snr / 10)).expand(num_frames)).expand(noise.shape[:-1])
        received = channel.apply(sent) + noise_variance.sqrt().unsqueeze(-1) * noise
        return Transmission(received, sent, bits, channel, noise_variance).to(dtype)

    def draw_fading(self, count: int, length: int, generator: torch.Generator) -> Channel:
        """Channels that last ``length`` samples, which need not be the frame's N; without any oscillator."""
        if self.num_antennas == 1:
            channel = self.channel.sample(count, length, generator)
        else:
            channel = self.channel.sample_antennas(count, self.num_antennas, length, generator)
        if isinstance(channel, PathChannel) and length != (size := self.frame.num_subcarriers):
            # A Doppler counts turns in the channel's own length.
            pulse = self.channel.resolved_pulse(size)
            return replace(channel, dopplers=channel.dopplers * length / size, pulse=pulse)
        return channel

    def draw_channels(
        self, count: int, length: int, phase_noise_variance: float | Tensor, generator: torch.Generator
    ) -> Channel:
        """:meth:`draw_fading` with the frequency offset and the phase noise."""
        channel = self._offset(self.draw_fading(count, length, generator))
        first, last = channel.lags
        at_receiver = self.phase_noise_at == "receiver"
        span = length if at_receiver else length + last - first
        phase = wiener_phase(count, span, phase_noise_variance, generator)
        if self.oscillator is not None:
            phase = phase + self.oscillator.sample(count, span, generator)
        phase = self._per_frame(phase)
        if at_receiver:
            return replace(channel, phase=phase.expand_as(channel.phase).contiguous())
        # Each lag carries the phase that the transmitter had when the sample left.
        delayed = phasor(phase)[..., lagged_times(channel.lags, channel.phase) + last]
        return _as_taps(channel, delayed)

    def _per_frame(self, values: Tensor) -> Tensor:
        return values if self.num_antennas == 1 else values.unsqueeze(1)

    def _offset(self, channel: Channel) -> Channel:
        length = channel.phase.shape[-1]
        offset = self.frequency_offset * (length / self.frame.num_subcarriers)
        if isinstance(channel, PathChannel):
            return replace(channel, dopplers=channel.dopplers + offset)
        return _as_taps(channel, doppler_phasors(channel.phase.new_tensor(offset), length))


def _as_taps(channel: Channel, factor: Tensor) -> TapChannel:
    values = channel.propagation_taps() * factor
    return TapChannel(values=values, first_lag=channel.lags[0], phase=channel.phase, c1=channel.c1)
