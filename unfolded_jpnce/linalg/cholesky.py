"""Batched Cholesky factors, solves and inverses of small matrices."""

import torch
from torch import Tensor

from unfolded_jpnce._core.batching import on_accelerator
from unfolded_jpnce._core.tracing import is_traced, may_need_gradient
from unfolded_jpnce._jit.dispatch import accelerated, run_kernel

# LAPACK handles one matrix at a time; batched products beat it above both this size and this count.
_LAPACK_BLOCK, _LAPACK_COUNT = 16, 8
# LAPACK is as fast on a smaller matrix. A larger one leaves the cache, and is cut in halves for BLAS.
_SMALLEST_COMPILED, _LARGEST_COMPILED = 9, 256


def _solve_by_kernel(matrix: Tensor, vector: Tensor) -> tuple[Tensor, Tensor]:
    joined = torch.cat((matrix, vector.unsqueeze(-1)), -1)
    solution, failed = vector.new_empty(vector.shape), vector.new_empty(len(vector), dtype=torch.bool)
    run_kernel(__name__, "solutions", len(joined), joined, solution, failed)
    return solution, failed


@accelerated(_solve_by_kernel)
def solve_positive(matrix: Tensor, vector: Tensor) -> tuple[Tensor, Tensor]:
    """Solve positive definite systems ``(B, n, n)``; also say which matrices were not."""
    factor, info = torch.linalg.cholesky_ex(matrix)
    half = torch.linalg.solve_triangular(factor, vector.unsqueeze(-1), upper=False)
    return torch.linalg.solve_triangular(factor.mH, half, upper=True).squeeze(-1), info != 0


def _factor_by_kernel(matrix: Tensor) -> tuple[Tensor, Tensor] | None:
    if not _SMALLEST_COMPILED <= matrix.shape[-1] <= _LARGEST_COMPILED:
        return None
    root, failed = matrix.new_empty(matrix.shape), matrix.new_empty(len(matrix), dtype=torch.bool)
    run_kernel(__name__, "inverse_factors", len(matrix), matrix, root, failed)
    return root, failed


@accelerated(_factor_by_kernel)
def inverse_factor(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Upper-triangular W with ``matrix⁻¹ = W Wᴴ``, and which matrices were not positive definite.

    ``matrix`` is ``(B, n, n)``. Only its upper triangle is read.
    """
    size = matrix.shape[-1]
    if _is_factored_whole(matrix) or size <= _LAPACK_BLOCK or len(matrix) <= _LAPACK_COUNT:
        if may_need_gradient(matrix):
            # Cholesky's gradient assumes that both triangles were read.
            matrix = matrix.triu() + matrix.triu(1).mH
        lower, info = torch.linalg.cholesky_ex(matrix.mT)
        identity = torch.eye(size, dtype=matrix.dtype, device=matrix.device)
        return torch.linalg.solve_triangular(lower, identity, upper=False, left=False).mT, info != 0
    top, _, corner, bottom, failed = _inverse_factor_blocks(matrix)
    return _join(top, corner.neg_(), 0, bottom), failed


def positive_inverse(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The inverse through :func:`inverse_factor`, skipping the products with its zero block."""
    if _is_factored_whole(matrix):
        root, failed = inverse_factor(matrix)
        return root @ root.mH, failed
    top, top_adjoint, corner, bottom, failed = _inverse_factor_blocks(matrix)
    bottom_adjoint = bottom.mH.resolve_conj()
    side = (corner @ bottom_adjoint).neg_()
    first = (top @ top_adjoint).baddbmm_(corner, corner.mH)
    return _join(first, side, side.mH, bottom @ bottom_adjoint), failed


def _is_factored_whole(matrix: Tensor) -> bool:
    """A GPU factors a batch at once, and a trace pays for every operation."""
    return on_accelerator(matrix) or is_traced()


def _inverse_factor_blocks(matrix: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
    """W's top block and its adjoint, minus its corner block, its bottom block, and the failures."""
    half = matrix.shape[-1] // 2
    top, top_failed = inverse_factor(matrix[:, :half, :half])
    top_adjoint = top.mH.resolve_conj()
    coupling = top_adjoint @ matrix[:, :half, half:]
    bottom, failed = inverse_factor(matrix[:, half:, half:].baddbmm(coupling.mH, coupling, alpha=-1))
    return top, top_adjoint, top @ coupling @ bottom, bottom, top_failed | failed


def _join(top: Tensor, right: Tensor, left: Tensor | int, bottom: Tensor) -> Tensor:
    half, size = top.shape[-1], top.shape[-1] + bottom.shape[-1]
    whole = top.new_empty(len(top), size, size)
    whole[:, :half, :half], whole[:, :half, half:] = top, right
    whole[:, half:, :half], whole[:, half:, half:] = left, bottom
    return whole
