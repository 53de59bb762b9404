"""A burst of frames on one time axis, with zeros where their prefixes were."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Self

import torch
from scipy.fft import next_fast_len
from torch import Tensor
from torch.nn.functional import pad

from unfolded_jpnce._core.batching import chunk_length
from unfolded_jpnce._core.checks import (
    DEFAULT_MEMORY_LIMIT,
    check_integer,
    check_memory,
    check_number,
    check_signal,
)
from unfolded_jpnce._core.numerics import phasor, power, real_matmul
from unfolded_jpnce.channel_models.specular.model import PathModel, Paths
from unfolded_jpnce.inference.linearisation import Derivatives, PhaseSystem
from unfolded_jpnce.linalg.doppler import doppler_shifted
from unfolded_jpnce.link.ambiguity import doppler_spectrum
from unfolded_jpnce.link.frame import Frame
from unfolded_jpnce.link.pulse import Pulse
from unfolded_jpnce.link.transform import extended, lagged_copies
from unfolded_jpnce.sensing.own_oscillator import DelayedPhase

# What is left out of a pulse's tails lies 140 dB under the echo.
_LEAST_TAIL = 1e-7
# A chunk of bursts should stay near the cache.
CPU_CHUNK_BYTES = 64 * 2**20
# The spectra of a block of copies should fit the cache.
_CPU_BLOCK_BYTES = 16 * 2**20
# Of the oversampled maps.
_VALUES_A_CELL = 80
# However slow, an atom counts as this new beside the clutter.
_LEAST_NOVELTY = 0.01


@dataclass(frozen=True)
class Geometry:
    """Frames of ``length`` samples, one every ``period``, and the echoes that they may have.

    Attributes:
        max_doppler: In subcarrier spacings.
    """

    length: int
    period: int
    c1: float
    pulse: Pulse
    max_delay: float
    max_doppler: float
    own_oscillator: bool

    @classmethod
    def of(
        cls,
        frame: Frame,
        ranges: tuple[float, float],
        pulse: tuple[str | None, Sequence[int] | None, float],
        frame_gap: int,
        own_oscillator: bool = False,
    ) -> "Geometry":
        """From a user's ``max_delay`` and ``max_doppler``, and the pulse's name, lags and roll-off."""
        if not isinstance(frame, Frame):
            raise TypeError(f"frame must be a Frame, got {type(frame).__name__}")
        length, (max_delay, max_doppler) = frame.num_subcarriers, ranges
        resolved = Pulse.covering(max_delay, length, *pulse)
        frame.check_prefix(max_delay)
        basis_bytes = 48 * resolved.num_lags * _num_probes(max_delay)
        check_memory("the pulse", basis_bytes, DEFAULT_MEMORY_LIMIT, "use fewer lags, or lower max_delay")
        period = length + frame.prefix_length + check_integer("frame_gap", frame_gap, 0, 2**30)
        max_doppler = check_number("max_doppler", max_doppler, 0, length / 2)
        c1 = frame.transform.prefix_rate
        return cls(length, period, c1, resolved, float(max_delay), max_doppler, bool(own_oscillator))

    @property
    def lead(self) -> int:
        """The samples before the first frame. An echo carries the phase that its oscillator had there."""
        return (self.period - self.length) * self.own_oscillator

    def span(self, num_frames: int) -> int:
        """M: whole periods if there is a lead, and else a length that suits the FFT."""
        samples = self.lead + (num_frames - 1) * self.period + self.length
        return samples if self.own_oscillator or num_frames == 1 else int(next_fast_len(samples, real=True))

    def cells(self, num_frames: int) -> float:
        """Of Doppler, in a subcarrier spacing."""
        return self.span(num_frames) / self.length

    def before_lead(self, gains: Tensor, dopplers: Tensor) -> Tensor:
        """The gains at the first of the M samples, from those at the first frame's; Dopplers in spacings."""
        return gains * phasor(-2 * math.pi * dopplers * self.lead / self.length)

    def joined(self, frames: Tensor) -> Tensor:
        """From ``(..., T, N)`` to ``(..., M)``."""
        gap = self.period - self.length
        samples = pad(frames, (gap, 0)).flatten(-2)[..., gap - self.lead :]
        return pad(samples, (0, self.span(frames.shape[-2]) - samples.shape[-1]))

    def split(self, samples: Tensor, num_frames: int) -> Tensor:
        """From ``(..., M)`` to ``(..., T, N)``."""
        return samples[..., self.lead :].unfold(-1, self.length, self.period)[..., :num_frames, :]

    @property
    def num_copies(self) -> int:
        return _basis(self.pulse, self.length, self.max_delay).shape[1]

    def burst_bytes(self, num_frames: int, num_paths: int, static_clutter: bool = False) -> int:
        """The working memory. Each real unknown has a row of M samples, which is held in several forms."""
        copies = self.num_copies * (3 + 12 * self.own_oscillator)
        unknowns = 4 * num_paths + 2 * static_clutter * self.num_copies
        cells = (self.max_delay + 1) * (2 * self.max_doppler * self.cells(num_frames) + 1)
        rows = self.span(num_frames) * (copies + 6 * unknowns + 24)
        return torch.complex128.itemsize * int(rows + _VALUES_A_CELL * cells)

    def model(self, sent: Tensor, num_used: int | None = None, static_clutter: bool = False) -> "BurstModel":
        """For ``sent (B or 1, T, N)``, of which ``num_used`` frames are not zero."""
        basis, last = (
            _basis(self.pulse, self.length, self.max_delay).to(sent.device),
            math.ceil(self.max_delay),
        )
        copies = lagged_copies(sent, (0, last), self.c1)
        if basis.shape[1] > last + 1:
            whole = extended(sent, self.pulse.lags, self.c1).unsqueeze(2)
            spectra = torch.fft.fft(whole) * torch.fft.fft(basis[:, last + 1 :].T, whole.shape[-1])
            copies = torch.cat((copies, torch.fft.ifft(spectra)[..., -self.length :]), 2)
        return BurstModel(
            copies=self.joined(copies.transpose(1, 2)).contiguous(),
            pulse=self.pulse,
            max_delay=self.max_delay,
            max_doppler=self.max_doppler * self.cells(sent.shape[1]),
            geometry=self,
            basis=basis.unsqueeze(0),
            num_frames=sent.shape[1],
            num_received=(num_used or sent.shape[1]) * self.length,
            static_clutter=static_clutter,
        )


def as_bursts(name: str, given: object, length: int, batch: torch.Size) -> Tensor:
    """``(B or 1, T, N)``, from one frame, one burst, or bursts that broadcast to the ``batch`` shape."""
    frames: Tensor = torch.atleast_2d(check_signal(name, given, length))
    shape = frames.shape[-2:]
    if shape[0] == 0:
        raise ValueError(f"{name} holds no frames: its shape is {tuple(frames.shape)}")
    if frames.shape[:-2].numel() == 1:
        return frames.reshape(1, *shape)
    try:
        return frames.expand(*batch, *shape).reshape(batch.numel(), *shape)
    except RuntimeError:
        wanted = ", ".join(map(str, (*batch, "T", length)))
        raise ValueError(f"{name} has shape {tuple(frames.shape)}, which does not fit ({wanted})") from None


def _num_probes(max_delay: float) -> int:
    """The delays at which the tails are sampled."""
    return 32 + 4 * math.ceil(max_delay)


@lru_cache(8)
@torch.inference_mode(False)
def _basis(pulse: Pulse, length: int, max_delay: float) -> Tensor:
    """Orthonormal columns over the pulse's lags: each lag of the range, then the few shapes of each tail."""
    last, lags = math.ceil(max_delay), torch.arange(pulse.lags[0], pulse.lags[1] + 1, device="cpu")
    columns = [(lags.unsqueeze(-1) == torch.arange(last + 1, device="cpu")).double()]
    delays = torch.linspace(-0.5, max_delay + 0.5, _num_probes(max_delay), dtype=torch.float64, device="cpu")
    for tail in (lags < 0, lags > last):
        shapes, sizes, _ = torch.linalg.svd((pulse.weights(delays, length) * tail).T, full_matrices=False)
        columns.append(shapes[:, sizes > _LEAST_TAIL] * tail.unsqueeze(-1))
    return torch.cat(columns, 1)


@dataclass(frozen=True)
class BurstModel(PathModel):
    """Its ``copies (B or 1, L, M)`` are the burst through each column of ``basis``.

    Attributes:
        num_received: The samples that are neither a prefix nor a frame that is left out.
        static_clutter: Any echo without a Doppler is fitted beside the paths.
        has_clutter: In which bursts ``(B,)``; by default in all.
    """

    geometry: Geometry
    basis: Tensor
    num_frames: int
    num_received: int
    static_clutter: bool
    has_clutter: Tensor | None = None

    @property
    def num_samples(self) -> int:
        return self.num_received - self.static_clutter * self.copies.shape[1]

    @property
    def clutter(self) -> Tensor | None:
        if not self.static_clutter:
            return None
        return self.copies if self.has_clutter is None else self.copies * self.has_clutter[:, None, None]

    def weights(self, delays: Tensor) -> Tensor:
        return self.pulse.weights(delays, self.geometry.length) @ self.basis[0]

    def slopes(self, delays: Tensor) -> Tensor:
        return self.pulse.slopes(delays, self.geometry.length) @ self.basis[0]

    def derivatives(
        self, atoms: Tensor, gains: Tensor, delays: Tensor, dopplers: Tensor, pivot: float = 0
    ) -> Derivatives:
        """From the start, where the phase is 0, its slope trades with the Dopplers and with no gain."""
        return super().derivatives(atoms, gains, delays, dopplers, pivot)

    def has_common_phase(self, paths: Paths) -> bool:
        return paths.phase_noise_variance is not None and not self.geometry.own_oscillator

    def turned(self, paths: Paths) -> Self:
        """Each copy of a radar's own signal carries the phase of the time when it left."""
        if not self.geometry.own_oscillator or paths.phase_noise_variance is None:
            return self
        times = torch.arange(self.length, device=self.copies.device) - self._lags().unsqueeze(-1)
        return replace(self, copies=self.copies * phasor(-paths.phase)[:, times.clamp_min(0)])

    def phase_system(self, paths: Paths, signal: Tensor, clutter_gains: Tensor | None) -> PhaseSystem | None:
        if not self.geometry.own_oscillator or paths.phase_to_noise is None:
            return super().phase_system(paths, signal, clutter_gains)
        waves = doppler_shifted(paths.live_gains.mT, paths.dopplers, self.length)
        taps = real_matmul(self.weights(paths.delays).mT, waves)
        parts = self.copies * (taps if clutter_gains is None else taps + clutter_gains.mT)
        by_lag = parts.new_zeros(len(parts), math.ceil(self.max_delay) + 1, self.length)
        return DelayedPhase(
            by_lag.index_add(1, self._lags(), parts), self.geometry.period, paths.phase_to_noise
        )

    def _lags(self) -> Tensor:
        """Of each copy; a tail counts as the end of the range that it lies at."""
        centres = self.basis[0].square().T @ torch.arange(self.pulse.lags[0], self.pulse.lags[1] + 1).to(
            self.basis
        )
        return centres.round().long().clamp(0, math.ceil(self.max_delay))

    def matches(self, residual: Tensor, delays: Tensor, reach: int, oversampling: int) -> Tensor:
        """Beside clutter, only the part of an atom that moves counts."""
        found = self.match_filtered(residual, delays, reach, oversampling)
        if not self.static_clutter:
            return found
        occupied = (self.copies[:, :1] != 0).to(residual.dtype)
        still = power(doppler_spectrum(occupied, reach, oversampling) / occupied.sum(-1, keepdim=True))
        return found / (1 - still).clamp_min(_LEAST_NOVELTY)

    def match_filtered(self, residual: Tensor, delays: Tensor, reach: int, oversampling: int) -> Tensor:
        """The copies are fewer than the delays, so they take the FFTs. Every atom has unit energy."""
        block = chunk_length(
            residual, 2 * oversampling * residual.numel() * residual.itemsize, _CPU_BLOCK_BYTES
        )
        spectra = [
            doppler_spectrum(own.conj() * residual, reach, oversampling)
            for own in self.copies.split(block, 1)
        ]
        weights = self.weights(delays)
        energies = (weights @ (self.copies @ self.copies.mH).real * weights).sum(-1, keepdim=True)
        return power(real_matmul(weights, torch.cat(spectra, 1))) / (energies + 1e-12)
