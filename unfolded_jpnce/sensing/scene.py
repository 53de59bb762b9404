"""Point targets, and the echoes that they give of a burst."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from unfolded_jpnce._core.batching import chunk_length, in_chunks, select
from unfolded_jpnce._core.checks import (
    COMPLEX_DTYPES,
    check_choice,
    check_integer,
    check_number,
    generator_device,
)
from unfolded_jpnce._core.limits import LOWEST_SNR_DB, MOST_PATHS, check_drawn
from unfolded_jpnce._core.movable import Movable
from unfolded_jpnce._core.numerics import phasor, power
from unfolded_jpnce._core.precision import at_full_precision
from unfolded_jpnce._jit.dispatch import torch_only
from unfolded_jpnce.channel_models.specular.model import Paths
from unfolded_jpnce.link.frame import Frame
from unfolded_jpnce.link.oscillator import Oscillator, wiener_phase
from unfolded_jpnce.link.pulse import DEFAULT_ROLLOFF
from unfolded_jpnce.link.units import Units
from unfolded_jpnce.sensing.bound import Deviations, delay_doppler_bound
from unfolded_jpnce.sensing.burst import CPU_CHUNK_BYTES, Geometry, as_bursts
from unfolded_jpnce.sensing.targets import check_units


@dataclass(frozen=True, repr=False)
class Echoes(Movable):
    """Simulated bursts and the truth behind them.

    Attributes:
        received: ``(B, T, N)``, prefixes removed; ``sent`` has that shape too.
        gains: With ``delays`` and ``dopplers``, ``(B, K)`` in the scene's order.
        phase: The oscillator's track ``(B, T, N)`` [rad].
        noise_variance: Of each complex sample ``(B,)``.

    Example:
        >>> import torch, unfolded_jpnce as uj
        >>> uj.Scene(uj.Frame(), [2.5], [1.0]).simulate(3, 10, generator=torch.Generator()).received.shape
        torch.Size([3, 8, 64])
    """

    received: Tensor
    sent: Tensor
    gains: Tensor
    delays: Tensor
    dopplers: Tensor
    phase: Tensor
    noise_variance: Tensor


@dataclass(frozen=True)
class Scene:
    """Given targets before a radar that sends bursts of data frames. Each burst draws their angles anew.

    Args:
        frame: The layout of the frames, whose prefix must cover the delays.
        delays: Of each target [samples].
        dopplers: Of each target [subcarrier spacings]; clutter has 0.
        gains_db: Each echo's power beside the one that the SNR is of; by default 0.
        num_frames: T, the frames of a burst.
        own_oscillator: The sender's oscillator also receives, so its phase noise cancels at short range.
            Otherwise it is another radio's, and turns all echoes alike.
        oscillator: A spectrum of phase noise, added to any Wiener phase noise.
        pulse: With ``lags``, ``rolloff`` and ``frame_gap``, as for :class:`Radar`.

    Example:
        >>> import torch, unfolded_jpnce as uj
        >>> scene = uj.Scene(uj.Frame(), delays=[0], dopplers=[0], own_oscillator=True)
        >>> echoes = scene.simulate(1, 200, 1e-2, generator=torch.Generator())
        >>> torch.allclose(echoes.received, echoes.gains * echoes.sent, atol=1e-4)
        True
    """

    frame: Frame
    delays: Sequence[float]
    dopplers: Sequence[float]
    gains_db: Sequence[float] | None = None
    num_frames: int = 8
    own_oscillator: bool = False
    oscillator: Oscillator | None = None
    pulse: str | None = "periodic"
    lags: Sequence[int] | None = None
    rolloff: float = DEFAULT_ROLLOFF
    frame_gap: int = 0

    def __post_init__(self) -> None:
        delays = _numbers("delays", self.delays, 0, math.inf)
        levels = [0] * len(delays) if self.gains_db is None else self.gains_db
        lists = {
            "delays": delays,
            "dopplers": _numbers("dopplers", self.dopplers, -math.inf, math.inf),
            "gains_db": _numbers("gains_db", levels, LOWEST_SNR_DB, -LOWEST_SNR_DB),
        }
        for name, values in lists.items():
            if len(values) != len(delays):
                raise ValueError(
                    f"there are {len(delays)} delays and {len(values)} {name}; give one for each"
                )
            object.__setattr__(self, name, values)
        check_integer("num_frames", self.num_frames, 1, 2**30)
        if self.pulse is None and any(delay % 1 for delay in delays):
            raise ValueError("delays are fractional, so the scene needs a pulse")
        self._geometry()

    @classmethod
    def in_metres(
        cls,
        frame: Frame,
        units: Units,
        ranges: Sequence[float],
        speeds: Sequence[float],
        gains_db: Sequence[float] | None = None,
        *,
        two_way: bool = True,
        **fields: Any,
    ) -> "Scene":
        """From ``ranges`` [m] and ``speeds`` of approach [m/s]; see :meth:`Targets.in_metres`."""
        check_units(units, frame.num_subcarriers)
        farthest = units.range_from_delay(float(frame.prefix_length), two_way)
        if max(ranges := _numbers("ranges", ranges, 0, math.inf), default=0) > farthest:
            raise ValueError(
                f"the prefix covers {farthest:.4g} m, not {max(ranges):.4g}; raise prefix_length"
            )
        delays = [units.delay_from_range(metres, two_way) for metres in ranges]
        dopplers = [
            units.doppler_from_speed(v, two_way) for v in _numbers("speeds", speeds, -math.inf, math.inf)
        ]
        return cls(frame, delays, dopplers, gains_db, **fields)

    @property
    def doppler_cell(self) -> float:
        """The resolution of a burst [subcarrier spacings]."""
        return 1 / self._geometry().cells(self.num_frames)

    def _geometry(self) -> Geometry:
        pulse = self.pulse, self.lags, self.rolloff
        ranges = max(self.delays, default=0), max(map(abs, self.dopplers), default=0)
        return Geometry.of(self.frame, ranges, pulse, self.frame_gap, self.own_oscillator)

    @torch_only()
    @at_full_precision
    def simulate(
        self,
        num_bursts: int,
        snr_db: float,
        phase_noise_variance: float = 0.0,
        *,
        generator: torch.Generator,
        sent: Tensor | None = None,
        dtype: torch.dtype = torch.complex64,
    ) -> Echoes:
        """Draw independent bursts on the generator's device.

        Args:
            snr_db: The mean power of an echo at 0 dB, pilots included, over the noise variance of a sample.
            phase_noise_variance: σ² of the Wiener phase noise, which runs on through the prefixes [rad²].
            sent: Frames to send in place of random data: ``(B, T, N)``, one burst or one frame.
        """
        check_choice("dtype", dtype, COMPLEX_DTYPES)
        noise = 0.0 if snr_db == math.inf else 10 ** (-check_number("snr_db", snr_db, LOWEST_SNR_DB) / 10)
        check_number("phase_noise_variance", phase_noise_variance, 0)
        geometry, device, frame = self._geometry(), generator_device(generator), self.frame
        span, shape = geometry.span(self.num_frames), (num_bursts, self.num_frames, geometry.length)
        check_drawn(num_bursts, span, 128, device)
        drawn: dict[str, Any] = {"device": device, "generator": generator}
        angles = 2 * math.pi * torch.rand(num_bursts, len(self.delays), dtype=torch.float64, **drawn)
        gains = 10 ** (angles.new_tensor(self.gains_db) / 20) * phasor(angles)
        phase = wiener_phase(num_bursts, span, phase_noise_variance, generator)
        phase = (
            phase if self.oscillator is None else phase + self.oscillator.sample(num_bursts, span, generator)
        )
        white = torch.randn(shape, dtype=gains.dtype, **drawn)
        if sent is None:
            sent = frame.modulate(torch.randint(2, (*shape[:2], frame.num_bits), **drawn), gains.dtype)
            levels = angles.new_full((num_bursts,), frame.mean_energy / geometry.length)
        else:
            sent = as_bursts("sent", sent, geometry.length, torch.Size(shape[:1])).to(gains)
            if sent.shape[1] not in (1, self.num_frames):
                raise ValueError(
                    f"sent has {sent.shape[1]} frames in a burst, but num_frames is {self.num_frames}"
                )
            levels = power(sent := sent.expand(shape)).mean((1, 2))
        delays, dopplers = (
            angles.new_tensor(part).expand_as(angles) for part in (self.delays, self.dopplers)
        )
        received = (noise * levels).sqrt()[:, None, None] * white
        if gains.numel():
            received = received + self._heard(sent, gains, phase)
        truth = (
            gains,
            delays.contiguous(),
            dopplers.contiguous(),
            geometry.split(phase, self.num_frames).contiguous(),
        )
        return Echoes(received, sent.contiguous(), *truth, noise * levels).to(dtype)

    def _heard(self, sent: Tensor, gains: Tensor, phase: Tensor) -> Tensor:
        geometry, ones = self._geometry(), torch.ones_like(phase[:, :1])
        delays, dopplers = (phase.new_tensor([part]) for part in (self.delays, self.dopplers))
        gains = geometry.before_lead(gains, dopplers)
        dopplers = dopplers * geometry.cells(self.num_frames)
        paths = Paths(gains.unsqueeze(1), delays, dopplers, delays >= 0, phase, ones, ones)

        def heard(rows: slice) -> Tensor:
            own = select(paths, rows)
            atoms = geometry.model(sent[rows]).turned(own).atoms(delays, dopplers, own.present)
            return geometry.split((own.gains @ atoms)[:, 0] * phasor(own.phase), self.num_frames)

        burst_bytes = geometry.burst_bytes(self.num_frames, len(self.delays)) // 4
        check_drawn(1, 1, burst_bytes, sent.device)
        return in_chunks(heard, len(sent), chunk_length(sent, burst_bytes, CPU_CHUNK_BYTES))

    def bound(self, echoes: Echoes, phase_noise_variance: float = 0.0) -> Deviations:
        """The :func:`delay_doppler_bound` of bursts that this scene gave."""
        settings = {
            name: getattr(self, name) for name in ("pulse", "lags", "rolloff", "own_oscillator", "frame_gap")
        }
        return delay_doppler_bound(
            self.frame, echoes.sent, echoes, echoes.noise_variance, phase_noise_variance, **settings
        )


def _numbers(name: str, given: Any, lowest: float, highest: float) -> tuple[float, ...]:
    values = given.tolist() if hasattr(given, "tolist") else given
    if isinstance(values, str) or not isinstance(values, Sequence):
        raise TypeError(f"{name} must be a list with a number for each target, got {given!r}")
    check_integer(f"the number of {name}", len(values), 0, MOST_PATHS)
    return tuple(check_number(f"each of {name}", value, lowest, highest) for value in values)
