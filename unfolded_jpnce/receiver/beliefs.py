"""Expectation propagation over the real and imaginary parts of QAM symbols.

Tensors are ``(B, 2S)``: the S real parts, then the S imaginary ones. BPSK's are known to be 0. A ``prior``
is the LLRs of the bits in the order sent, ``(B, bits)``.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_jpnce.link.qam import BPSK, axis_alphabet, num_axes

# Half of a symbol's unit power.
_AXIS_POWER = 0.5
# A site may be this much surer than its cavity. Beyond that, taking it out again would cancel.
LARGEST_CERTAINTY = 100.0
# A posterior wider than its cavity would need a negative variance; it gets a wide site instead.
LARGEST_RATIO = 0.93
# Of a posterior's precision, what counts as the frame's own. Less is rounding.
LEAST_SHARE = 1e-4
# In squared spacings. A first site that was certain could not be taken out of the posterior again.
_PRIOR_VARIANCE_FLOOR = 0.005


@dataclass(frozen=True)
class Gaussian:
    mean: Tensor
    variance: Tensor

    @classmethod
    def unknown(cls, count: int, num_symbols: int, like: Tensor) -> "Gaussian":
        """What is known of unit-power symbols before anything is received."""
        mean = like.real.new_zeros(count, 2 * num_symbols)
        return cls(mean, mean + _AXIS_POWER)

    @classmethod
    def of(cls, symbols: Tensor, variance: Tensor) -> "Gaussian":
        """For complex ``symbols (B, S)``, whose errors are circular with this ``variance (B, S)``."""
        return cls(torch.cat((symbols.real, symbols.imag), -1), variance.repeat(1, 2) / 2)

    def without(self, site: "Gaussian") -> "Gaussian":
        """The cavity: what this posterior says of each value once its own prior is taken out."""
        share = (1 - self.variance / site.variance).clamp_min(LEAST_SHARE)
        return Gaussian(site.mean + (self.mean - site.mean) / share, self.variance / share)


def as_complex(parts: Tensor) -> Tensor:
    return torch.complex(*parts.unflatten(-1, (2, parts.shape[-1] // 2)).unbind(-2))


def on_constellation(cavity: Gaussian, order: int, prior: Tensor | None = None) -> Gaussian:
    """The mean and variance once each value is known to be one of the amplitudes."""
    levels, _ = axis_alphabet(order, cavity.mean)
    return _moments(_log_weights(cavity, order, prior), levels, order)


def complex_moments(cavity: Gaussian, order: int, prior: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """:func:`on_constellation` for whole symbols ``(B, S)``."""
    found = on_constellation(cavity, order, prior)
    return as_complex(found.mean), torch.add(*found.variance.chunk(2, -1))


def largest_probability(cavity: Gaussian, order: int, prior: Tensor | None = None) -> Tensor:
    """That of each symbol's likeliest point ``(B, S)``."""
    by_axis = _log_weights(cavity, order, prior).softmax(0).amax(0)
    return by_axis.unflatten(1, (num_axes(order), -1)).prod(1)


def next_sites(
    sites: Gaussian,
    cavity: Gaussian,
    posterior: Gaussian,
    mean_damping: Tensor | float = 1.0,
    variance_damping: Tensor | float = 1.0,
    least_ratio: Tensor | float = 0,
) -> Gaussian:
    """Move the Gaussian stand-ins for the constellation towards those that give ``posterior``.

    The posterior counts as at least ``least_ratio`` times as wide as the cavity, which keeps it soft.
    """
    ratio = (posterior.variance / cavity.variance).clamp_min(least_ratio)
    ratio = ratio.clamp(1 / LARGEST_CERTAINTY, LARGEST_RATIO)
    mean = (posterior.mean - ratio * cavity.mean) / (1 - ratio)
    variance = cavity.variance * ratio / (1 - ratio)
    return Gaussian(sites.mean.lerp(mean, mean_damping), sites.variance.lerp(variance, variance_damping))


def level_spacing(order: int) -> float:
    """The distance between neighbouring amplitudes."""
    return 2.0 if order == BPSK else math.sqrt(6 / (order - 1))


def nearest_levels(values: Tensor, order: int) -> Tensor:
    spacing, half = level_spacing(order), max(1, math.isqrt(order) // 2)
    steps = (_with_bits(values, order) / spacing).floor().clamp(-half, half - 1)
    return _on_both_axes((steps + 0.5) * spacing, order)


def bit_llrs(cavity: Gaussian, order: int, prior: Tensor | None = None) -> Tensor:
    """``log P(1)/P(0)`` of each bit, in the order sent."""
    _, labels = axis_alphabet(order, cavity.mean)
    each_bit, ones = _log_weights(cavity, order, prior).unsqueeze(-1), labels.bool()[:, None, None]
    llr = each_bit.masked_fill(~ones, -torch.inf).logsumexp(0) - each_bit.masked_fill(
        ones, -torch.inf
    ).logsumexp(0)
    return llr.unflatten(1, (num_axes(order), -1)).permute(0, 2, 3, 1).flatten(1)


def mean_levels(llr: Tensor, order: int) -> Gaussian:
    """The mean and variance of each value, were its bits independent with these LLRs."""
    return _moments(log_priors(llr, order), axis_alphabet(order, llr)[0], order)


def prior_sites(prior: Tensor, order: int) -> Gaussian:
    """What is known of the symbols before anything is received, but for their bits' LLRs."""
    sites = mean_levels(prior, order)
    return Gaussian(sites.mean, sites.variance + _PRIOR_VARIANCE_FLOOR * level_spacing(order) ** 2)


def log_priors(llr: Tensor, order: int) -> Tensor:
    """Of each amplitude, for each value that carries bits ``(levels, B, values)``."""
    _, labels = axis_alphabet(order, llr)
    by_value = llr.unflatten(1, (-1, labels.shape[-1], num_axes(order))).permute(0, 3, 1, 2).flatten(1, 2)
    return (by_value @ labels.T.to(llr.dtype)).permute(2, 0, 1)


def _moments(log_weights: Tensor, levels: Tensor, order: int) -> Gaussian:
    weights, levels = log_weights.softmax(0), levels.view(-1, 1, 1)
    mean = (weights * levels).sum(0)
    variance = (weights * (levels - mean).square()).sum(0)
    return Gaussian(_on_both_axes(mean, order), _on_both_axes(variance, order))


def _log_weights(cavity: Gaussian, order: int, prior: Tensor | None) -> Tensor:
    mean, variance = _with_bits(cavity.mean, order), _with_bits(cavity.variance, order)
    likelihoods = -(mean - axis_alphabet(order, mean)[0].view(-1, 1, 1)).square() / (2 * variance)
    return likelihoods if prior is None else likelihoods + log_priors(prior.to(mean.dtype), order)


def _with_bits(values: Tensor, order: int) -> Tensor:
    return values[..., : values.shape[-1] // 2] if order == BPSK else values


def _on_both_axes(values: Tensor, order: int) -> Tensor:
    return pad(values, (0, values.shape[-1])) if order == BPSK else values
