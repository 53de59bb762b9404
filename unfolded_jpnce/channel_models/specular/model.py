"""A set of paths, and the signals that they give."""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from unfolded_jpnce._core.numerics import energy, power, real_matmul
from unfolded_jpnce.inference.linearisation import CommonPhase, Derivatives, PhaseSystem
from unfolded_jpnce.inference.unknowns import Unknowns
from unfolded_jpnce.linalg.doppler import doppler_ramp, doppler_shifted
from unfolded_jpnce.link.ambiguity import doppler_spectrum
from unfolded_jpnce.link.pulse import Pulse


@dataclass(frozen=True)
class PathModel:
    """Turns delays and Dopplers into signals.

    An antenna sees its real parameters in blocks of K: its own real and imaginary gains, and then the
    shared Dopplers unless the channel is static, and delays if they are continuous.

    Attributes:
        copies: The reference at every lag of the pulse ``(B or 1, L, N)``.
    """

    copies: Tensor
    pulse: Pulse
    max_delay: float
    max_doppler: float

    @property
    def length(self) -> int:
        return self.copies.shape[-1]

    @property
    def num_samples(self) -> int:
        """Those of an antenna that the paths and the noise have to explain."""
        return self.length

    @property
    def clutter(self) -> Tensor | None:
        """Signals ``(B or 1, C, N)`` that are fitted beside the paths, with any gains."""
        return None

    @property
    def has_doppler(self) -> bool:
        return self.max_doppler > 0

    def parameters_per_path(self, num_antennas: int) -> int:
        return 2 * num_antennas + self.has_doppler + self.pulse.is_continuous

    def weights(self, delays: Tensor) -> Tensor:
        """Of the copies, on a new last axis."""
        return self.pulse.weights(delays, self.length)

    def slopes(self, delays: Tensor) -> Tensor:
        return self.pulse.slopes(delays, self.length)

    def turned(self, paths: "Paths") -> Self:
        """The model under the phase of ``paths``. That of the receiver leaves the reference as it is."""
        return self

    def phase_system(
        self, paths: "Paths", signal: Tensor, clutter_gains: Tensor | None
    ) -> PhaseSystem | None:
        """How the phase acts on the ``signal (B, A, N)`` that the paths and the clutter give."""
        ratio = paths.phase_to_noise
        return None if ratio is None else CommonPhase(signal, ratio)

    def matches(self, residual: Tensor, delays: Tensor, reach: int, oversampling: int) -> Tensor:
        """The energy ``(B, D, V)`` that each atom of a grid explains; see :func:`doppler_spectrum`."""
        copies = self.delayed(delays)
        copies = (copies * (energy(copies).unsqueeze(-1) + 1e-12).rsqrt()).conj().resolve_conj()
        match = power(doppler_spectrum(copies * residual[:, :1], reach, oversampling))
        # An antenna at a time, so that the spectra stay as small as for one.
        for antenna in range(1, residual.shape[1]):
            match += power(doppler_spectrum(copies * residual[:, antenna, None], reach, oversampling))
        return match

    def delayed(self, delays: Tensor) -> Tensor:
        return real_matmul(self.weights(delays), self.copies)

    def atoms(self, delays: Tensor, dopplers: Tensor, present: Tensor) -> Tensor:
        """``(B, K, N)``, zero where a slot is not ``present``."""
        weights = self.weights(delays) * present.unsqueeze(-1)
        return doppler_shifted(real_matmul(weights, self.copies), dopplers, self.length)

    def derivatives(
        self, atoms: Tensor, gains: Tensor, delays: Tensor, dopplers: Tensor, pivot: float = 0.5
    ) -> Derivatives:
        """With the gains referred to ``n = pivot·N``."""
        blocks = []
        if self.has_doppler:
            blocks.append(atoms * (1j * (doppler_ramp(self.length, atoms) - 2 * math.pi * pivot)))
        if self.pulse.is_continuous:
            slopes = real_matmul(self.slopes(delays), self.copies)
            blocks.append(doppler_shifted(slopes, dopplers, self.length))
        blocks = [block.unsqueeze(1) * gains.unsqueeze(-1) for block in blocks]
        clutter = None if self.clutter is None else self.clutter.expand(len(atoms), -1, -1).unsqueeze(1)
        return Derivatives(atoms, torch.cat(blocks, 2) if blocks else None, clutter)

    def prior_precision(self, gain_variance: Tensor) -> Tensor:
        """Of each real parameter that an antenna sees, given the variance ``(B, K)`` of the complex gains.

        Dopplers have the variance of Jakes' spectrum, and delays that of a uniform draw.
        """
        blocks = [2 / gain_variance] * 2
        if self.has_doppler:
            blocks.append(torch.full_like(gain_variance, 2 / max(self.max_doppler, 1e-12) ** 2))
        if self.pulse.is_continuous:
            blocks.append(torch.full_like(gain_variance, 12 / max(self.max_delay, 1) ** 2))
        return torch.cat(blocks, -1)


@dataclass(frozen=True)
class Paths:
    """A hypothesis for each frame, at unit scale.

    Attributes:
        gains: At each antenna ``(B, A, K)``.
        delays: With ``dopplers``, ``(B, K)``.
        present: Which slots hold a path ``(B, K)``.
        phase: ``(B, N)``.
        noise_variance: ``(B, 1)``.
        phase_noise_variance: ``(B, 1)``; ``None`` is an ideal oscillator.
    """

    gains: Tensor
    delays: Tensor
    dopplers: Tensor
    present: Tensor
    phase: Tensor
    noise_variance: Tensor
    phase_noise_variance: Tensor | None

    @classmethod
    def none(
        cls, received: Tensor, slots: int, phase_noise_variance: float, num_samples: int | None = None
    ) -> "Paths":
        """The hypothesis that unit-norm frames ``(B, A, N)`` are noise alone, in all or ``num_samples``."""
        count, num_antennas, length = received.shape
        blank = received.real.new_zeros(count, slots)
        return cls(
            gains=received.new_zeros(count, num_antennas, slots),
            delays=blank,
            dopplers=blank,
            present=blank.bool(),
            phase=blank.new_zeros(count, length),
            noise_variance=blank.new_full((count, 1), 1 / (num_samples or length)),
            phase_noise_variance=blank.new_full((count, 1), phase_noise_variance)
            if phase_noise_variance
            else None,
        )

    @property
    def phase_to_noise(self) -> Tensor | None:
        """σ² over the noise variance on one axis ``(B, 1)``: how freely the phase follows the frame."""
        variance = self.phase_noise_variance
        return None if variance is None else 2 * variance / self.noise_variance

    @property
    def unknowns(self) -> Unknowns:
        return Unknowns(self.gains.shape[1], 2 * self.gains.shape[2])

    @property
    def live_gains(self) -> Tensor:
        """Zero in empty slots."""
        return self.gains * self.present.unsqueeze(1)

    def gain_parameters(self, total: int) -> Tensor:
        """The gains in their places among ``total`` real parameters, and zeros in the others."""
        parts = torch.cat((self.gains.real, self.gains.imag), -1).flatten(1)
        return torch.nn.functional.pad(parts, (0, total - parts.shape[-1]))

    def resized(self, slots: int) -> "Paths":
        """Cut or pad to ``slots`` slots."""
        if (more := slots - self.gains.shape[-1]) == 0:
            return self
        gains, delays, dopplers, present = (
            part[..., :slots] if more < 0 else torch.constant_pad_nd(part, (0, more))
            for part in (self.gains, self.delays, self.dopplers, self.present)
        )
        return replace(self, gains=gains, delays=delays, dopplers=dopplers, present=present)

    def packed(self) -> "Paths":
        """With the paths in the first slots."""
        order = self.present.byte().argsort(dim=-1, descending=True, stable=True)
        gains = self.gains.gather(-1, order.unsqueeze(1).expand_as(self.gains))
        delays, dopplers, present = (
            part.gather(-1, order) for part in (self.delays, self.dopplers, self.present)
        )
        return replace(self, gains=gains, delays=delays, dopplers=dopplers, present=present)

    def moved(self, model: PathModel, step: Tensor) -> "Paths":
        """Take the Dopplers and the delays of ``step (B, T)``, which are its last blocks.

        A path may leave the range a little, so that one at its edge is not biased inwards.
        """
        dopplers, delays = self.dopplers, self.delays
        step = step.unflatten(1, (-1, delays.shape[-1]))[:, 2 * self.gains.shape[1] :]
        if model.has_doppler:
            dopplers = (dopplers + step[:, 0]).clamp(-model.max_doppler - 1, model.max_doppler + 1)
        if model.pulse.is_continuous:
            delays = (delays + step[:, -1]).clamp(-0.5, model.max_delay + 0.5)
        return replace(self, dopplers=dopplers, delays=delays)
