"""The E-step: the posterior of the gains."""

from dataclasses import replace

from torch import nn

from unfolded_jpnce._core.gain_posterior import gain_posterior
from unfolded_jpnce._core.precision import at_full_precision
from unfolded_jpnce.sbl.state import SBLState


class PosteriorUpdate(nn.Module):
    """Equation (11): ``Σ = (βΨᴴΨ + Γ⁻¹)⁻¹`` and ``μ = βΣΨᴴr``, with ``Ψ = diag(exp(jφ))Φ``.

    The other steps read the posterior and leave it as it is, so each iteration ends with this one.
    """

    @at_full_precision
    def forward(self, state: SBLState) -> SBLState:
        posterior = gain_posterior(
            state.dictionary, state.derotated(), state.prior_variance, state.noise_precision
        )
        return replace(state, posterior=posterior)
