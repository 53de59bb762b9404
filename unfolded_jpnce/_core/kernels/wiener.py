"""The tridiagonal ``T = Λ + diag(weights)`` of a random walk, eliminated from its last sample back.

Its factor is one ``scale`` for each sample, the inverse root of the pivot. Columns are ``(N, R)``.
"""

import math

import numpy as np

from unfolded_jpnce._core.kernels.compiler import Array, inner, kernel, leaf


@inner
def wiener_factor(weights: Array) -> Array:
    # What the later samples hold a sample to only adds up, so nothing cancels however small the weights.
    scale, anchor = np.empty(len(weights), weights.dtype), 0.0
    for sample in range(len(weights) - 1, -1, -1):
        anchor += weights[sample]
        share = 1 / (1 + anchor)
        scale[sample], anchor = math.sqrt(share), anchor * share
    return scale


@leaf
def log_determinant(scale: Array) -> float:
    total, product = 0.0, 1.0
    for sample in range(len(scale)):
        product *= scale[sample]
        if product < 1e-100:
            total, product = total + math.log(product), 1.0
    return -2 * (total + math.log(product))


@inner
def variances(scale: Array) -> Array:
    """The diagonal of ``T⁻¹``."""
    found, variance = np.empty(len(scale), scale.dtype), 0.0
    for sample in range(len(scale)):
        share = scale[sample] * scale[sample]
        found[sample] = variance = share + share * share * variance
    return found


@leaf
def whiten(columns: Array, scale: Array) -> None:
    """In place, to the X with ``XᵀX = columnsᵀ T⁻¹ columns``."""
    later, carried = columns[-1], scale.dtype.type(0)
    for sample in range(len(scale) - 1, -1, -1):
        own, factor = columns[sample], scale[sample]
        for index in range(len(own)):
            own[index] = factor * (own[index] + carried * later[index])
        later, carried = own, factor


@leaf
def complete(columns: Array, scale: Array) -> None:
    """Finish in place what :func:`whiten` began: ``T⁻¹ columns``."""
    for sample in range(len(scale)):
        own, earlier, factor = columns[sample], columns[max(sample - 1, 0)], scale[sample]
        carried = factor if sample else scale.dtype.type(0)
        for index in range(len(own)):
            own[index] = factor * (own[index] + carried * earlier[index])


@leaf
def roughness(phase: Array) -> float:
    total = phase[0] * phase[0]
    for sample in range(1, len(phase)):
        step = phase[sample] - phase[sample - 1]
        total += step * step
    return total


@kernel
def solve(first: int, last: int, weights: Array, columns: Array) -> None:
    for frame in range(first, last):
        scale = wiener_factor(weights[frame])
        whiten(columns[frame], scale)
        complete(columns[frame], scale)
