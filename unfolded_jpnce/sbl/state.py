"""The immutable state that the sparse Bayesian layers pass on. B frames, M atoms, unit scale."""

from dataclasses import dataclass

from torch import Tensor

from unfolded_jpnce._core.dictionary import Dictionary
from unfolded_jpnce._core.numerics import phasor


@dataclass(frozen=True)
class Posterior:
    """The Gaussian posterior of the gains. The M×M covariance Σ is never formed.

    Attributes:
        mean: μ ``(B, M)``.
        variance: The diagonal of Σ ``(B, M)``.
        determination: ``1 − Σ_mm/γ_m``, how far the data fix each gain ``(B, M)``.
        signal: Φμ, the received frame without phase noise or noise ``(B, N)``.
        signal_precision: The inverse covariance of the derotated frame ``(B, N, N)``.
        strong: The atoms with the largest prior variances ``(B, S)``.
        strong_root: R, with ``R Rᴴ`` their covariance ``(B, S, S)``.
        strong_filters: X, with ``R X`` their ``γ · atom · signal_precision`` ``(B, S, N)``.
        failed: Whether a factorisation broke down ``(B,)``.
        prior_variance: The γ that all this was computed from.
        noise_precision: The β that all this was computed from.
    """

    mean: Tensor
    variance: Tensor
    determination: Tensor
    signal: Tensor
    signal_precision: Tensor
    strong: Tensor
    strong_root: Tensor
    strong_filters: Tensor
    failed: Tensor
    prior_variance: Tensor
    noise_precision: Tensor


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
