"""Expectation propagation over symbols whose responses are known."""

import torch
from torch import Tensor

from unfolded_jpnce._core.numerics import add_diagonal, interleaved
from unfolded_jpnce.linalg.cholesky import inverse_factor
from unfolded_jpnce.receiver.beliefs import Gaussian, next_sites, on_constellation, prior_sites

# The share of each step that is taken. Error rates barely depend on it; EPDetector was released with it.
_DAMPING = 0.85


def equalized(
    responses: Tensor,
    samples: Tensor,
    noise_variance: Tensor,
    order: int,
    iterations: int,
    prior: Tensor | None = None,
) -> list[Gaussian]:
    """What ``samples (B, A, N)`` say of the symbols ``(B, 2S)`` whose ``responses`` are ``(B, A, S, N)``.

    The first is the unbiased MMSE estimate, and each iteration adds one. The noise variance is ``(B, 1)``.
    """
    responses, samples = responses.transpose(1, 2).flatten(2), samples.flatten(1)
    rows = interleaved(torch.cat((responses, 1j * responses), 1))
    information = rows @ rows.mT * (2 / noise_variance).unsqueeze(-1)
    match = (rows * interleaved(samples).unsqueeze(1)).sum(-1) * (2 / noise_variance)
    sites = Gaussian.unknown(len(samples), responses.shape[1], samples)
    if prior is not None:
        sites = prior_sites(prior.to(match.dtype), order)
    cavities = []
    for _ in range(iterations + 1):
        root, _failed = inverse_factor(add_diagonal(information.clone(), 1 / sites.variance))
        mean = (match + sites.mean / sites.variance).unsqueeze(1) @ root @ root.mT
        cavity = Gaussian(mean.squeeze(1), root.square().sum(-1)).without(sites)
        sites = next_sites(sites, cavity, on_constellation(cavity, order, prior), _DAMPING, _DAMPING)
        cavities.append(cavity)
    return cavities
