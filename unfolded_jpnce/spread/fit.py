"""Learning a spread's prior, the phase and the noise level from known frames."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from unfolded_jpnce._core.dictionary import Dictionary
from unfolded_jpnce._core.marginal_phase import dense_phase_step
from unfolded_jpnce._core.numerics import energy, phasor, power
from unfolded_jpnce._core.posterior import Posterior
from unfolded_jpnce._core.sample_posterior import sample_posterior
from unfolded_jpnce._core.scaling import noise_floor
from unfolded_jpnce._core.wiener import learned_phase_noise
from unfolded_jpnce.spread.prior import FROM_KNOWN_FRAMES, Marginals, SpreadGrid, SpreadPrior

# A line of sight at high SNR needs over ten. Many more would fit the prior to the noise.
_ITERATIONS = 18
# The share of the frame that is first taken for noise: the middle of the usual SNRs.
_FIRST_NOISE_SHARE = 1e-3


@dataclass(frozen=True)
class SpreadFit:
    """A spread for each frame, at unit scale and in float64.

    Attributes:
        derotated: The frames without ``phase``, ``(B, N)``.
        noise_variance: ``(B, 1)``.
        phase_noise_variance: ``(B, 1)``; ``None`` is an ideal oscillator.
        phase_occam_cost: The log of the phase's prior volume over its posterior volume ``(B,)``.
    """

    dictionary: Dictionary
    prior: SpreadPrior
    posterior: Posterior
    derotated: Tensor
    phase: Tensor
    noise_variance: Tensor
    phase_noise_variance: Tensor | None
    phase_occam_cost: Tensor


def fit_spread(
    grid: SpreadGrid,
    copies: Tensor,
    received: Tensor,
    phase_noise_variance: Tensor | None,
    learn_phase_noise: bool,
) -> SpreadFit:
    """Fit unit-norm frames, given their references at every lag of the pulse ``(B or 1, L, N)``.

    A σ² ``(B, 1)`` that is to be learned is a first guess.
    """
    frames = received.to(torch.complex128)
    fit = _first_fit(grid, copies.to(frames.dtype), frames, phase_noise_variance)
    for _ in range(_ITERATIONS):
        fit = _with_phase_and_noise(fit, learn_phase_noise, noise_floor(received))
        shown = Marginals.of(power(fit.posterior.mean) / fit.posterior.prior_variance, fit.prior)
        prior = fit.prior.updated(
            shown, Marginals.of(fit.posterior.determination, fit.prior), FROM_KNOWN_FRAMES
        )
        derotated = frames * phasor(-fit.phase)
        posterior = sample_posterior(fit.dictionary, derotated, prior.variances(), 1 / fit.noise_variance)
        fit = replace(fit, prior=prior, posterior=posterior, derotated=derotated)
    return fit


def _first_fit(grid: SpreadGrid, copies: Tensor, frames: Tensor, variance: Tensor | None) -> SpreadFit:
    count, length = frames.shape
    dictionary = grid.dictionary(copies, count)
    prior, phase = SpreadPrior.flat(dictionary), torch.zeros_like(frames.real)
    noise = phase.new_full((count, 1), _FIRST_NOISE_SHARE / length)
    posterior = sample_posterior(dictionary, frames, prior.variances(), 1 / noise)
    variance = None if variance is None else variance.double()
    return SpreadFit(dictionary, prior, posterior, frames, phase, noise, variance, phase[:, 0])


def _with_phase_and_noise(fit: SpreadFit, learn_phase_noise: bool, floor: float) -> SpreadFit:
    """Step the phase, then measure the noise on the samples that gains and phase leave free."""
    posterior, noise, variance = fit.posterior, fit.noise_variance, fit.phase_noise_variance
    free_samples = fit.phase.shape[-1] - posterior.determination.sum(-1, keepdim=True)
    residual = fit.derotated - posterior.signal
    if variance is not None:
        step, freedom, occam_cost = dense_phase_step(posterior, residual, fit.phase, variance)
        change = (1j * step * posterior.signal).unsqueeze(1) @ posterior.signal_precision
        residual, free_samples = residual - noise * change.squeeze(1), free_samples - freedom / 2
        phase = fit.phase + step
        variance = learned_phase_noise(phase, freedom) if learn_phase_noise else variance
        fit = replace(fit, phase=phase, phase_noise_variance=variance, phase_occam_cost=occam_cost)
    noise = energy(residual).unsqueeze(-1) / free_samples.clamp_min(0.5)
    return replace(fit, noise_variance=noise.clamp_min(floor))
