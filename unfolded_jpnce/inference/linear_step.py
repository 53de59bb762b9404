"""The Gaussian posterior of a linearised channel and its phase, by torch or by a kernel."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_jpnce._core.numerics import add_diagonal
from unfolded_jpnce._jit.dispatch import accelerated, run_kernel
from unfolded_jpnce.inference.linearisation import CommonPhase, Derivatives, Linearisation
from unfolded_jpnce.inference.unknowns import Unknowns
from unfolded_jpnce.linalg.cholesky import inverse_factor

# In machine epsilons of each parameter's curvature: what rounding may take from it.
PARAMETER_ROUNDING = 32


@dataclass(frozen=True)
class LinearProblem:
    """The cost of a :class:`Linearisation`, plus the prior ``Σ loading·(offset + δ)²``; both are ``(B, T)``.

    Attributes:
        num_kept: If only this many first rows of the root are wanted, and not the phase's posterior.
    """

    derivatives: Derivatives
    signal: Tensor
    residual: Tensor
    phase: Tensor
    phase_to_noise: Tensor | None
    loading: Tensor
    offset: Tensor
    rounding: float = PARAMETER_ROUNDING
    num_kept: int | None = None

    @property
    def unknowns(self) -> Unknowns:
        return Unknowns(self.signal.shape[1], 2 * self.derivatives.atoms.shape[1])

    @property
    def num_parameters(self) -> int:
        """The unknowns before the symbols. A load against rounding would blunt the symbols' cavities."""
        return self.loading.shape[-1] - 2 * self.derivatives.num_symbols

    @accelerated(lambda problem: _StepByKernel(problem))
    def solved(self) -> "LinearStep":
        return LinearStep(self)


class LinearStep:
    """The problem's minimum. Variances are in units of half the noise variance.

    Attributes:
        step: δ ``(B, T)``.
        root: Upper-triangular, with ``root rootᵀ`` the covariance of δ ``(B, T, T)``.
        failed: Where the factorisation broke down ``(B,)``; there ``step`` and ``root`` are zero.
    """

    def __init__(self, problem: LinearProblem) -> None:
        self.problem, loading = problem, problem.loading
        ratio = problem.phase_to_noise
        self._system = None if ratio is None else CommonPhase(problem.signal, ratio)
        self._linear = linear = Linearisation(
            problem.derivatives, problem.residual, problem.phase, self._system
        )
        rounding = (
            problem.rounding * torch.finfo(loading.dtype).eps * linear.curvature[:, : problem.num_parameters]
        )
        system = add_diagonal(
            linear.information.clone(), loading + pad(rounding, (0, 2 * problem.derivatives.num_symbols))
        )
        root, self.failed = inverse_factor(system)
        self.root = root = root.masked_fill(self.failed[:, None, None], 0)
        self.step = ((linear.gradient - loading * problem.offset).unsqueeze(1) @ root @ root.mT).squeeze(1)

    @cached_property
    def variances(self) -> Tensor:
        """Of δ ``(B, T)``."""
        return self.root.square().sum(-1)

    @cached_property
    def phase_step(self) -> Tensor:
        """δφ ``(B, N)``."""
        return self._linear.phase_step(self.step)

    @cached_property
    def residual(self) -> Tensor:
        """What both steps leave ``(B, A, N)``."""
        turn = 1j * self.problem.signal * self.phase_step.unsqueeze(1)
        return self.problem.residual - self._linear.change(self.step) - turn

    @cached_property
    def phase_freedom(self) -> Tensor:
        """The real degrees of freedom that the phase takes from the frame were δ known, ``(B, 1)``."""
        return self._linear.phase_freedom()

    @cached_property
    def shared_freedom(self) -> Tensor:
        """The part of :attr:`phase_freedom` that δ takes anyway."""
        return self._linear.shared_freedom(self.root)

    @cached_property
    def log_determinant(self) -> Tensor:
        """Of the information on δ and on the phase together, over the phase's prior ``(B,)``."""
        own, system = -2 * self.root.diagonal(dim1=1, dim2=2).log().sum(-1), self._linear.system
        return own if system is None else own + system.log_determinant()

    def own_freedom(self) -> Tensor:
        """:attr:`phase_freedom` less :attr:`shared_freedom`."""
        # The share changes slowly, and its gradient would cost as much as the rest of a step.
        with torch.no_grad():
            shared = self.shared_freedom
        return own_freedom(self.phase_freedom, shared)

    def phase_posterior(self) -> tuple[Tensor, Tensor]:
        """The phase's variance over σ² were δ known ``(B, N)``, and its response to the root's columns."""
        assert self._system is not None
        return self._system.variances(), self._linear.phase_response(self.root.mT)


def own_freedom(freedom: Tensor, shared: Tensor) -> Tensor:
    return freedom * (1 - shared / (freedom.detach() + 1e-30)).clamp(1e-2, 1)


class _StepByKernel(LinearStep):
    def __init__(self, problem: LinearProblem) -> None:
        self.problem, given, like = problem, problem.derivatives, problem.loading
        (count, antennas, length), size = problem.signal.shape, like.shape[-1]
        none = problem.signal.new_empty(count, antennas, 0, length)
        slopes, responses = (none if part is None else part for part in (given.slopes, given.responses))
        assert size == 2 * antennas * given.atoms.shape[1] + slopes.shape[2] + 2 * responses.shape[2]
        ratios = like.new_zeros(1, 1) if problem.phase_to_noise is None else problem.phase_to_noise
        self.step, self.variances, totals = (like.new_empty(count, width) for width in (size, size, 4))
        self.phase_step, self._phase_variances = like.new_empty(2, count, length)
        self.root = like.new_empty(count, size if problem.num_kept is None else problem.num_kept, size)
        keeps_response = problem.num_kept is None and problem.phase_to_noise is not None
        self._response = like.new_empty(count * keeps_response, length, size)
        self.residual = problem.signal.new_empty(problem.signal.shape)
        run_kernel(
            __name__,
            "linear_steps",
            count,
            problem.rounding * torch.finfo(like.dtype).eps,
            given.atoms.expand(count, -1, length),
            slopes.expand(count, antennas, -1, length),
            responses.expand(count, antennas, -1, length).mT,
            problem.signal,
            problem.residual.expand_as(problem.signal),
            problem.phase.expand(count, length),
            ratios.expand(count, 1)[:, 0],
            like.expand(count, size),
            problem.offset.expand(count, size),
            *(self.step, self.root, self.variances, self.phase_step, self.residual, totals),
            *(self._phase_variances, self._response),
        )
        self.failed, self.log_determinant = totals[:, 0] > 0, totals[:, 1]
        self.phase_freedom, self.shared_freedom = totals[:, 2:3], totals[:, 3:]

    def phase_posterior(self) -> tuple[Tensor, Tensor]:
        assert self.problem.phase_to_noise is not None
        return self._phase_variances, self._response.mT * -self.problem.phase_to_noise.sqrt().unsqueeze(-1)
