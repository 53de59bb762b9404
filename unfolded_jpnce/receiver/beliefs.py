"""Expectation propagation over the real and imaginary parts of QAM symbols.

Tensors are ``(B, 2S)``: the S real parts, then the S imaginary ones.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from unfolded_jpnce._core.movable import Movable
from unfolded_jpnce.link.qam import axis_alphabet

# Half of a symbol's unit power.
_AXIS_POWER = 0.5
# A site may be this much surer than its cavity. Beyond that, taking it out again would cancel.
_LARGEST_CERTAINTY = 100.0
# A belief wider than its cavity would need a negative variance; it gets a wide site instead.
_LARGEST_RATIO = 0.93
# The share of each step that is taken. Full steps lock dense constellations in too early.
_DAMPING = 0.85


@dataclass(frozen=True)
class Gaussian:
    mean: Tensor
    variance: Tensor

    @classmethod
    def unknown(cls, count: int, num_symbols: int, like: Tensor) -> "Gaussian":
        """What is known of unit-power symbols before anything is received."""
        mean = like.real.new_zeros(count, 2 * num_symbols)
        return cls(mean, mean + _AXIS_POWER)

    def without(self, site: "Gaussian") -> "Gaussian":
        """The cavity: what this posterior says of each value once its own prior is taken out."""
        share = (1 - self.variance / site.variance).clamp_min(1e-4)
        return Gaussian(site.mean + (self.mean - site.mean) / share, self.variance / share)


@dataclass(frozen=True)
class Detection(Movable):
    """The data of each frame, in rising bin order.

    Attributes:
        symbols: The likeliest constellation points ``(..., S)``.
        equalized: The unbiased estimates before that decision ``(..., S)``.
        bits: ``(..., S · log2(order))`` as uint8.
        llr: ``log P(1)/P(0)`` for each bit, the sign that Sionna's decoders take.
    """

    symbols: Tensor
    equalized: Tensor
    bits: Tensor
    llr: Tensor


def as_complex(parts: Tensor) -> Tensor:
    return torch.complex(*parts.unflatten(-1, (2, parts.shape[-1] // 2)).unbind(-2))


def on_constellation(cavity: Gaussian, order: int) -> Gaussian:
    """The mean and variance once each value is known to be one of the amplitudes."""
    levels, _ = axis_alphabet(order, cavity.mean)
    weights = _log_likelihoods(cavity, levels).softmax(0)
    levels = levels.view(-1, 1, 1)
    mean = (weights * levels).sum(0)
    return Gaussian(mean, (weights * (levels - mean).square()).sum(0))


def next_sites(sites: Gaussian, cavity: Gaussian, belief: Gaussian) -> Gaussian:
    """Move the Gaussian stand-ins for the constellation towards those that give ``belief``."""
    ratio = (belief.variance / cavity.variance).clamp_min(1 / _LARGEST_CERTAINTY)
    ratio = ratio.clamp_max(_LARGEST_RATIO)
    mean = (belief.mean - ratio * cavity.mean) / (1 - ratio)
    variance = cavity.variance * ratio / (1 - ratio)
    return Gaussian(sites.mean.lerp(mean, _DAMPING), sites.variance.lerp(variance, _DAMPING))


def decide(cavity: Gaussian, order: int) -> Detection:
    levels, labels = axis_alphabet(order, cavity.mean)
    likelihoods = _log_likelihoods(cavity, levels)
    ones = labels.bool()[:, None, None]
    each_bit = likelihoods.unsqueeze(-1)
    llr = each_bit.masked_fill(~ones, -torch.inf).logsumexp(0) - each_bit.masked_fill(
        ones, -torch.inf
    ).logsumexp(0)
    llr = llr.unflatten(1, (2, -1)).permute(0, 2, 3, 1).flatten(1)
    symbols = as_complex(levels[likelihoods.argmax(0)])
    return Detection(symbols, as_complex(cavity.mean), (llr > 0).to(torch.uint8), llr)


def _log_likelihoods(cavity: Gaussian, levels: Tensor) -> Tensor:
    return -(cavity.mean - levels.view(-1, 1, 1)).square() / (2 * cavity.variance)
