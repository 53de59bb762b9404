"""Frames sent through a fading channel, an oscillator and white noise."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from unfolded_jpnce._core.checks import COMPLEX_DTYPES, check_choice, check_integer, check_number
from unfolded_jpnce._core.movable import Movable
from unfolded_jpnce._core.numerics import doppler_phasors, phasor
from unfolded_jpnce._core.precision import at_full_precision
from unfolded_jpnce.link.channel import Channel, PathChannel, TapChannel
from unfolded_jpnce.link.fading import ChannelModel, JakesChannel
from unfolded_jpnce.link.frame import Frame
from unfolded_jpnce.link.oscillator import Oscillator, wiener_phase
from unfolded_jpnce.link.transform import lagged_times


@dataclass(frozen=True)
class Transmission(Movable):
    """Simulated frames and the truth behind them.

    Attributes:
        received: ``(B, N)``, prefix removed.
        reference: The sent signal: ``(N,)`` for sounding frames, ``(B, N)`` for data frames.
        bits: The sent bits ``(B, num_bits)``; none for sounding frames.
        channel: The true channel, phase noise included.
        noise_variance: ``(B,)``.
    """

    received: Tensor
    reference: Tensor
    bits: Tensor
    channel: Channel
    noise_variance: Tensor


@dataclass(frozen=True)
class Link:
    """Everything between the bits and the received samples.

    Args:
        frame: The layout of a frame.
        channel: The fading model.
        oscillator: A spectrum of phase noise, added to any Wiener phase noise.
        phase_noise_at: The side whose oscillator is noisy: receiver or transmitter.
        frequency_offset: The carrier frequency offset [subcarrier spacings].
    """

    frame: Frame = field(default_factory=Frame)
    channel: ChannelModel = field(default_factory=JakesChannel)
    oscillator: Oscillator | None = None
    phase_noise_at: str = "receiver"
    frequency_offset: float = 0.0

    def __post_init__(self) -> None:
        self.channel.check_frame_size(self.frame.num_subcarriers)
        self.frame.check_prefix(self.channel.max_delay)
        check_choice("phase_noise_at", self.phase_noise_at, ("receiver", "transmitter"))
        check_number("frequency_offset", self.frequency_offset)

    def estimator_settings(self) -> dict[str, Any]:
        """What a receiver knows of this link, as constructor arguments of an estimator."""
        settings: dict[str, Any] = {
            "num_subcarriers": self.frame.num_subcarriers,
            "max_delay": self.channel.max_delay,
            "max_doppler": self.channel.max_doppler + abs(self.frequency_offset),
            "c1": self.frame.c1,
        }
        if self.channel.pulse is not None:
            lags = self.channel.resolved_pulse(self.frame.num_subcarriers).lags
            settings.update(pulse=self.channel.pulse, lags=list(lags), rolloff=self.channel.rolloff)
        return settings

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
    ) -> Transmission:
        """Draw independent frames on the generator's device.

        Args:
            snr_db: Data-symbol power over noise variance; one value, or one a frame. ``inf`` is
                no noise.
            phase_noise_variance: Wiener innovation variance [rad²]; one value, or one a frame.
            data: Send random data beside the pilots.
        """
        check_integer("num_frames", num_frames, 0)
        check_choice("dtype", dtype, COMPLEX_DTYPES)
        if not isinstance(snr_db, Tensor) and snr_db != math.inf:
            check_number("snr_db", snr_db)
        if not isinstance(phase_noise_variance, Tensor):
            check_number("phase_noise_variance", phase_noise_variance, 0)
        device, length = generator.device, self.frame.num_subcarriers
        channel = self._impaired_channel(num_frames, phase_noise_variance, generator)
        noise = torch.randn(num_frames, length, dtype=torch.complex128, device=device, generator=generator)
        shape = (num_frames, self.frame.num_bits if data else 0)
        bits = torch.randint(2, shape, dtype=torch.uint8, device=device, generator=generator)
        if data:
            sent = self.frame.modulate(bits, noise.dtype)
        else:
            sent = self.frame.pilot_signal(noise.dtype, device)
        snr = torch.as_tensor(snr_db, dtype=torch.float64, device=device)
        noise_variance = (10 ** (-snr / 10)).expand(num_frames)
        received = channel.apply(sent) + noise_variance.sqrt().unsqueeze(-1) * noise
        return Transmission(received, sent, bits, channel, noise_variance).to(dtype)

    def _impaired_channel(
        self, num_frames: int, variance: float | Tensor, generator: torch.Generator
    ) -> Channel:
        length, c1 = self.frame.num_subcarriers, self.frame.chirp_rates[0]
        channel = self._offset(replace(self.channel.sample(num_frames, length, generator), c1=c1))
        first, last = channel.lags
        at_receiver = self.phase_noise_at == "receiver"
        span = length if at_receiver else length + last - first
        phase = wiener_phase(num_frames, span, variance, generator)
        if self.oscillator is not None:
            phase = phase + self.oscillator.sample(num_frames, span, generator)
        if at_receiver:
            return replace(channel, phase=phase)
        # Each lag carries the phase that the transmitter had when the sample left.
        delayed = phasor(phase)[:, lagged_times(channel.lags, channel.phase) + last]
        return _as_taps(channel, delayed)

    def _offset(self, channel: Channel) -> Channel:
        if isinstance(channel, PathChannel):
            return replace(channel, dopplers=channel.dopplers + self.frequency_offset)
        offset = channel.phase.new_tensor(self.frequency_offset)
        return _as_taps(channel, doppler_phasors(offset, self.frame.num_subcarriers))


def _as_taps(channel: Channel, factor: Tensor) -> TapChannel:
    values = channel.propagation_taps() * factor
    return TapChannel(values=values, first_lag=channel.lags[0], phase=channel.phase, c1=channel.c1)
