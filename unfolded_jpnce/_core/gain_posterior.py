"""The Gaussian posterior of a dictionary's gains, in a form that single precision can hold."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from unfolded_jpnce._core.batching import select
from unfolded_jpnce._core.dictionary import Dictionary
from unfolded_jpnce._core.numerics import add_diagonal, energy, inverse_factor, positive_inverse


@dataclass(frozen=True)
class Posterior:
    """The Gaussian posterior of the gains. The M×M covariance Σ is never formed.

    Attributes:
        mean: μ ``(B, M)``.
        variance: The diagonal of Σ ``(B, M)``.
        determination: ``1 − Σ_mm/γ_m``, how far the data fix each gain ``(B, M)``.
        signal: Φμ, the received frame without phase noise or noise ``(B, N)``.
        signal_precision: The inverse covariance of the derotated frame ``(B, N, N)``.
        strong: The atoms with the largest prior variances ``(B, S)``.
        strong_root: R, with ``R Rᴴ`` their covariance ``(B, S, S)``.
        strong_filters: X, with ``R X`` their ``γ · atom · signal_precision`` ``(B, S, N)``.
        failed: Whether a factorisation broke down ``(B,)``.
        prior_variance: The γ that all this was computed from.
        noise_precision: The β that all this was computed from.
    """

    mean: Tensor
    variance: Tensor
    determination: Tensor
    signal: Tensor
    signal_precision: Tensor
    strong: Tensor
    strong_root: Tensor
    strong_filters: Tensor
    failed: Tensor
    prior_variance: Tensor
    noise_precision: Tensor


def active_set_size(num_subcarriers: int, num_atoms: int) -> int:
    """``⌊N / ln M⌋``, about as many paths as N samples can find among M atoms."""
    return max(1, min(num_atoms, int(num_subcarriers / math.log(max(num_atoms, 3)))))


def dense_values(length: int, num_atoms: int) -> int:
    """The complex values that iterating one frame's posterior holds at once, its temporaries included."""
    return length * (8 * length + 5 * num_atoms)


def gain_posterior(
    dictionary: Dictionary,
    signal: Tensor,
    prior_variance: Tensor,
    noise_precision: Tensor,
    alike: bool = False,
) -> Posterior:
    """Fold the weak atoms into the noise, and solve for the strong ones apart.

    One N×N covariance of everything would span 70 dB at high SNR, more than float32 holds.
    ``alike`` says that the frames differ in ``signal`` alone, so that one inverse serves them all.
    """
    epsilon = torch.finfo(prior_variance.dtype).eps
    count = active_set_size(signal.shape[-1], prior_variance.shape[-1])
    strong_variance, strong = prior_variance.topk(count, sorted=False)
    weak_variance = prior_variance.scatter(1, strong, 0.0)
    # This loading and the one below are what rounding may take from each matrix's least eigenvalue.
    noise = 1 / noise_precision + 2 * epsilon * weak_variance.mean(-1, keepdim=True) * count
    rows = slice(1 if alike else None)
    precision, failed = positive_inverse(
        select(dictionary, rows).covariance(weak_variance[rows], noise[rows])
    )

    atoms = dictionary.atoms(strong)
    filtered = torch.cat((atoms, signal.unsqueeze(1)), 1) @ precision
    gram = filtered @ atoms.mH
    rounding = 32 * epsilon * precision.diagonal(dim1=1, dim2=2).real.mean(-1, keepdim=True)
    root, strong_failed = inverse_factor(add_diagonal(gram[:, :-1], 1 / strong_variance + rounding))
    # Two atoms on one path make the covariance near singular, so only its root is ever applied.
    root_adjoint = root.mH.resolve_conj()
    explained = root_adjoint @ filtered[:, :-1]
    weights = gram[:, -1:].clone() @ root
    weighted_residual = filtered[:, -1] - (weights @ explained).squeeze(1)
    # Autograd needs the old matrix; without it the update saves a copy by working in place.
    update = precision.baddbmm if alike or filtered.requires_grad else precision.baddbmm_
    precision = update(explained.mH, explained, alpha=-1)

    forms, correlation = dictionary.project(precision, weighted_residual)
    determination = (prior_variance * forms).clamp(0, 1)
    strong_posterior = energy(root)
    return Posterior(
        mean=(prior_variance * correlation).scatter(1, strong, (weights @ root_adjoint).squeeze(1)),
        variance=(prior_variance * (1 - determination)).scatter(1, strong, strong_posterior),
        determination=determination.scatter(1, strong, (1 - strong_posterior / strong_variance).clamp_min(0)),
        signal=signal - noise * weighted_residual,
        signal_precision=precision,
        strong=strong,
        strong_root=root,
        strong_filters=explained,
        failed=failed | strong_failed,
        prior_variance=prior_variance,
        noise_precision=noise_precision,
    )
