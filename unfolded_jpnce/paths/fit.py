"""Damped Gauss-Newton on a few paths: gains, Dopplers, delays and the full-rank phase together."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from unfolded_jpnce._core.batching import choose
from unfolded_jpnce._core.numerics import add_diagonal, energy, inverse_factor, phasor, power, solve_positive
from unfolded_jpnce._core.wiener import WienerSystem, roughness
from unfolded_jpnce.paths.linearisation import Linearisation, PathModel

# Frames have unit norm, so no path is much stronger than this.
GAIN_VARIANCE = 1.0
PHASE_NOISE_RANGE = (1e-10, 0.05)
_LARGEST_MOVE = 0.4


@dataclass(frozen=True)
class Paths:
    """A hypothesis for each frame, at unit scale.

    Attributes:
        gains: With ``delays`` and ``dopplers``, ``(B, K)``.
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
        """The hypothesis that unit-norm frames are noise alone."""
        count, length = received.shape
        blank = received.real.new_zeros(count, slots)
        return cls(
            gains=received.new_zeros(count, slots),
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
    def trust(self) -> Tensor | None:
        variance = self.phase_noise_variance
        return None if variance is None else 2 * variance / self.noise_variance

    def resized(self, slots: int) -> "Paths":
        """Cut or pad to ``slots`` slots."""
        change = (0, slots - self.gains.shape[-1])
        gains, delays, dopplers, present = (
            torch.nn.functional.pad(part, change)
            for part in (self.gains, self.delays, self.dopplers, self.present)
        )
        return replace(self, gains=gains, delays=delays, dopplers=dopplers, present=present)

    def packed(self) -> "Paths":
        """With the paths in the first slots."""
        order = self.present.byte().argsort(dim=-1, descending=True, stable=True)
        gains, delays, dopplers, present = (
            part.gather(-1, order) for part in (self.gains, self.delays, self.dopplers, self.present)
        )
        return replace(self, gains=gains, delays=delays, dopplers=dopplers, present=present)

    def moved(self, model: PathModel, step: Tensor) -> "Paths":
        """Take the Doppler and delay blocks of ``step (B, parameters_per_path, K)``."""
        dopplers, delays = self.dopplers, self.delays
        if model.has_doppler:
            dopplers = (dopplers + step[:, 2]).clamp(-model.max_doppler - 1, model.max_doppler + 1)
        if model.pulse.is_continuous:
            delays = (delays + step[:, -1]).clamp(-0.5, model.max_delay + 0.5)
        return replace(self, dopplers=dopplers, delays=delays)


@dataclass(frozen=True)
class Fit:
    """Paths with their best gains, and what follows from them.

    Attributes:
        atoms: ``(B, K, N)``, zero in empty slots.
        signal: The frame that the paths predict, without phase noise ``(B, N)``.
        residual: The derotated frame less ``signal``.
        explained: The energy that the fit would lose without each path ``(B, K)``.
    """

    paths: Paths
    atoms: Tensor
    signal: Tensor
    residual: Tensor
    explained: Tensor

    def penalty(self) -> Tensor:
        """The negative log posterior [nats], up to terms that only the variances change."""
        paths = self.paths
        total = energy(self.residual) / paths.noise_variance[:, 0] + energy(paths.gains) / GAIN_VARIANCE
        if paths.phase_noise_variance is not None:
            total = total + roughness(paths.phase) / (2 * paths.phase_noise_variance[:, 0])
        return total

    def surprise(self) -> Tensor:
        """The negative log-likelihood [nats] with the phase integrated out, up to a constant."""
        total = self.penalty() + self.signal.shape[-1] * self.paths.noise_variance[:, 0].log()
        if (trust := self.paths.trust) is not None:
            total = total + WienerSystem(trust * power(self.signal)).log_determinant() / 2
        return total


def noise_floor(like: Tensor) -> float:
    """The least noise variance that a unit-norm frame can show above rounding."""
    return (1e-9 if like.real.dtype == torch.float32 else 1e-14) / like.shape[-1]


def fit_gains(model: PathModel, received: Tensor, paths: Paths) -> Fit:
    """The best gains for the given delays, Dopplers and phase."""
    derotated = received if paths.phase_noise_variance is None else received * phasor(-paths.phase)
    atoms = model.atoms(paths.delays, paths.dopplers, paths.present)
    gram = torch.cat((atoms, derotated.unsqueeze(1)), 1) @ atoms.mH
    loading = paths.noise_variance / GAIN_VARIANCE + 16 * torch.finfo(paths.phase.dtype).eps
    root, _ = inverse_factor(add_diagonal(gram[:, :-1], loading))
    gains = (root.conj() * (gram[:, -1].unsqueeze(-1) * root).sum(1, keepdim=True)).sum(-1)
    signal = (gains.unsqueeze(-1) * atoms).sum(1)
    explained = power(gains) / energy(root)
    return Fit(replace(paths, gains=gains), atoms, signal, derotated - signal, explained)


def gain_prior(model: PathModel, paths: Paths) -> tuple[Tensor, Tensor]:
    """What the priors add to the diagonal of the normal equations, and take from their right side."""
    precision = model.prior_precision(torch.full_like(paths.delays, GAIN_VARIANCE))
    loading = precision * paths.noise_variance / 2
    # Dopplers and delays have flat priors: their loading only keeps weak paths from leaping.
    centre = torch.cat((paths.gains.real, paths.gains.imag), -1)
    return loading, loading * torch.nn.functional.pad(centre, (0, loading.shape[-1] - centre.shape[-1]))


def step_length(step: Tensor) -> Tensor:
    """The share ``(B, 1)`` of ``step (B, parameters_per_path, K)`` that the linearisation holds for."""
    reach = torch.nn.functional.pad(step[:, 2:].flatten(1).abs(), (0, 1), value=_LARGEST_MOVE)
    return _LARGEST_MOVE / reach.amax(-1, keepdim=True)


def learned_phase_noise(phase: Tensor, freedom: Tensor) -> Tensor:
    """MacKay's update of σ²: the roughness of the track over the degrees of freedom that it took."""
    variance = roughness(phase).unsqueeze(-1) / freedom.clamp_min(1e-12)
    return variance.clamp(*PHASE_NOISE_RANGE)


def refine(
    model: PathModel, received: Tensor, fit: Fit, steps: int, learn_phase_noise: bool
) -> tuple[Fit, Tensor]:
    """Take ``steps`` steps, each followed by an update of the variances.

    Also returns how far the last step was from standing still [nats].
    """
    epsilon = torch.finfo(fit.paths.phase.dtype).eps
    slots = fit.atoms.shape[1]
    damping = unrest = torch.zeros_like(fit.paths.noise_variance)
    count = fit.paths.present.sum(-1, keepdim=True)
    for _ in range(steps):
        paths = fit.paths
        jacobian = model.jacobian(fit.atoms, paths.gains, paths.delays, paths.dopplers)
        linear = Linearisation(jacobian, fit.signal, fit.residual, paths.phase, paths.trust)
        loading, pull = gain_prior(model, paths)
        loading = loading + 16 * epsilon * linear.curvature
        loading[:, 2 * slots :] += damping * linear.curvature[:, 2 * slots :]
        system = add_diagonal(linear.information, loading)
        step, failed = solve_positive(system, linear.gradient - pull)
        step = step.masked_fill(failed.unsqueeze(-1), 0).unflatten(1, (-1, slots))
        length = step_length(step)
        step = step * length.unsqueeze(-1)
        phase = paths.phase + linear.phase_step(step.flatten(1), length / (1 + damping))
        trial = fit_gains(model, received, replace(paths.moved(model, step), phase=phase))
        gain = (fit.penalty() - trial.penalty()).unsqueeze(-1)
        fit = choose(gain[:, 0] > 0, trial, fit)
        damping = torch.where(gain > 0, damping / 8, (30 * damping).clamp_min(3e-3))

        freedom = linear.phase_freedom()
        spare = (
            model.length - (model.parameters_per_path * count + freedom).clamp_max(2 * model.length - 8) / 2
        )
        noise = (energy(fit.residual).unsqueeze(-1) / spare.clamp_min(0.5)).clamp_min(noise_floor(received))
        updated = replace(fit.paths, noise_variance=noise)
        if learn_phase_noise:
            freedom = freedom - linear.shared_freedom(inverse_factor(system)[0])
            updated = replace(updated, phase_noise_variance=learned_phase_noise(updated.phase, freedom))
        unrest = gain.abs().nan_to_num(0.0) + spare / 4 * (noise / paths.noise_variance).log().square()
        fit = replace(fit, paths=updated)
    return fit, unrest[:, 0]
