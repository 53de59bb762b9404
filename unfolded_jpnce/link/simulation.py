"""Frames sent through a fading channel, an oscillator and white noise."""

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from unfolded_jpnce._core.antennas import check_antenna_count
from unfolded_jpnce._core.batching import map_tensors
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
from unfolded_jpnce.link.staggering import STREAM_SETTINGS, for_each_stream, staggered
from unfolded_jpnce.link.stream_frames import stream_frames
from unfolded_jpnce.link.transform import lagged_times


@dataclass(frozen=True, repr=False)
class Transmission(Movable):
    """Simulated frames and the truth behind them.

    With several antennas their axis follows B in all but ``bits``; it has length 1 in a data ``reference``.
    With streams, ``bits``, ``reference`` and ``channel`` have their axis next to B, and ``received`` is
    ``channel.apply(reference).sum(1)`` and the noise.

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
        frame: The layout of a frame, or a list of 1 to 4 for streams that are sent at once.
        channel: The fading model.
        oscillator: A spectrum of phase noise, added to any Wiener phase noise.
        phase_noise_at: The side whose oscillator is noisy: receiver or transmitter.
        frequency_offset: The carrier frequency offset [subcarrier spacings].
        num_antennas: Receive antennas, up to 8, on one oscillator.
        shared_oscillator: The streams leave one transmitter's array, with one phase noise. Otherwise each is
            a user with a channel and a phase noise of its own, at the side that ``phase_noise_at`` names.
        stream_gains_db: Each stream's power beside the one that the SNR is of; ``-inf`` is a silent stream.
        stream_delays: How late each stream arrives [whole samples].
        stream_offsets: What each adds to ``frequency_offset`` [subcarrier spacings].

    Example:
        >>> import torch, unfolded_jpnce as uj
        >>> link = uj.Link(uj.Frame(), uj.JakesChannel(max_delay=4, max_doppler=1), num_antennas=2)
        >>> sent = link.simulate(8, 20, 1e-3, generator=torch.Generator().manual_seed(0))
        >>> uj.FastJPNCE(**link.estimator_settings())(sent.received, sent.reference).phase.shape
        torch.Size([8, 2, 64])
    """

    frame: Frame | Sequence[Frame] = field(default_factory=Frame)
    channel: ChannelModel = field(default_factory=JakesChannel)
    oscillator: Oscillator | None = None
    phase_noise_at: str = "receiver"
    frequency_offset: float = 0.0
    num_antennas: int = 1
    shared_oscillator: bool = False
    stream_gains_db: Sequence[float] = ()
    stream_delays: Sequence[int] = ()
    stream_offsets: Sequence[float] = ()

    def __post_init__(self) -> None:
        frames = stream_frames(self.frame)
        object.__setattr__(self, "frame", frames if self.has_streams else frames[0])
        for name in STREAM_SETTINGS:
            object.__setattr__(self, name, for_each_stream(name, getattr(self, name), sum(self.stream_axis)))
        self.channel.check_frame_size(self.num_subcarriers)
        frames[0].check_prefix(self.channel.max_delay + self._latest)
        check_choice("phase_noise_at", self.phase_noise_at, ("receiver", "transmitter"))
        check_number("frequency_offset", self.frequency_offset)
        check_antenna_count(self.num_antennas)

    @property
    def has_streams(self) -> bool:
        """Whether ``frame`` is a list, so that what is simulated has an axis of streams."""
        return not isinstance(self.frame, Frame)

    @property
    def frames(self) -> tuple[Frame, ...]:
        """The frame of each stream."""
        return (self.frame,) if isinstance(self.frame, Frame) else tuple(self.frame)

    @property
    def only_frame(self) -> Frame:
        """``frame``, for work that takes no streams; it refuses a link that has them."""
        if not isinstance(self.frame, Frame):
            raise ValueError(f"this takes a link of one frame, and not one of {len(self.frame)} streams")
        return self.frame

    @property
    def num_subcarriers(self) -> int:
        """N, the samples of a frame."""
        return self.frames[0].num_subcarriers

    @property
    def lags(self) -> tuple[int, int]:
        """The first and last lag of the channel's pulse, late streams included [samples]."""
        first, last = self.channel.resolved_pulse(self.num_subcarriers).lags
        return first, last + self._latest

    @property
    def _latest(self) -> int:
        return max(self.stream_delays, default=0)

    def estimator_settings(self) -> dict[str, Any]:
        """What a receiver knows of this link, as constructor arguments of an estimator."""
        offset = max(abs(self.frequency_offset + own) for own in self.stream_offsets or (0,))
        settings: dict[str, Any] = {
            "num_subcarriers": self.num_subcarriers,
            "max_delay": self.channel.max_delay + self._latest,
            "max_doppler": self.channel.max_doppler + offset,
            "c1": self.frames[0].chirp_rates[0],
        }
        if self.channel.pulse is not None:
            settings.update(pulse=self.channel.pulse, lags=list(self.lags), rolloff=self.channel.rolloff)
        if self.num_antennas > 1:
            settings["num_antennas"] = self.num_antennas
        return settings

    def receiver_settings(self) -> dict[str, Any]:
        """The same as constructor arguments of a receiver, which takes the rest from the frame."""
        settings = {k: v for k, v in self.estimator_settings().items() if k not in ("num_subcarriers", "c1")}
        return settings | ({"shared_oscillator": True} if self.has_streams and self.shared_oscillator else {})

    def with_frame(self, frame: Frame | Sequence[Frame]) -> "Link":
        """The same channel and offsets in physical units, under a frame that may have another length."""
        size, usual = stream_frames(frame)[0].num_subcarriers, self.num_subcarriers
        return replace(
            self,
            frame=frame,
            channel=self.channel if size == usual else self.channel.for_frames_of(size, usual),
            frequency_offset=self.frequency_offset * (size / usual),
            stream_offsets=[offset * (size / usual) for offset in self.stream_offsets],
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
            bits: Send these data ``(B, num_bits)`` or ``(B, U, num_bits)`` instead, such as a code's blocks.
        """
        check_integer("num_frames", num_frames, 0)
        check_choice("dtype", dtype, COMPLEX_DTYPES)
        if not isinstance(snr_db, Tensor) and not (isinstance(snr_db, numbers.Real) and snr_db == math.inf):
            check_number("snr_db", snr_db, LOWEST_SNR_DB)
        if not isinstance(phase_noise_variance, Tensor):
            check_number("phase_noise_variance", phase_noise_variance, 0)
        device, length, frames = generator_device(generator), self.num_subcarriers, self.frames
        # The taps, and each path's phasors, in double precision.
        rows = self.lags[1] - self.lags[0] + getattr(self.channel, "num_paths", 0) + 5
        check_drawn(num_frames, length, 16 * len(frames) * self.num_antennas * rows, device)
        channel = self.draw_channels(num_frames, length, phase_noise_variance, generator)
        channel = replace(channel, c1=frames[0].chirp_rates[0])
        noise = self.draw_noise(num_frames, length, generator)
        data = data or bits is not None
        shape = (num_frames, *self.stream_axis, frames[0].num_bits if data else 0)
        if bits is None:
            bits = torch.randint(2, shape, dtype=torch.uint8, device=device, generator=generator)
        elif (bits := check_bits("bits", bits, shape[-1])).shape != shape:
            raise ValueError(f"bits must have shape {shape}, one row for each frame; got {tuple(bits.shape)}")
        bits = bits.to(device, torch.uint8)
        if data:
            sent = self._for_antennas(self.modulate(bits, noise.dtype))
        else:
            sent = torch.stack([frame.pilot_signal(noise.dtype, device) for frame in frames])
            sent = self._for_antennas(sent) if self.has_streams else sent[0]
        snr = torch.as_tensor(snr_db, dtype=torch.float64, device=device)
        noise_variance = (10 ** (-snr / 10)).expand(num_frames)
        noise_variance = self._for_antennas(noise_variance.unsqueeze(-1)).expand_as(noise)
        heard = channel.apply(sent)
        received = (heard.sum(1) if self.has_streams else heard) + noise_variance.sqrt() * noise
        return Transmission(received, sent, bits, channel, noise_variance[..., 0]).to(dtype)

    def modulate(self, bits: Tensor, dtype: torch.dtype = torch.complex64) -> Tensor:
        """As :meth:`Frame.modulate`. With streams, from ``(..., U, num_bits)`` to ``(..., U, N)``."""
        if isinstance(self.frame, Frame):
            return self.frame.modulate(bits, dtype)
        if bits.shape[-2:-1] != self.stream_axis:
            raise ValueError(
                f"bits must have shape (..., {len(self.frame)}, num_bits), got {tuple(bits.shape)}"
            )
        return torch.stack([own.modulate(bits[..., u, :], dtype) for u, own in enumerate(self.frame)], -2)

    def draw_noise(self, count: int, length: int, generator: torch.Generator) -> Tensor:
        """White, of unit variance, for each antenna."""
        shape = count, *(self.num_antennas,) * (self.num_antennas > 1), length
        return torch.randn(shape, dtype=torch.complex128, device=generator.device, generator=generator)

    def draw_fading(self, count: int, length: int, generator: torch.Generator) -> Channel:
        """Channels that last ``length`` samples, which need not be the frame's N; without any oscillator."""
        streams, antennas = len(self.frames), self.num_antennas
        if self.has_streams and self.shared_oscillator:
            channel = self.channel.sample_arrays(count, (streams, antennas), length, generator)
            channel = channel if antennas > 1 else map_tensors(lambda part: part[:, :, 0], channel)
        else:
            channel = (
                self.channel.sample(streams * count, length, generator)
                if antennas == 1
                else self.channel.sample_antennas(streams * count, antennas, length, generator)
            )
            if self.has_streams:
                # A model may draw its profile anew only every few frames, and the users should not share it.
                channel = map_tensors(
                    lambda part: part.unflatten(0, (streams, count)).transpose(0, 1), channel
                )
        if isinstance(channel, PathChannel) and length != (size := self.num_subcarriers):
            # A Doppler counts turns in the channel's own length.
            pulse = self.channel.resolved_pulse(size)
            channel = replace(channel, dopplers=channel.dopplers * length / size, pulse=pulse)
        if not self.has_streams:
            return channel
        turns = [offset * (length / self.num_subcarriers) for offset in self.stream_offsets]
        return staggered(channel, self.stream_gains_db, self.stream_delays, turns)

    def draw_channels(
        self, count: int, length: int, phase_noise_variance: float | Tensor, generator: torch.Generator
    ) -> Channel:
        """:meth:`draw_fading` with the frequency offset and the phase noise."""
        channel = self._offset(self.draw_fading(count, length, generator))
        first, last = channel.lags
        at_receiver = self.phase_noise_at == "receiver"
        span = length if at_receiver else length + last - first

        def drawn() -> Tensor:
            phase = wiener_phase(count, span, phase_noise_variance, generator)
            return (
                phase if self.oscillator is None else phase + self.oscillator.sample(count, span, generator)
            )

        phase = torch.stack([drawn() for _ in range(1 if self.shared_oscillator else len(self.frames))], 1)
        phase = self._for_antennas(phase if self.has_streams else phase[:, 0])
        if at_receiver:
            return replace(channel, phase=phase.expand_as(channel.phase).contiguous())
        # Each lag carries the phase that the transmitter had when the sample left.
        delayed = phasor(phase)[..., lagged_times(channel.lags, channel.phase) + last]
        return _as_taps(channel, delayed)

    @property
    def stream_axis(self) -> tuple[int, ...]:
        """``(U,)`` with streams, and otherwise ``()``."""
        return (len(self.frames),) * self.has_streams

    def _for_antennas(self, signals: Tensor) -> Tensor:
        return signals if self.num_antennas == 1 else signals.unsqueeze(-2)

    def _offset(self, channel: Channel) -> Channel:
        length = channel.phase.shape[-1]
        offset = self.frequency_offset * (length / self.num_subcarriers)
        if isinstance(channel, PathChannel):
            return replace(channel, dopplers=channel.dopplers + offset)
        return _as_taps(channel, doppler_phasors(channel.phase.new_tensor(offset), length))


def _as_taps(channel: Channel, factor: Tensor) -> TapChannel:
    values = channel.propagation_taps() * factor
    return TapChannel(values=values, first_lag=channel.lags[0], phase=channel.phase, c1=channel.c1)
