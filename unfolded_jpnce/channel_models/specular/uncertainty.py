"""The posterior error of a path channel: the Cramér-Rao bound at the truth, error bars at an estimate."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from unfolded_jpnce._jit.dispatch import torch_only
from unfolded_jpnce.channel_models.specular.model import PathModel
from unfolded_jpnce.inference.linear_step import LinearProblem, LinearStep
from unfolded_jpnce.inference.unknowns import Unknowns, stacked_rows
from unfolded_jpnce.linalg.doppler import doppler_phasors, doppler_ramp

# In machine epsilons of each parameter's curvature. It matters only when two paths coincide.
PATH_ROUNDING = 450
# An estimate of σ² falls short by about this many times the least that a frame can show.
_UNSEEN_PHASE_NOISE = 1.5


@dataclass(frozen=True)
class Uncertainty:
    """``E‖Ĥ − H‖²`` ``(B, A)`` and the standard deviations ``(B, A, K)`` of each path's parameters.

    ``occam_cost (B,)`` is the log of the prior volume over the posterior volume [nats].
    """

    expected_error: Tensor
    gain_std: Tensor
    doppler_std: Tensor
    delay_std: Tensor
    occam_cost: Tensor


# It runs once a call, which would not repay compiling the kernels in a second precision.
@torch_only()
def path_uncertainty(
    model: PathModel,
    gains: Tensor,
    delays: Tensor,
    dopplers: Tensor,
    gain_variance: Tensor,
    noise_variance: Tensor,
    phase_noise_variance: Tensor | None,
) -> Uncertainty:
    """Invert the Bayesian Fisher information, in float64, and carry it over to the taps.

    Gains are ``(B, A, K)``, and variances ``(B, 1)``. Slots of zero gain at every antenna are no paths.
    """
    dtype = delays.dtype
    model = replace(model, copies=model.copies.to(torch.complex128))
    gains, delays, dopplers = gains.to(torch.complex128), delays.double(), dopplers.double()
    present = (gains != 0).any(1)
    atoms = model.atoms(delays, dopplers, present)
    signal = gains @ atoms
    noise_variance = noise_variance.double().clamp_min(1e-200)
    unknowns, half_noise = Unknowns(gains.shape[1], 2 * gains.shape[2]), noise_variance / 2
    prior = unknowns.repeated(model.prior_precision(gain_variance.double().expand_as(delays)))
    found = LinearProblem(
        model.derivatives(atoms, gains, delays, dopplers, pivot=0),
        signal,
        torch.zeros_like(signal),
        torch.zeros_like(signal.real[:, 0]),
        None if phase_noise_variance is None else phase_noise_variance / half_noise,
        prior * half_noise,
        torch.zeros_like(prior),
        PATH_ROUNDING,
    ).solved()

    bases = _tap_derivatives(model, gains, delays, dopplers, present)
    error = channel_error(found, half_noise, *bases, gains, phase_noise_variance)

    blocks = unknowns.by_antenna(found.variances * half_noise).unflatten(2, (-1, gains.shape[-1]))
    variances, known = (blocks * present[:, None, None]).unbind(2), torch.zeros_like(gains.real)
    return Uncertainty(
        expected_error=error.to(dtype),
        gain_std=(variances[0] + variances[1]).sqrt().to(dtype),
        doppler_std=(variances[2] if model.has_doppler else known).sqrt().to(dtype),
        delay_std=(variances[-1] if model.pulse.is_continuous else known).sqrt().to(dtype),
        occam_cost=-(found.root.diagonal(dim1=1, dim2=2) * (prior * half_noise).sqrt())
        .log()
        .sum(-1)
        .to(dtype),
    )


def unseen_doppler_variance(noise_variance: Tensor, num_antennas: int = 1) -> Tensor:
    """What to add where σ² was estimated from unit-norm frames with this ``noise_variance``.

    It cannot be told from 0 below ``2π²·noise/(A·N)``, where the first Wiener mode that is no Doppler stands
    as high as the noise. The slope of such a walk has the variance ``1.2σ²/N``, and moves every Doppler.
    """
    return 0.6 * _UNSEEN_PHASE_NOISE * noise_variance / num_antennas


def _tap_derivatives(
    model: PathModel, gains: Tensor, delays: Tensor, dopplers: Tensor, present: Tensor
) -> tuple[Tensor, Tensor]:
    """Each parameter changes the taps by a function of the lag times one of time."""
    phasors = doppler_phasors(dopplers, model.length).unsqueeze(1) * present[:, None, :, None]
    waves, weights = phasors * gains.unsqueeze(-1), model.pulse.weights(delays, model.length)
    delay_basis, doppler_basis = [weights], [phasors]
    if model.has_doppler:
        delay_basis.append(weights)
        doppler_basis.append(waves * (1j * doppler_ramp(model.length, waves)))
    if model.pulse.is_continuous:
        delay_basis.append(model.pulse.slopes(delays, model.length))
        doppler_basis.append(waves)
    return torch.cat(delay_basis, 1), stacked_rows(doppler_basis, gains.shape[1])


def channel_error(
    found: LinearStep,
    half_noise: Tensor,
    delay_basis: Tensor,
    doppler_basis: Tensor,
    gains: Tensor,
    phase_noise_variance: Tensor | None,
) -> Tensor:
    """``E‖Ĥ − H‖²`` ``(B, A)`` of the taps and their phase, whose errors partly cancel.

    Each unknown that an antenna sees changes its taps by one of ``delay_basis (B, R, L)`` times one of
    ``doppler_basis (B, A or 1, R, N)``. The first K are the complex ``gains (B, A, K)``, whose sum the taps
    are, and the others are real. ``half_noise (B, 1)`` scales the covariance of ``found``.
    """
    count, root = gains.shape[-1], found.problem.unknowns.by_antenna(found.root)
    real, imaginary, others = root.split((count, count, root.shape[2] - 2 * count), 2)
    factor = torch.cat((torch.complex(real, imaginary), others), 2)
    in_delay = (delay_basis @ delay_basis.mT).unsqueeze(1)
    error = (in_delay * ((doppler_basis @ doppler_basis.mH) * (factor @ factor.mH)).real).sum((2, 3))
    if phase_noise_variance is None:
        return half_noise * error
    variances, response = found.phase_posterior()
    phase_variance = phase_noise_variance * variances + half_noise * response.square().sum(1)
    # Each unknown's change, matched with the taps at every sample.
    projected = (in_delay[..., :count] * gains.unsqueeze(2)) @ doppler_basis[:, :, :count]
    matches = projected.conj_physical_().mul_(doppler_basis)
    turns = torch.cat((matches[:, :, :count].imag, matches[:, :, :count].real, matches[:, :, count:].imag), 2)
    cross = ((turns @ response.mT.unsqueeze(1)) * root).sum((2, 3))
    tap_power = (gains.unsqueeze(2) @ matches[:, :, :count]).real.squeeze(2)
    return half_noise * (error + 2 * cross) + (tap_power * phase_variance.unsqueeze(1)).sum(-1)
