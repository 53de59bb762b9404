"""The linear Gaussian model that each iteration of a receiver solves, and its solution."""

from dataclasses import dataclass
from typing import Protocol

from torch import Tensor

from unfolded_jpnce._core.numerics import total_energy
from unfolded_jpnce.inference.linearisation import Derivatives
from unfolded_jpnce.receiver.beliefs import Gaussian


@dataclass(frozen=True)
class LinearChannel:
    """A channel model, linearised in T real parameters whose prior is a standard normal.

    Attributes:
        taps: The current estimate, without the phase noise ``(B, A, L, N)``.
        signal: What the taps make of the current symbols and the pilots ``(B, A, N)``.
        derivatives: What each parameter adds to the frames.
        offset: Where the parameters stand ``(B, T)``.
        prediction: The frame that the parameters give there ``(B, A, N)``.
    """

    taps: Tensor
    signal: Tensor
    derivatives: Derivatives
    offset: Tensor
    prediction: Tensor


@dataclass(frozen=True)
class GaussianModel:
    """``derotated = prediction + derivatives·δ + H(x − symbols) + j·signal·(φ − phase) + noise``.

    Attributes:
        derotated: The frames without ``phase``, ``(B, A, N)``.
        sites: The Gaussian prior of the symbols x.
        noise_variance: ``(B, 1)``.
        phase_noise_variance: ``(B, 1)``; ``None`` is an ideal oscillator.
    """

    derotated: Tensor
    channel: LinearChannel
    symbols: Tensor
    sites: Gaussian
    phase: Tensor
    noise_variance: Tensor
    phase_noise_variance: Tensor | None


@dataclass(frozen=True)
class Solution:
    """The posterior of a :class:`GaussianModel`.

    Attributes:
        step: The mean of δ ``(B, T)``.
        root: ``root rootᵀ`` is the covariance of δ ``(B, T, T)``.
        cavity: What the frame says of each symbol, without its site.
        phase: The mean of φ ``(B, N)``.
        residual: The mean of the noise ``(B, A, N)``.
        noise_freedom: How many of the frame's 2AN real values are left to the noise ``(B, 1)``.
        phase_freedom: How many of them the phase takes ``(B, 1)``.
        failed: Where a factorisation broke down ``(B,)``.
    """

    step: Tensor
    root: Tensor
    cavity: Gaussian
    phase: Tensor
    residual: Tensor
    noise_freedom: Tensor
    phase_freedom: Tensor
    failed: Tensor

    @property
    def noise_variance(self) -> Tensor:
        """The one that the residual shows ``(B, 1)``."""
        return 2 * total_energy(self.residual).unsqueeze(-1) / self.noise_freedom.clamp_min(1)


class Solver(Protocol):
    @property
    def shares_variance(self) -> bool:
        """Whether all sites of a frame must have one variance."""

    def __call__(self, model: GaussianModel) -> Solution: ...
