"""The soft QAM demapper. The axes of a frame's symbols lie side by side in vector registers."""

import numpy as np
from numpy import uint64

from unfolded_jpnce._jit.compiler import Array, disjoint, inner, kernel
from unfolded_jpnce._jit.elementary import exponential, logarithm


@kernel
def extrinsic(
    first: int,
    last: int,
    levels: Array,
    labels: Array,
    least: float,
    observed: Array,
    precision: Array,
    prior: Array,
    llr: Array,
) -> None:
    (num_levels, width), floor = labels.shape, observed.dtype.type(least)
    weights, terms, factors, sums = _scratch(labels, observed, 2)
    for row in range(first, last):
        _weights(levels, labels, floor, observed[row], precision[row], prior[row], terms, weights)
        for bit in range(width):
            for level in range(num_levels):
                factors[0, level], factors[1, level] = labels[level, bit], 1 - labels[level, bit]
            _weighted_sums(factors, weights, sums)
            _log_ratios(sums, terms, bit, llr[row])


@kernel
def moments(
    first: int,
    last: int,
    levels: Array,
    labels: Array,
    least: float,
    observed: Array,
    precision: Array,
    prior: Array,
    mean: Array,
    variance: Array,
) -> None:
    num_levels, floor = len(levels), observed.dtype.type(least)
    weights, terms, powers, sums = _scratch(labels, observed, 3)
    for level in range(num_levels):
        powers[0, level], powers[1, level], powers[2, level] = 1, levels[level], levels[level] ** 2
    for row in range(first, last):
        _weights(levels, labels, floor, observed[row], precision[row], prior[row], terms, weights)
        _weighted_sums(powers, weights, sums)
        _moments(sums, mean[row], variance[row])


@inner
def _scratch(labels: Array, observed: Array, num_sums: int) -> tuple[Array, Array, Array, Array]:
    """For :func:`_weights` and :func:`_weighted_sums`."""
    (num_levels, width), size, real = labels.shape, observed.shape[1], observed.dtype
    weights, terms = np.empty((num_levels, size), real), np.empty((width + 2, size), real)
    return weights, terms, np.empty((num_sums, num_levels), real), np.empty((num_sums, size), real)


@disjoint
def _weights(
    levels: Array,
    labels: Array,
    least: float,
    observed: Array,
    precision: Array,
    prior: Array,
    terms: Array,
    weights: Array,
) -> None:
    """It leaves each bit's priors in a row of ``terms``. The two rows after them are scratch."""
    width, size, two = labels.shape[1], len(observed), uint64(2)
    for symbol in range(uint64(len(precision))):
        for axis in range(two):
            terms[width, two * symbol + axis] = precision[symbol]
    for bit in range(width):
        for symbol in range(uint64(len(precision))):
            for axis in range(two):
                terms[bit, two * symbol + axis] = prior[two * (symbol * uint64(width) + uint64(bit)) + axis]
    for level in range(len(levels)):
        value = levels[level]
        for i in range(size):
            weights[level, i] = terms[width, i] * value * (observed[i] + observed[i] - value)
        for bit in range(width):
            if labels[level, bit] != 0:
                for i in range(size):
                    weights[level, i] += terms[bit, i]
        for i in range(size):
            terms[width + 1, i] = max(terms[width + 1, i], weights[level, i]) if level > 0 else weights[0, i]
    for level in range(len(levels)):
        for i in range(size):
            weights[level, i] = max(weights[level, i] - terms[width + 1, i], least)
        for i in range(size):
            weights[level, i] = exponential(weights[level, i])


@disjoint
def _weighted_sums(factors: Array, weights: Array, sums: Array) -> None:
    for row in range(len(factors)):
        for i in range(sums.shape[1]):
            sums[row, i] = 0
        for level in range(len(weights)):
            factor = factors[row, level]
            if factor != 0:
                for i in range(sums.shape[1]):
                    sums[row, i] += factor * weights[level, i]


@disjoint
def _log_ratios(sums: Array, terms: Array, bit: int, llr: Array) -> None:
    width, size, two = uint64(len(terms) - 2), sums.shape[1], uint64(2)
    for i in range(size):
        sums[0, i] /= sums[1, i]
    for i in range(size):
        sums[0, i] = logarithm(sums[0, i]) - terms[bit, i]
    for symbol in range(uint64(size // 2)):
        for axis in range(two):
            llr[two * (symbol * width + uint64(bit)) + axis] = sums[0, two * symbol + axis]


@disjoint
def _moments(sums: Array, mean: Array, variance: Array) -> None:
    for i in range(len(mean)):
        mean[i] = sums[1, i] / sums[0, i]
        sums[2, i] = sums[2, i] / sums[0, i] - mean[i] * mean[i]
    for symbol in range(len(variance)):
        variance[symbol] = max(sums[2, 2 * symbol] + sums[2, 2 * symbol + 1], np.float32(0))
