"""Damped Gauss-Newton on a few paths: gains, Dopplers, delays and the full-rank phase together."""

from dataclasses import replace

import torch
from torch import Tensor

from unfolded_jpnce._core.batching import choose
from unfolded_jpnce._core.numerics import add_diagonal, total_energy
from unfolded_jpnce._core.scaling import noise_floor
from unfolded_jpnce.channel_models.specular.fit import GAIN_VARIANCE, Fit, fit_gains
from unfolded_jpnce.channel_models.specular.model import PathModel, Paths
from unfolded_jpnce.inference.linearisation import Linearisation
from unfolded_jpnce.inference.wiener import learned_phase_noise
from unfolded_jpnce.linalg.cholesky import inverse_factor, solve_positive

# Levenberg-Marquardt damping, for close pairs. An iteration has few steps, so it moves in large ones.
FIRST_DAMPING, DAMPING_RISE, DAMPING_FALL = 3e-3, 30, 8
# However many paths are fitted, this many samples count as left for the noise estimate.
FEWEST_FREE_SAMPLES = 4


def refine(
    model: PathModel, received: Tensor, fit: Fit, steps: int, learn_phase_noise: bool
) -> tuple[Fit, Tensor]:
    """Take ``steps`` steps, each followed by an update of the variances.

    Also returns how much the last step changed the fit ``(B,)`` [nats].
    """
    damping = last_change = torch.zeros_like(fit.paths.noise_variance)
    for _ in range(steps):
        before, linear = fit.paths, fit.linearised(model)
        stepped, system = _damped_step(model, fit, linear, damping)
        trial = fit_gains(model, received, stepped)
        gain = (fit.negative_log_posterior() - trial.negative_log_posterior()).unsqueeze(-1)
        fit = choose(gain[:, 0] > 0, trial, fit)
        raised = (DAMPING_RISE * damping).clamp_min(FIRST_DAMPING)
        damping = torch.where(gain > 0, damping / DAMPING_FALL, raised)

        phase_freedom = linear.phase_freedom()
        noise, free_samples = _noise_variance(model, fit, phase_freedom)
        paths = replace(fit.paths, noise_variance=noise)
        if learn_phase_noise:
            own_freedom = phase_freedom - linear.shared_freedom(inverse_factor(system)[0])
            paths = replace(paths, phase_noise_variance=learned_phase_noise(paths.phase, own_freedom))
        noise_change = free_samples / 4 * (noise / before.noise_variance).log().square()
        fit, last_change = replace(fit, paths=paths), gain.abs().nan_to_num(0.0) + noise_change
    return fit, last_change[:, 0]


def gain_prior(model: PathModel, paths: Paths) -> tuple[Tensor, Tensor]:
    """What the priors add to the diagonal of the normal equations, and take from their right side."""
    precision = model.prior_precision(torch.full_like(paths.delays, GAIN_VARIANCE))
    loading = paths.unknowns.repeated(precision * paths.noise_variance / 2)
    # Dopplers and delays have flat priors: their loading only keeps weak paths from leaping.
    return loading, loading * paths.gain_parameters(loading.shape[-1])


def _damped_step(model: PathModel, fit: Fit, linear: Linearisation, damping: Tensor) -> tuple[Paths, Tensor]:
    """The delays, Dopplers and phase after one step, and the matrix of its normal equations."""
    paths = fit.paths
    loading, prior_gradient = gain_prior(model, paths)
    places = slice(2 * paths.gains.shape[1:].numel(), loading.shape[-1])
    if fit.clutter_gains is not None:
        clutter = torch.cat((fit.clutter_gains.real, fit.clutter_gains.imag), -1).flatten(1)
        own = (paths.noise_variance / GAIN_VARIANCE).expand_as(clutter)
        loading, prior_gradient = torch.cat((loading, own), 1), torch.cat((prior_gradient, own * clutter), 1)
    loading = loading + 16 * torch.finfo(loading.dtype).eps * linear.curvature
    loading[:, places] += damping * linear.curvature[:, places]
    system = add_diagonal(linear.information, loading)
    step, failed = solve_positive(system, linear.gradient - prior_gradient)
    step = step.masked_fill(failed.unsqueeze(-1), 0)
    phase = paths.phase + linear.phase_step(step, 1 / (1 + damping))
    return replace(paths.moved(model, step[:, : places.stop]), phase=phase), system


def _noise_variance(model: PathModel, fit: Fit, phase_freedom: Tensor) -> tuple[Tensor, Tensor]:
    """The residual's energy over the samples that the fit leaves free, and their number; ``(B, 1)``."""
    num_antennas, samples = fit.residual.shape[1], fit.residual.shape[1] * model.num_samples
    fitted = model.parameters_per_path(num_antennas) * fit.paths.present.sum(-1, keepdim=True) + phase_freedom
    free_samples = samples - fitted.clamp_max(2 * (samples - FEWEST_FREE_SAMPLES)) / 2
    noise = total_energy(fit.residual).unsqueeze(-1) / free_samples
    return noise.clamp_min(noise_floor(fit.residual)), free_samples
