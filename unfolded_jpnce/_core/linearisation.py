"""A channel model linearised in all its parameters at once, with the full-rank phase eliminated."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_jpnce._core.antennas import Unknowns, stacked_rows
from unfolded_jpnce._core.numerics import add_diagonal, interleaved, inverse_factor, power, real_matmul
from unfolded_jpnce._core.wiener import WienerSystem, roughness

# In machine epsilons of each unknown's curvature: what rounding may take from it.
_ROUNDING = 32


class Linearisation:
    """The normal equations of ``‖e − Jδ − j·m·δφ‖² + (φ + δφ)ᵀΛ(φ + δφ)/κ`` in δ alone.

    Args:
        jacobian: J as blocks of rows ``(B, A or 1, R_i, N)``, one row for each real parameter.
        signal: m, the frame that the current parameters predict at each antenna ``(B, A, N)``.
        residual: e, the derotated frame less m.
        phase: φ.
        phase_to_noise: κ, twice the phase-noise variance over the noise variance ``(B, 1)``;
            ``None`` is an ideal oscillator.
        num_own: The first rows, whose parameters each antenna has for itself. All share the rest, and φ.

    Attributes:
        unknowns: The order of the T parameters.
        information: ``(B, T, T)``, the Fisher information times half the noise variance.
        gradient: ``(B, T)``; ``information⁻¹ gradient`` is the Gauss-Newton step.
        curvature: ``(B, T)``, the diagonal of ``information`` were the phase known.
    """

    def __init__(
        self,
        jacobian: list[Tensor],
        signal: Tensor,
        residual: Tensor,
        phase: Tensor,
        phase_to_noise: Tensor | None,
        num_own: int = 0,
    ) -> None:
        self.unknowns = Unknowns(signal.shape[1], num_own)
        self._rows = rows = stacked_rows([*jacobian, residual.unsqueeze(2)], signal.shape[1])
        flat = interleaved(rows)
        gram = self.unknowns.joined(flat @ flat.mT)
        self.curvature = gram.diagonal(dim1=1, dim2=2)[:, :-1]
        self.system = None
        self._phase = phase
        if phase_to_noise is not None:
            self._root = phase_to_noise.sqrt()
            self._weights = phase_to_noise * power(signal).sum(1)
            self.system = WienerSystem(self._weights)
            turned = (signal.conj() * self._root.unsqueeze(1)).resolve_conj().unsqueeze(2)
            coupling = self.unknowns.summed((rows * turned).imag)
            prior_gradient = pad(pad(phase, (1, 0)).diff(), (0, 1)).diff()
            coupling[:, -1] += prior_gradient / self._root.clamp_min(torch.finfo(phase.dtype).tiny)
            self._whitened = self.system.whiten(coupling)
            gram = gram.baddbmm(self._whitened, self._whitened.mT, alpha=-1)
        self.information, self.gradient = gram[:, :-1, :-1], gram[:, -1, :-1]

    @classmethod
    def of_one_antenna(
        cls,
        jacobian: list[Tensor],
        signal: Tensor,
        residual: Tensor,
        phase: Tensor,
        phase_to_noise: Tensor | None,
    ) -> "Linearisation":
        """From tensors without the antenna axis."""
        blocks = [block.unsqueeze(1) for block in jacobian]
        return cls(blocks, signal.unsqueeze(1), residual.unsqueeze(1), phase, phase_to_noise)

    def solve(self, loading: Tensor, offset: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The step under the prior ``Σ loading·(offset + δ)²``, a root of its covariance, and failures."""
        rounding = _ROUNDING * torch.finfo(loading.dtype).eps * self.curvature
        root, failed = inverse_factor(add_diagonal(self.information.clone(), loading + rounding))
        root = root.masked_fill(failed[:, None, None], 0)
        return ((self.gradient - loading * offset).unsqueeze(1) @ root @ root.mT).squeeze(1), root, failed

    def change(self, step: Tensor) -> Tensor:
        """``Jδ`` ``(B, A, N)``."""
        return real_matmul(self.unknowns.by_antenna(step).unsqueeze(2), self._rows[:, :, :-1]).squeeze(2)

    def phase_step(self, step: Tensor, length: Tensor | float = 1.0) -> Tensor:
        """The δφ that goes with the step δ; ``length`` shortens its own share."""
        if self.system is None:
            return torch.zeros_like(self._phase)
        mix = torch.cat((-step, length * torch.ones_like(step[:, :1])), -1).unsqueeze(1)
        return self._root * self.system.complete(mix @ self._whitened).squeeze(1)

    def phase_response(self, directions: Tensor) -> Tensor:
        """How the phase gives way ``(B, Q, N)`` to each change ``directions (B, Q, T)`` of δ."""
        if self.system is None:
            return directions.new_zeros(*directions.shape[:2], self._phase.shape[-1])
        return -self._root.unsqueeze(-1) * self.system.complete(directions @ self._whitened[:, :-1])

    def phase_freedom(self) -> Tensor:
        """The real degrees of freedom that the phase takes from the frame were δ known, ``(B, 1)``."""
        if self.system is None:
            return torch.zeros_like(self._phase[:, :1])
        return (self._weights * self.system.variances()).sum(-1, keepdim=True)

    def shared_freedom(self, root: Tensor) -> Tensor:
        """The part of :meth:`phase_freedom` that δ takes anyway; ``root rootᵀ = information⁻¹``."""
        return roughness(self.phase_response(root.mT) / self._root.unsqueeze(-1)).sum(-1, keepdim=True)

    def own_freedom(self, root: Tensor) -> Tensor:
        """:meth:`phase_freedom` less :meth:`shared_freedom`."""
        freedom = self.phase_freedom()
        # The share changes slowly, and its gradient would cost as much as the rest of a step.
        with torch.no_grad():
            share = (1 - self.shared_freedom(root) / (freedom + 1e-30)).clamp(1e-2, 1)
        return freedom * share
