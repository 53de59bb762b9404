"""A channel model linearised in all its parameters at once, with the full-rank phase eliminated."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_jpnce._core.numerics import interleaved, overlap, power, real_matmul
from unfolded_jpnce.inference.unknowns import Unknowns, stacked_rows
from unfolded_jpnce.inference.wiener import WienerSystem, roughness


@dataclass(frozen=True)
class Derivatives:
    """What each unknown adds to the frames, in the unknowns' order. A complex one is a real and an imaginary.

    Attributes:
        atoms: Of the complex gains, which each antenna has for itself ``(B, R, N)``.
        slopes: Of the real parameters that all share ``(B, A, Q, N)``.
        responses: Of the complex symbols ``(B, A, S, N)``.
    """

    atoms: Tensor
    slopes: Tensor | None = None
    responses: Tensor | None = None

    @property
    def num_symbols(self) -> int:
        return 0 if self.responses is None else self.responses.shape[2]

    def blocks(self) -> list[Tensor]:
        """J as blocks of rows ``(B, A or 1, ·, N)``, one row for each real unknown that an antenna sees."""
        blocks = [self.atoms.unsqueeze(1), 1j * self.atoms.unsqueeze(1)]
        blocks += [] if self.slopes is None else [self.slopes]
        return blocks + ([] if self.responses is None else [self.responses, 1j * self.responses])


class Linearisation:
    """The normal equations of ``‖e − Jδ − j·m·δφ‖² + (φ + δφ)ᵀΛ(φ + δφ)/κ`` in δ alone.

    Args:
        derivatives: J.
        signal: m, the frame that the current parameters predict at each antenna ``(B, A, N)``.
        residual: e, the derotated frame less m.
        phase: φ.
        phase_to_noise: κ, twice the phase-noise variance over the noise variance ``(B, 1)``;
            ``None`` is an ideal oscillator.

    Attributes:
        unknowns: The order of the T parameters.
        information: ``(B, T, T)``, the Fisher information times half the noise variance.
        gradient: ``(B, T)``; ``information⁻¹ gradient`` is the Gauss-Newton step.
        curvature: ``(B, T)``, the diagonal of ``information`` were the phase known.
    """

    def __init__(
        self,
        derivatives: Derivatives,
        signal: Tensor,
        residual: Tensor,
        phase: Tensor,
        phase_to_noise: Tensor | None,
    ) -> None:
        self.unknowns = Unknowns(signal.shape[1], 2 * derivatives.atoms.shape[1])
        self._rows = rows = stacked_rows([*derivatives.blocks(), residual.unsqueeze(2)], signal.shape[1])
        flat = interleaved(rows)
        gram = self.unknowns.joined(flat @ flat.mT)
        self.curvature = gram.diagonal(dim1=1, dim2=2)[:, :-1]
        self.system = None
        self._phase = phase
        if phase_to_noise is not None:
            self._root = phase_to_noise.sqrt()
            self._weights = phase_to_noise * power(signal).sum(1)
            self.system = WienerSystem(self._weights)
            turned = signal * (1j * self._root.unsqueeze(1))
            coupling = self.unknowns.summed(overlap(turned.unsqueeze(2), rows))
            prior_gradient = pad(pad(phase, (1, 0)).diff(), (0, 1)).diff()
            coupling[:, -1] += prior_gradient / self._root.clamp_min(torch.finfo(phase.dtype).tiny)
            self._solved = self.system.solve(coupling)
            gram = gram.baddbmm(coupling, self._solved.mT, alpha=-1)
        self.information, self.gradient = gram[:, :-1, :-1], gram[:, -1, :-1]

    def change(self, step: Tensor) -> Tensor:
        """``Jδ`` ``(B, A, N)``."""
        return real_matmul(self.unknowns.by_antenna(step).unsqueeze(2), self._rows[:, :, :-1]).squeeze(2)

    def phase_step(self, step: Tensor, length: Tensor | float = 1.0) -> Tensor:
        """The δφ that goes with the step δ; ``length`` shortens its own share."""
        if self.system is None:
            return torch.zeros_like(self._phase)
        mix = torch.cat((-step, length * torch.ones_like(step[:, :1])), -1).unsqueeze(1)
        return self._root * (mix @ self._solved).squeeze(1)

    def phase_response(self, directions: Tensor) -> Tensor:
        """How the phase gives way ``(B, Q, N)`` to each change ``directions (B, Q, T)`` of δ."""
        assert self.system is not None
        return -self._root.unsqueeze(-1) * directions @ self._solved[:, :-1]

    def phase_freedom(self) -> Tensor:
        """The real degrees of freedom that the phase takes from the frame were δ known, ``(B, 1)``."""
        if self.system is None:
            return torch.zeros_like(self._phase[:, :1])
        return (self._weights * self.system.variances()).sum(-1, keepdim=True)

    def shared_freedom(self, root: Tensor) -> Tensor:
        """The part of :meth:`phase_freedom` that δ takes anyway; ``root rootᵀ = information⁻¹``."""
        if self.system is None:
            return torch.zeros_like(self._phase[:, :1])
        return roughness(self.phase_response(root.mT) / self._root.unsqueeze(-1)).sum(-1, keepdim=True)
