"""The linear Gaussian model that each round of a receiver solves, and its solution."""

from dataclasses import dataclass
from typing import Protocol

from torch import Tensor

from unfolded_jpnce.receiver.beliefs import Gaussian


@dataclass(frozen=True)
class LinearChannel:
    """A channel model, linearised in R real parameters whose prior is a standard normal.

    Attributes:
        taps: The current estimate, without the phase noise ``(B, L, N)``.
        signal: What the taps make of the current symbols and the pilots ``(B, N)``.
        jacobian: What each parameter adds to the frame ``(B, R, N)``.
        offset: Where the parameters stand ``(B, R)``.
        prediction: The frame that the parameters give there ``(B, N)``.
    """

    taps: Tensor
    signal: Tensor
    jacobian: Tensor
    offset: Tensor
    prediction: Tensor


@dataclass(frozen=True)
class GaussianModel:
    """``derotated = prediction + jacobian·δ + H(x − symbols) + j·signal·(φ − phase) + noise``.

    Attributes:
        derotated: The frames without ``phase``, ``(B, N)``.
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
        step: The mean of δ ``(B, R)``.
        root: ``root rootᵀ`` is the covariance of δ ``(B, R, R)``.
        cavity: What the frame says of each symbol, without its site.
        phase: The mean of φ ``(B, N)``.
        residual: The mean of the noise ``(B, N)``.
        noise_freedom: How many of the frame's 2N real values are left to the noise ``(B, 1)``.
        phase_freedom: How many of them the phase takes ``(B, 1)``.
        cost: The negative log evidence ``(B,)`` [nats], less ``N log 2π``. Not finite where
            a factorisation broke down.
    """

    step: Tensor
    root: Tensor
    cavity: Gaussian
    phase: Tensor
    residual: Tensor
    noise_freedom: Tensor
    phase_freedom: Tensor
    cost: Tensor


class Solver(Protocol):
    @property
    def shares_variance(self) -> bool:
        """Whether all sites of a frame must have one variance."""

    def __call__(self, model: GaussianModel) -> Solution: ...
