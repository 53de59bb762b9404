"""Solves with a frame's covariance, split into the weak atoms' share and a few strong atoms."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_jpnce._core.numerics import add_diagonal
from unfolded_jpnce._core.tracing import may_need_gradient
from unfolded_jpnce._jit.dispatch import accelerated, run_kernel
from unfolded_jpnce.inference.dictionary import Dictionary
from unfolded_jpnce.linalg.cholesky import inverse_factor, positive_inverse

# In machine epsilons of the weak part's mean precision: what rounding may take from the least eigenvalue.
_ROUNDING = 32
# The frames that the kernel has side by side in a vector register.
_LANES = 8


@dataclass(frozen=True)
class SplitSystem:
    """``C = Φᴴ diag(weak_prior) Φ + noise·I + atomsᴴ diag(strong_prior) atoms``, and a ``signal (B, N)``.

    The priors are ``(B, M)`` and ``(B, S)``, the noise is ``(B, 1)``, and the atoms are ``(B, S, N)``.
    """

    dictionary: Dictionary
    weak_prior: Tensor
    noise: Tensor
    atoms: Tensor
    strong_prior: Tensor
    signal: Tensor


class SplitSolution(NamedTuple):
    """Frames and atoms are rows.

    Attributes:
        precision: C⁻¹ ``(B, N, N)``. It may be empty if it was not asked for.
        weighted: ``signal C⁻¹`` ``(B, N)``.
        forms: With ``matches``, ``a C⁻¹ aᴴ`` and ``signal C⁻¹ aᴴ`` for each atom a of Φ, ``(B, M)``.
        gains: The least-squares gains of the strong atoms ``(B, S)``.
        root: R, with ``R Rᴴ`` their covariance ``(B, S, S)``.
        filters: X, with ``R X = diag(strong_prior) atoms C⁻¹``, ``(B, S, N)``.
        failed: Where a factorisation broke down ``(B,)``.
    """

    precision: Tensor
    weighted: Tensor
    forms: Tensor
    matches: Tensor
    gains: Tensor
    root: Tensor
    filters: Tensor
    failed: Tensor


def _solve_by_kernel(system: SplitSystem, keep_precision: bool) -> SplitSolution | None:
    dictionary, signal, size = system.dictionary, system.signal, system.atoms.shape[1]
    if dictionary.table is not None or dictionary.lag_products is None:
        return None
    (count, length), (_, delays, dopplers) = signal.shape, dictionary.dopplers.shape
    grid = count, delays * dopplers
    shapes = (count * keep_precision, length, length), (count, length), grid, (count, size)
    precision, weighted, matches, gains = map(signal.new_empty, shapes)
    root, filters = signal.new_empty(count, size, size), signal.new_empty(count, size, length)
    forms, failed = system.noise.new_empty(grid), signal.new_empty(count, dtype=torch.bool)
    found = SplitSolution(precision, weighted, forms, matches, gains, root, filters, failed)
    # A user's own step may have left any shape in the state, and a kernel would read past its end.
    given = (
        dictionary.copies[0].expand(delays, length),
        dictionary.lag_products[0].expand(length, delays, length),
        dictionary.dopplers.expand(count, -1, -1),
        system.weak_prior.expand(grid).unflatten(1, (delays, dopplers)),
        system.noise.expand(count, 1)[:, 0],
        system.atoms.expand(count, size, length),
        system.strong_prior.expand(count, size),
    )
    rounding = _ROUNDING * torch.finfo(signal.dtype).eps
    run_kernel(__name__, "split_solutions", count, rounding, *given, signal, *found, group=_LANES)
    return found


@accelerated(_solve_by_kernel)
def solve_split(system: SplitSystem, keep_precision: bool) -> SplitSolution:
    """Invert the weak part, and add the strong atoms by Woodbury's identity."""
    dictionary, atoms = system.dictionary, system.atoms
    precision, failed = positive_inverse(dictionary.covariance(system.weak_prior, system.noise))
    filtered = torch.cat((atoms, system.signal.unsqueeze(1)), 1) @ precision
    gram = filtered @ atoms.mH
    rounding = (
        _ROUNDING * torch.finfo(gram.dtype).eps * precision.diagonal(dim1=1, dim2=2).real.mean(-1, True)
    )
    root, strong_failed = inverse_factor(add_diagonal(gram[:, :-1], 1 / system.strong_prior + rounding))
    # Two atoms on one path make the covariance near singular, so only its root is ever applied.
    root_adjoint = root.mH.resolve_conj()
    filters = root_adjoint @ filtered[:, :-1]
    weights = gram[:, -1:].clone() @ root
    weighted = filtered[:, -1] - (weights @ filters).squeeze(1)
    # Autograd needs the old matrix; without it the update saves a copy by working in place.
    update = precision.baddbmm if may_need_gradient(filtered) else precision.baddbmm_
    precision, gains = update(filters.mH, filters, alpha=-1), (weights @ root_adjoint).squeeze(1)
    forms, matches = dictionary.project(precision, weighted)
    return SplitSolution(precision, weighted, forms, matches, gains, root, filters, failed | strong_failed)
