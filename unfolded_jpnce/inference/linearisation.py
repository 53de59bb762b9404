"""A channel model linearised in all its parameters at once, with the full-rank phase eliminated."""

from dataclasses import dataclass
from typing import Protocol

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


class PhaseSystem(Protocol):
    """``T = Λ + κ Re(GᴴG)``, where the frames change by ``G δφ``, and Λ is the precision of a unit walk.

    Attributes:
        root: √κ, for κ twice the phase-noise variance over the noise variance ``(B, 1)``.
    """

    root: Tensor

    def coupling(self, rows: Tensor) -> Tensor:
        """``√κ Re(Gᴴ rows)`` for ``rows (B, A, R, N)``."""

    def solve(self, rows: Tensor) -> Tensor:
        """``rows T⁻¹`` for ``rows (B, R, N)``."""

    def log_determinant(self) -> Tensor: ...

    def freedom(self) -> Tensor:
        """``tr(I − T⁻¹Λ)`` ``(B, 1)``."""


class CommonPhase(WienerSystem):
    """A phase that turns all of the ``signal`` m ``(B, A, N)`` alike, so that ``G = j·diag(m)``."""

    def __init__(self, signal: Tensor, phase_to_noise: Tensor) -> None:
        self._signal, self._weights = signal, phase_to_noise * power(signal).sum(1)
        self.root = phase_to_noise.sqrt()
        super().__init__(self._weights)

    def coupling(self, rows: Tensor) -> Tensor:
        return overlap((self._signal * (1j * self.root.unsqueeze(1))).unsqueeze(2), rows)

    def freedom(self) -> Tensor:
        return (self._weights * self.variances()).sum(-1, keepdim=True)


class Linearisation:
    """The normal equations of ``‖e − Jδ − G δφ‖² + (φ + δφ)ᵀΛ(φ + δφ)/κ`` in δ alone.

    Args:
        derivatives: J.
        residual: e, the derotated frame less what the current parameters predict ``(B, A, N)``.
        phase: φ.
        system: G and κ; ``None`` is an ideal oscillator.

    Attributes:
        unknowns: The order of the T parameters.
        information: ``(B, T, T)``, the Fisher information times half the noise variance.
        gradient: ``(B, T)``; ``information⁻¹ gradient`` is the Gauss-Newton step.
        curvature: ``(B, T)``, the diagonal of ``information`` were the phase known.
    """

    def __init__(
        self, derivatives: Derivatives, residual: Tensor, phase: Tensor, system: PhaseSystem | None
    ) -> None:
        self.unknowns = Unknowns(residual.shape[1], 2 * derivatives.atoms.shape[1])
        self._rows = rows = stacked_rows([*derivatives.blocks(), residual.unsqueeze(2)], residual.shape[1])
        flat = interleaved(rows)
        gram = self.unknowns.joined(flat @ flat.mT)
        self.curvature = gram.diagonal(dim1=1, dim2=2)[:, :-1]
        self.system, self._phase = system, phase
        if system is not None:
            self._root, coupling = system.root, self.unknowns.summed(system.coupling(rows))
            prior_gradient = pad(pad(phase, (1, 0)).diff(), (0, 1)).diff()
            coupling[:, -1] += prior_gradient / self._root.clamp_min(torch.finfo(phase.dtype).tiny)
            self._solved = system.solve(coupling)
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
        return torch.zeros_like(self._phase[:, :1]) if self.system is None else self.system.freedom()

    def shared_freedom(self, root: Tensor) -> Tensor:
        """The part of :meth:`phase_freedom` that δ takes anyway; ``root rootᵀ = information⁻¹``."""
        if self.system is None:
            return torch.zeros_like(self._phase[:, :1])
        return roughness(self.phase_response(root.mT) / self._root.unsqueeze(-1)).sum(-1, keepdim=True)
