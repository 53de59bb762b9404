"""Signs that the model does not fit a frame."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from unfolded_jpnce._core.numerics import energy, power
from unfolded_jpnce.estimators.estimate import ChannelEstimate
from unfolded_jpnce.link.transform import lagged_copies

_FALSE_ALARM = 1e-4
_DELAYS_BEYOND = 32
_DOPPLER_SLACK = 0.5
_BLOCK_SAMPLES = 2**17


def diagnosed(
    estimate: ChannelEstimate, received: Tensor, reference: Tensor, max_delay: float, max_doppler: float
) -> ChannelEstimate:
    """Add the fit flags, given the unit-norm frames ``(B, N)`` that the estimate came from."""
    slots = torch.arange(estimate.gains.shape[-1], device=received.device)
    edge = estimate.dopplers.abs() > max_doppler + _DOPPLER_SLACK
    if max_delay > 0:
        edge = edge | (estimate.delays >= max_delay - 1e-3)
    with torch.no_grad():
        echo = _holds_an_echo(received - estimate.apply(reference), reference, max_delay, estimate.c1)
    at_edge = (edge & (slots < estimate.num_paths.unsqueeze(-1))).any(-1)
    return replace(estimate, at_edge=at_edge, structured_residual=echo)


def _holds_an_echo(residual: Tensor, reference: Tensor, max_delay: float, c1: float) -> Tensor:
    """Match the residual with the reference at all Dopplers, and at delays well outside the range."""
    length = residual.shape[-1]
    first = -min(_DELAYS_BEYOND // 4, (length - 1 - math.ceil(max_delay)) // 2)
    last = min(math.ceil(max_delay) + _DELAYS_BEYOND, first + length - 1)
    peak = torch.zeros_like(residual.real[:, 0])
    block = max(1, _BLOCK_SAMPLES // residual.numel())
    for start in range(first, last + 1, block):
        copies = lagged_copies(reference, (start, min(start + block - 1, last)), c1)
        match = power(torch.fft.fft(copies.conj() * residual.unsqueeze(1)))
        peak = peak.maximum(match.amax((1, 2)))
    # Against white noise, a unit-norm atom's share of the energy is Beta(1, N − 1).
    share = 1 - (_FALSE_ALARM / ((last - first + 1) * length)) ** (1 / (length - 1))
    rounding = 1e3 * torch.finfo(peak.dtype).eps ** 2 + 1e-8
    return peak > share * energy(residual) + rounding
