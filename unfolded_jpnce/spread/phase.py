"""The phase step of the spread model."""

from torch import Tensor

from unfolded_jpnce._core.gain_posterior import Posterior
from unfolded_jpnce._core.numerics import add_diagonal, inverse_factor
from unfolded_jpnce._core.wiener import wiener_modes


def marginal_phase_step(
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
    gradient = (
        2 * variance * (signal.conj() * weighted_residual).imag @ basis.T
        - phase @ modes.T * precisions.sqrt()
    )
    step = (gradient.unsqueeze(1) @ root @ root.mT).squeeze(1) @ basis
    freedom = length - root.square().sum((1, 2)).unsqueeze(-1)
    return step, freedom, -root.diagonal(dim1=1, dim2=2).log().sum(-1)
