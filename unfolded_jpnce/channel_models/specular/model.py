"""A set of paths, and the signals that they give."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from unfolded_jpnce._core.numerics import real_matmul
from unfolded_jpnce.inference.linearisation import Derivatives
from unfolded_jpnce.inference.unknowns import Unknowns
from unfolded_jpnce.linalg.doppler import doppler_ramp, doppler_shifted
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
    def has_doppler(self) -> bool:
        return self.max_doppler > 0

    def parameters_per_path(self, num_antennas: int) -> int:
        return 2 * num_antennas + self.has_doppler + self.pulse.is_continuous

    def delayed(self, delays: Tensor) -> Tensor:
        return real_matmul(self.pulse.weights(delays, self.length), self.copies)

    def atoms(self, delays: Tensor, dopplers: Tensor, present: Tensor) -> Tensor:
        """``(B, K, N)``, zero where a slot is not ``present``."""
        weights = self.pulse.weights(delays, self.length) * present.unsqueeze(-1)
        return doppler_shifted(real_matmul(weights, self.copies), dopplers, self.length)

    def derivatives(
        self, atoms: Tensor, gains: Tensor, delays: Tensor, dopplers: Tensor, pivot: float = 0.5
    ) -> Derivatives:
        """With the gains referred to ``n = pivot·N``."""
        blocks = []
        if self.has_doppler:
            blocks.append(atoms * (1j * (doppler_ramp(self.length, atoms) - 2 * math.pi * pivot)))
        if self.pulse.is_continuous:
            slopes = real_matmul(self.pulse.slopes(delays, self.length), self.copies)
            blocks.append(doppler_shifted(slopes, dopplers, self.length))
        blocks = [block.unsqueeze(1) * gains.unsqueeze(-1) for block in blocks]
        return Derivatives(atoms, torch.cat(blocks, 2) if blocks else None)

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
    def none(cls, received: Tensor, slots: int, phase_noise_variance: float) -> "Paths":
        """The hypothesis that unit-norm frames ``(B, A, N)`` are noise alone."""
        count, num_antennas, length = received.shape
        blank = received.real.new_zeros(count, slots)
        return cls(
            gains=received.new_zeros(count, num_antennas, slots),
            delays=blank,
            dopplers=blank,
            present=blank.bool(),
            phase=blank.new_zeros(count, length),
            noise_variance=blank.new_full((count, 1), 1 / length),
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
