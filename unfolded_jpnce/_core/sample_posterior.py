"""The posterior solved in the samples' dimension, in a form that single precision can hold."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_jpnce._core.batching import select
from unfolded_jpnce._core.compiled import run_kernel
from unfolded_jpnce._core.dictionary import Dictionary
from unfolded_jpnce._core.numerics import add_diagonal, energy, inverse_factor, positive_inverse, real_matmul
from unfolded_jpnce._core.posterior import Posterior, active_set_size


@dataclass(frozen=True)
class SamplePosterior(Posterior):
    """The M×M covariance Σ is never formed.

    Attributes:
        inverse_covariance: C⁻¹ ``(B, N, N)``; or the dictionary, if it is to be solved for again when needed.
        strong: The atoms with the largest prior variances ``(B, S)``.
        strong_root: R, with ``R Rᴴ`` their covariance ``(B, S, S)``.
        strong_filters: X, with ``R X`` their ``γ · atom C⁻¹`` ``(B, S, N)``.
    """

    inverse_covariance: Tensor | Dictionary
    strong: Tensor
    strong_root: Tensor
    strong_filters: Tensor

    def filtered(self, rows: Tensor) -> Tensor:
        return rows @ self.signal_precision

    @property
    def signal_precision(self) -> Tensor:
        if isinstance(self.inverse_covariance, Tensor):
            return self.inverse_covariance
        given = self.inverse_covariance, self.signal, self.prior_variance, self.noise_precision
        return sample_posterior(*given).signal_precision

    def explaining(self, dictionary: Dictionary, frames: Tensor) -> tuple[Tensor, Tensor]:
        """The ``mean (B, A, M)`` and the ``signal (B, A, N)`` of other ``frames`` with the same prior."""
        weighted = self.filtered(frames)
        products = dictionary.copies.conj().unsqueeze(2) * weighted.unsqueeze(1)
        correlation = (products @ dictionary.phasors.mH).transpose(1, 2).flatten(2)
        strong = frames @ self.strong_filters.mH @ self.strong_root.mH
        mean = (self.prior_variance.unsqueeze(1) * correlation).scatter(
            2, self.strong.unsqueeze(1).expand_as(strong), strong
        )
        return mean, frames - weighted / self.noise_precision.unsqueeze(1)

    def of_atoms(self, index: Tensor, atoms: Tensor) -> tuple[Tensor, Tensor]:
        prior = self.prior_variance.gather(1, index)
        was_strong = (index.unsqueeze(-1) == self.strong.unsqueeze(1)).to(prior.dtype)
        is_weak = 1 - was_strong.sum(-1, keepdim=True)
        # Rows of Σ come from the strong atoms' own factor where they can: Γ − ΓΦᴴC⁻¹ΦΓ cancels there.
        root = real_matmul(was_strong, self.strong_root)
        weak_filters = self.filtered(atoms * (prior.unsqueeze(-1) * is_weak))
        filters = weak_filters.baddbmm(root, self.strong_filters)
        half = (weak_filters @ atoms.mH) * (prior.unsqueeze(1) * (is_weak.mT / 2 - 1))
        covariance = (half + half.mH).baddbmm(root, root.mH)
        covariance.diagonal(dim1=1, dim2=2).copy_(self.variance.gather(1, index))
        return covariance, filters


def sample_values(length: int, num_atoms: int) -> int:
    """The complex values that iterating one frame's posterior holds at once, its temporaries included."""
    return length * (8 * length + 5 * num_atoms)


def sample_posterior(
    dictionary: Dictionary,
    signal: Tensor,
    prior_variance: Tensor,
    noise_precision: Tensor,
    alike: bool = False,
    keep_precision: bool = True,
) -> SamplePosterior:
    """Fold the weak atoms into the noise, and solve for the strong ones apart.

    One N×N covariance of everything would span 70 dB at high SNR, more than float32 holds.
    ``alike`` says that the frames differ in ``signal`` alone, so that one inverse serves them all.
    Without ``keep_precision`` a kernel need not write out C⁻¹, which is most of what it writes.
    """
    epsilon = torch.finfo(prior_variance.dtype).eps
    count = active_set_size(signal.shape[-1], prior_variance.shape[-1])
    strong_variance, strong = prior_variance.topk(count, sorted=False)
    weak_variance = prior_variance.scatter(1, strong, 0.0)
    # This loading and the one below are what rounding may take from each matrix's least eigenvalue.
    noise = 1 / noise_precision + 2 * epsilon * weak_variance.mean(-1, keepdim=True) * count
    atoms, given = dictionary.atoms(strong), (dictionary, signal, weak_variance, noise)
    if dictionary.suits_kernels(signal, prior_variance, noise):
        found = _by_kernel(*given, atoms, strong_variance, keep_precision)
    else:
        found = _by_torch(*given, atoms, strong_variance, alike)
    determination, strong_posterior = (prior_variance * found.forms).clamp(0, 1), energy(found.strong_root)
    return SamplePosterior(
        mean=(prior_variance * found.matches).scatter(1, strong, found.strong_mean),
        variance=(prior_variance * (1 - determination)).scatter(1, strong, strong_posterior),
        determination=determination.scatter(1, strong, (1 - strong_posterior / strong_variance).clamp_min(0)),
        signal=signal - noise * found.weighted_residual,
        inverse_covariance=found.precision if len(found.precision) else dictionary,
        strong=strong,
        strong_root=found.strong_root,
        strong_filters=found.strong_filters,
        failed=found.failed,
        prior_variance=prior_variance,
        noise_precision=noise_precision,
    )


class _Solved(NamedTuple):
    """Each atom's ``a C⁻¹ aᴴ``, and its match with the weighted residual ``signal C⁻¹``."""

    forms: Tensor
    matches: Tensor
    weighted_residual: Tensor
    precision: Tensor
    strong_mean: Tensor
    strong_root: Tensor
    strong_filters: Tensor
    failed: Tensor


def _by_torch(
    dictionary: Dictionary,
    signal: Tensor,
    weak: Tensor,
    noise: Tensor,
    atoms: Tensor,
    strong: Tensor,
    alike: bool,
) -> _Solved:
    rows = slice(1 if alike else None)
    precision, failed = positive_inverse(select(dictionary, rows).covariance(weak[rows], noise[rows]))
    filtered = torch.cat((atoms, signal.unsqueeze(1)), 1) @ precision
    gram = filtered @ atoms.mH
    rounding = (
        32 * torch.finfo(weak.dtype).eps * precision.diagonal(dim1=1, dim2=2).real.mean(-1, keepdim=True)
    )
    root, strong_failed = inverse_factor(add_diagonal(gram[:, :-1], 1 / strong + rounding))
    # Two atoms on one path make the covariance near singular, so only its root is ever applied.
    root_adjoint = root.mH.resolve_conj()
    explained = root_adjoint @ filtered[:, :-1]
    weights = gram[:, -1:].clone() @ root
    weighted = filtered[:, -1] - (weights @ explained).squeeze(1)
    # Autograd needs the old matrix; without it the update saves a copy by working in place.
    update = precision.baddbmm if alike or filtered.requires_grad else precision.baddbmm_
    precision, mean = update(explained.mH, explained, alpha=-1), (weights @ root_adjoint).squeeze(1)
    forms, matches = dictionary.project(precision, weighted)
    return _Solved(forms, matches, weighted, precision, mean, root, explained, failed | strong_failed)


def _by_kernel(
    dictionary: Dictionary,
    signal: Tensor,
    weak: Tensor,
    noise: Tensor,
    atoms: Tensor,
    strong: Tensor,
    keeps: bool,
) -> _Solved:
    assert dictionary.lag_products is not None
    (count, length), size, (_, num_delays, num_dopplers) = (
        signal.shape,
        strong.shape[1],
        dictionary.dopplers.shape,
    )
    grid = count, num_delays, num_dopplers
    forms, matches, checks = weak.new_empty(grid), signal.new_empty(grid), weak.new_empty(count)
    shapes = (
        (count, length),
        (count * keeps, length, length),
        (count, size),
        (count, size, size),
        (count, size, length),
    )
    others = [signal.new_empty(shape) for shape in shapes]
    # A user's own step may have left any shape in the state, and a kernel would read past its end.
    run_kernel(
        "posterior.sample_posteriors",
        count,
        dictionary.copies[0].expand(num_delays, length),
        dictionary.lag_products[0].expand(length, num_delays, length),
        *(
            dictionary.dopplers.expand(grid),
            weak.unflatten(1, grid[1:]).expand(grid),
            noise.expand(count, 1)[:, 0],
        ),
        *(
            atoms.expand(count, size, length),
            strong.expand(count, size),
            signal,
            forms,
            matches,
            *others,
            checks,
        ),
    )
    weighted, precision, mean, root, explained = others
    return _Solved(
        forms.flatten(1), matches.flatten(1), weighted, precision, mean, root, explained, ~checks.isfinite()
    )
