"""The E-step: the posterior of the gains."""

from dataclasses import replace

from torch import nn

from unfolded_jpnce._core.gain_posterior import gain_posterior
from unfolded_jpnce._core.precision import at_full_precision
from unfolded_jpnce.sbl.state import SBLState


class PosteriorUpdate(nn.Module):
    """Equation (11): ``Σ = (βΨᴴΨ + Γ⁻¹)⁻¹`` and ``μ = βΣΨᴴr``, with ``Ψ = diag(exp(jφ))Φ``.

    The other steps read the posterior and leave it as it is, so each iteration ends with this one.

    Args:
        keep_precision: Turn it off where no step reads the frame's N×N precision, as the grid step and that
            of σ² do. A step that reads it all the same has it worked out again.
    """

    def __init__(self, keep_precision: bool = True) -> None:
        super().__init__()
        self.keep_precision = keep_precision

    @at_full_precision
    def forward(self, state: SBLState) -> SBLState:
        posterior = gain_posterior(
            state.dictionary,
            state.derotated(),
            state.prior_variance,
            state.noise_precision,
            keep_precision=self.keep_precision,
        )
        return replace(state, posterior=posterior)
