"""The model for channels that are not a few paths: a Gaussian spread over delay and Doppler.

Atoms lie on a fine fixed grid with the prior variance ``profile[delay] · spectrum[doppler]``. Both
factors are learned from the frame itself by maximising the evidence, so no profile is assumed.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from unfolded_jpnce._core.dictionary import Dictionary
from unfolded_jpnce._core.numerics import add_diagonal, energy, inverse_factor, phasor, power, real_matmul
from unfolded_jpnce._core.wiener import WienerSystem, roughness, wiener_modes
from unfolded_jpnce.link.pulse import Pulse
from unfolded_jpnce.paths.fit import Paths, learned_phase_noise, noise_floor
from unfolded_jpnce.paths.linearisation import PathModel
from unfolded_jpnce.paths.uncertainty import Uncertainty
from unfolded_jpnce.sbl.posterior import gain_posterior
from unfolded_jpnce.sbl.state import Posterior

_GRID_STEP = 0.25
_FEWEST_STEPS = 6
_ITERATIONS = 18
# Neighbouring cells pool their statistics over this many grid steps: one frame has few to spare.
_POOLING = 0.7
_PSEUDO_COUNT = 1e-2
_FIRST_DECAY, _FIRST_NOISE = 3.0, 1e-3
# What fitting the profile and the spectrum to the frame adds to its evidence [nats].
_FITTING_COST = 13.0


@dataclass(frozen=True)
class SpreadFit:
    """The grid's atoms as paths, their errors, and the negative log evidence ``(B,)`` [nats]."""

    paths: Paths
    uncertainty: Uncertainty
    cost: Tensor


def grid_shape(pulse: Pulse, max_delay: float, max_doppler: float) -> tuple[int, int]:
    """The numbers of delays and of Dopplers."""
    delay_steps = int(max_delay)
    if pulse.is_continuous and max_delay > 0:
        delay_steps = max(_FEWEST_STEPS, math.ceil(max_delay / _GRID_STEP))
    doppler_steps = max(_FEWEST_STEPS, 2 * math.ceil(max_doppler / _GRID_STEP)) if max_doppler else 0
    return delay_steps + 1, doppler_steps + 1


def fit_spread(
    model: PathModel, received: Tensor, phase_noise_variance: Tensor | None, learn_phase_noise: bool
) -> SpreadFit:
    """Fit unit-norm frames, in float64. A σ² ``(B, 1)`` that is to be learned is a first guess."""
    (count, length), floor = received.shape, noise_floor(received)
    model, received = replace(model, copies=model.copies.to(torch.complex128)), received.to(torch.complex128)
    num_delays, num_dopplers = grid_shape(model.pulse, model.max_delay, model.max_doppler)
    delays = torch.linspace(0, model.max_delay, num_delays, dtype=torch.float64, device=received.device)
    dopplers = torch.linspace(-1, 1, num_dopplers, dtype=torch.float64, device=received.device)
    dictionary = Dictionary.on_grid(model.delayed(delays), delays, dopplers * model.max_doppler, count)
    profile = (-_FIRST_DECAY * delays / max(model.max_delay, 1)).softmax(0).expand(count, -1)
    spectrum = torch.full_like(dictionary.dopplers[:, 0], 1 / num_dopplers)
    phase = torch.zeros_like(received.real)
    noise = phase.new_full((count, 1), _FIRST_NOISE / length)
    variance = None if phase_noise_variance is None else phase_noise_variance.double()
    phase_cost = phase[:, 0]

    for iteration in range(_ITERATIONS + 1):
        prior = (profile.unsqueeze(-1) * spectrum.unsqueeze(1)).flatten(1) + 1e-20
        derotated = received * phasor(-phase)
        posterior = gain_posterior(dictionary, derotated, prior, 1 / noise)
        if iteration == _ITERATIONS:
            break
        profile, spectrum = _reweighted(profile, spectrum, posterior)
        spare = length - posterior.determination.sum(-1, keepdim=True)
        residual = derotated - posterior.signal
        if variance is not None:
            step, freedom, phase_cost = _marginal_phase_step(posterior, residual / noise, phase, variance)
            change = (1j * step * posterior.signal).unsqueeze(1) @ posterior.signal_precision
            phase, residual, spare = (phase + step, residual - noise * change.squeeze(1), spare - freedom / 2)
            if learn_phase_noise:
                variance = learned_phase_noise(phase, freedom)
        noise = (energy(residual).unsqueeze(-1) / spare.clamp_min(0.5)).clamp_min(floor)

    factor, _ = torch.linalg.cholesky_ex(dictionary.covariance(prior, noise).mT)
    cost = 2 * factor.diagonal(dim1=1, dim2=2).real.log().sum(-1) + _FITTING_COST
    cost = cost + (derotated.conj() * (derotated - posterior.signal)).real.sum(-1) / noise[:, 0]
    pulses = model.pulse.weights(delays, length)
    error = _expected_error(dictionary, pulses, prior, factor)
    if variance is not None:
        cost = cost + roughness(phase) / (2 * variance[:, 0]) + phase_cost
        track = WienerSystem(2 * variance / noise * power(posterior.signal))
        waves = (posterior.mean.view(count, num_delays, -1, 1) * dictionary.phasors).sum(2)
        error = error + (power(real_matmul(pulses.T, waves)).sum(1) * variance * track.variances()).sum(-1)

    paths = Paths(
        gains=posterior.mean,
        delays=dictionary.atom_delays(),
        dopplers=dictionary.dopplers.flatten(1),
        present=torch.ones_like(prior, dtype=torch.bool),
        phase=phase,
        noise_variance=noise,
        phase_noise_variance=variance,
    )
    fixed = torch.zeros_like(prior)
    uncertainty = Uncertainty(error, posterior.variance.sqrt(), fixed, fixed, torch.zeros_like(cost))
    return SpreadFit(paths, uncertainty, cost.masked_fill(posterior.failed, math.inf))


def _reweighted(profile: Tensor, spectrum: Tensor, posterior: Posterior) -> tuple[Tensor, Tensor]:
    """MacKay's fixed-point step: the power that a row or column shows over what its prior expects."""
    shape = (*profile.shape, spectrum.shape[-1])
    shown = (power(posterior.mean) / posterior.prior_variance).view(shape)
    expected = posterior.determination.view(shape)
    overall = (shown.sum((1, 2)) / expected.sum((1, 2)).clamp_min(1e-30)).unsqueeze(-1).clamp_min(1e-3)

    def factor(axis: int) -> Tensor:
        steps = torch.arange(shape[3 - axis], dtype=shown.dtype, device=shown.device)
        pool = (-((steps - steps.unsqueeze(-1)) / _POOLING).square() / 2).exp()
        return (shown.sum(axis) @ pool + _PSEUDO_COUNT * overall) / (
            expected.sum(axis) @ pool + _PSEUDO_COUNT
        )

    return profile * factor(2), spectrum * factor(1) / overall


def _marginal_phase_step(
    posterior: Posterior, weighted_residual: Tensor, phase: Tensor, variance: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """A Gauss-Newton step with the gains integrated out, its degrees of freedom and its log volume.

    A spread can mimic slow phase noise, so a step that held the gains would barely move.
    """
    signal, length = posterior.signal, phase.shape[-1]
    modes, precisions = wiener_modes(length, length, phase)
    basis = modes * precisions.rsqrt().unsqueeze(-1)
    curvature = 2 * (signal.unsqueeze(-1) * posterior.signal_precision * signal.conj().unsqueeze(1)).real
    root, _ = inverse_factor(add_diagonal(variance.unsqueeze(-1) * (basis @ curvature @ basis.T), 1.0))
    pull = (
        2 * variance * (signal.conj() * weighted_residual).imag @ basis.T
        - phase @ modes.T * precisions.sqrt()
    )
    step = (pull.unsqueeze(1) @ root @ root.mT).squeeze(1) @ basis
    freedom = length - root.square().sum((1, 2)).unsqueeze(-1)
    return step, freedom, -root.diagonal(dim1=1, dim2=2).log().sum(-1)


def _expected_error(dictionary: Dictionary, pulses: Tensor, prior: Tensor, factor: Tensor) -> Tensor:
    """The prior energy of the taps, less the part that the frame reveals."""
    count, num_delays, num_dopplers, length = dictionary.phasors.shape
    weighted = dictionary.atoms() * prior.unsqueeze(-1)
    revealed = torch.linalg.solve_triangular(factor.mT, weighted, upper=True, left=False)
    revealed = real_matmul(pulses.T, revealed.reshape(count, num_delays, -1)).unflatten(
        -1, (num_dopplers, -1)
    )
    phasors = dictionary.phasors[0, 0]
    known = (revealed.conj() * ((phasors @ phasors.mH) @ revealed)).real.sum((1, 2, 3))
    total = length * (prior.view(count, num_delays, -1).sum(-1) * pulses.square().sum(-1)).sum(-1)
    return (total - known).clamp_min(0)
