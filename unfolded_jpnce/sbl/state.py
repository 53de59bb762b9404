"""The immutable state that the sparse Bayesian layers pass on. B frames, M atoms, unit scale."""

from dataclasses import dataclass

from torch import Tensor

from unfolded_jpnce._core.dictionary import Dictionary
from unfolded_jpnce._core.gain_posterior import Posterior
from unfolded_jpnce._core.numerics import phasor


@dataclass(frozen=True)
class SBLState:
    """Everything that one iteration reads and writes.

    Attributes:
        received: r ``(B, N)``.
        phase_noise_variance: σ² ``(B or 1, 1)`` [rad²].
        dictionary: Φ on the current grid.
        prior_variance: γ ``(B, M)``.
        noise_precision: β ``(B, 1)``.
        phase: φ ``(B, N)`` [rad].
        posterior: The latest posterior.
    """

    received: Tensor
    phase_noise_variance: Tensor
    dictionary: Dictionary
    prior_variance: Tensor
    noise_precision: Tensor
    phase: Tensor
    posterior: Posterior

    def derotated(self) -> Tensor:
        return self.received * phasor(-self.phase)

    def residual(self) -> Tensor:
        return self.derotated() - self.posterior.signal
