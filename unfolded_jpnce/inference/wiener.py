"""The Wiener phase prior: its eigenvectors, and its O(N) full-rank posterior."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_jpnce._core.constants import constant
from unfolded_jpnce._jit.dispatch import accelerated, run_kernel

# A learned σ² stays in here [rad²]. From 0 it could not grow back, and above 0.05 the phase turns
# so fast that it could pass noise off as any signal.
PHASE_NOISE_RANGE = (1e-10, 0.05)
# An estimator's learned σ² starts from this drift over one frame [rad²], about the paper's oscillator's.
FIRST_DRIFT = 0.1


@constant
def wiener_modes(length: int, rank: int, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor]:
    """The ``rank`` strongest modes ``(rank, N)`` of a unit random walk, and their precisions."""
    order = torch.arange(1, rank + 1, dtype=torch.float64, device=device)
    angle = (2 * order - 1) * (math.pi / (2 * length + 1))
    samples = torch.arange(1, length + 1, device=device)
    modes = (angle.unsqueeze(-1) * samples).sin() * (2 / math.sqrt(2 * length + 1))
    return modes.to(dtype), (2 * (angle / 2).sin()).square().to(dtype)


def roughness(phase: Tensor) -> Tensor:
    """``Σ(φ[n] − φ[n − 1])²`` with ``φ[−1] = 0``, which is ``φᵀΛφ``."""
    return pad(phase, (1, 0)).diff().square().sum(-1)


def learned_phase_noise(phase: Tensor, freedom: Tensor) -> Tensor:
    """MacKay's update of σ²: the roughness of the track over the degrees of freedom that it took."""
    variance = roughness(phase).unsqueeze(-1) / freedom.clamp_min(1e-12)
    return variance.clamp(*PHASE_NOISE_RANGE)


def _solve_by_kernel(weights: Tensor, vector: Tensor) -> Tensor:
    solution = vector.clone(memory_format=torch.contiguous_format)
    run_kernel(__name__, "solve", len(vector), weights.expand_as(vector), solution)
    return solution


@accelerated(_solve_by_kernel)
def solve_wiener(weights: Tensor, vector: Tensor) -> Tensor:
    """``vector T⁻¹`` for the :class:`WienerSystem` of ``weights``; both are ``(B, N)``."""
    return WienerSystem(weights).solve(vector.unsqueeze(1)).squeeze(1)


class WienerSystem:
    """The tridiagonal ``T = Λ + diag(weights)``, Λ being the precision of a unit random walk.

    Cyclic reduction removes every other sample at each of log₂N levels. T is kept as links
    between neighbours plus an anchor to zero, which only ever add up: nothing cancels, however
    small the weights. Inside, samples come first and frames last, so every slice is contiguous.
    """

    def __init__(self, weights: Tensor) -> None:
        self.length = weights.shape[-1]
        # Extra samples of the walk that nothing observes change no result.
        self._padding = 2 ** math.ceil(math.log2(self.length)) - self.length
        anchor = self._inward(weights.unsqueeze(1))
        link = torch.ones_like(anchor)
        self._levels: list[tuple[Tensor, Tensor, Tensor]] = []
        while len(anchor) > 1:
            to_left, to_right = link[0::2], link[1::2]
            pivot = anchor[0::2] + to_left + to_right
            left, right = to_left / pivot, to_right / pivot
            self._levels.append((left, right, pivot))
            anchor, link = _pass_on(anchor, left, right), left * to_right
        self._last_pivot = anchor + link

    def log_determinant(self) -> Tensor:
        return torch.cat([*(pivot for _, _, pivot in self._levels), self._last_pivot]).log().sum((0, 1))

    def solve(self, rows: Tensor) -> Tensor:
        """``rows T⁻¹`` for ``rows (B, R, N)``."""
        values, removed = self._inward(rows), []
        for left, right, pivot in self._levels:
            removed.append(values[0::2] / pivot)
            values = _pass_on(values, left, right)
        values = values / self._last_pivot
        for (left, right, _), own in zip(reversed(self._levels), reversed(removed), strict=True):
            values = _weave(own.addcmul(right, values).addcmul(left, _previous(values)), values)
        return _outward(values[: self.length])

    def variances(self) -> Tensor:
        """The diagonal of ``T⁻¹``, shape ``(B, N)``."""
        variance = self._last_pivot.reciprocal()
        with_previous = torch.zeros_like(variance)
        for left, right, pivot in reversed(self._levels):
            with_left = (left * _previous(variance)).addcmul(right, with_previous)
            with_right = (left * with_previous).addcmul(right, variance)
            removed = pivot.reciprocal().addcmul(left, with_left).addcmul(right, with_right)
            variance, with_previous = _weave(removed, variance), _weave(with_left, with_right)
        return _outward(variance[: self.length]).squeeze(1)

    def _inward(self, rows: Tensor) -> Tensor:
        return _outward(pad(rows, (0, self._padding)) if self._padding else rows)


def _outward(values: Tensor) -> Tensor:
    return values.permute(2, 1, 0).contiguous()


def _pass_on(values: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """Share the removed samples' values out to the neighbours that stay."""
    kept = values[1::2].addcmul(right, values[0::2])
    kept[:-1] += left[1:] * values[2::2]
    return kept


def _previous(values: Tensor) -> Tensor:
    return pad(values, (0, 0, 0, 0, 1, -1))


def _weave(even: Tensor, odd: Tensor) -> Tensor:
    return torch.stack((even, odd), 1).flatten(0, 1)
