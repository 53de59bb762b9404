"""The beam search for the likeliest symbols; the kernel of ``tree_search``."""

import math

import numpy as np

from unfolded_jpnce._jit.compiler import Array, kernel, leaf
from unfolded_jpnce._jit.instructions import dot
from unfolded_jpnce.linalg.product_kernel import copy, padded


@kernel
def likeliest(
    first: int,
    last: int,
    width: int,
    levels: Array,
    means: Array,
    covariances: Array,
    site_means: Array,
    site_variances: Array,
    found: Array,
) -> None:
    size, real = means.shape[1], means.dtype
    beams, costs = np.zeros((2, width, size), real), np.empty(width, real)
    choices, kept = np.empty((3, width * len(levels)), real), np.empty(width * len(levels), np.uint32)
    order, remaining = np.empty(size, np.int64), np.empty(size, real)
    for frame in range(first, last):
        factor, count, costs[0] = np.zeros((size, size), real), 1, 0
        _factor_surest_first(factor, order, remaining, covariances[frame], site_variances[frame])
        for depth, place in enumerate(order):
            parents, children = beams[depth % 2, :count], beams[1 - depth % 2]
            site = site_means[frame, place], site_variances[frame, place]
            _grow(choices, parents, costs, factor[place, : depth + 1], levels, means[frame, place], site)
            count = _keep_best(children, costs, parents, choices, kept[: count * len(levels)], depth)
        best = 0
        for choice in range(count):
            best = choice if costs[choice] < costs[best] else best
        for index in range(size):
            found[frame, index] = (
                means[frame, index] + dot(beams[size % 2, best], factor[index]) if count else math.nan
            )


@leaf
def _factor_surest_first(
    factor: Array, order: Array, remaining: Array, covariance: Array, site_variances: Array
) -> None:
    """The pivoted Cholesky factor, with a row for each value and a column for each depth, and its pivots."""
    size = len(order)
    for index in range(size):
        order[index], remaining[index] = index, covariance[index, index]
    for depth in range(size):
        best, surest = depth, -math.inf
        for position in range(depth, size):
            index = order[position]
            remaining[index] = max(remaining[index], 1e-6 * covariance[index, index])
            sureness = 1 / remaining[index] - 1 / site_variances[index]
            if sureness > surest:
                best, surest = position, sureness
        place, order[best] = order[best], order[depth]
        deviation, earlier, order[depth] = math.sqrt(remaining[place]), factor[place, :depth], place
        factor[place, depth] = deviation
        for index in order[depth + 1 :]:
            factor[index, depth] = entry = (
                covariance[place, index] - dot(earlier, factor[index])
            ) / deviation
            remaining[index] -= entry * entry


@leaf
def _grow(
    choices: Array,
    parents: Array,
    costs: Array,
    row: Array,
    levels: Array,
    mean: float,
    site: tuple[float, float],
) -> None:
    """The innovation and the cost of each level under each parent, into two rows of ``choices``."""
    count, real, expected = len(parents), row.dtype.type, choices[2]
    earlier, scale, precision = row[:-1], real(1 / row[-1]), real(1 / site[1])
    for parent in range(count):
        expected[parent] = mean + dot(earlier, parents[parent])
    for level, value in enumerate(levels):
        of_site = (value - site[0]) * (value - site[0]) * precision
        offsets, grown = choices[0, level * count :], choices[1, level * count :]
        for parent in range(count):
            offsets[parent] = offset = (value - expected[parent]) * scale
            grown[parent] = costs[parent] + real(0.5) * (offset * offset - of_site)


@leaf
def _keep_best(children: Array, costs: Array, parents: Array, choices: Array, kept: Array, depth: int) -> int:
    """Fill ``children`` and their ``costs`` from the ``len(kept)`` choices, and say how many there are."""
    offsets, grown, scratch, taken = choices[0], choices[1, : len(kept)], choices[2, : len(kept)], 0
    copy(scratch, grown)
    limit = _smallest(scratch, min(len(children), len(kept)) - 1)
    for choice in range(len(kept)):
        kept[taken], taken = choice, taken + (grown[choice] < limit)
    # Those at the limit come last, so that a tie cannot crowd out a better choice.
    for choice in range(len(kept)):
        if grown[choice] == limit:
            kept[taken], taken = choice, taken + 1
    count, used = min(taken, len(children)), min(padded(depth), children.shape[1])
    for child in range(count):
        copy(children[child], parents[kept[child] % np.uint32(len(parents)), :used])
        children[child, depth], costs[child] = offsets[kept[child]], grown[kept[child]]
    return count


@leaf
def _smallest(values: Array, rank: int) -> float:
    """The value of that rank, from 0, by a quickselect without branches. It shuffles ``values``."""
    begin, end = 0, len(values) - 1
    while begin < end:
        pivot, below = values[rank], begin
        values[rank] = values[end]
        for index in range(begin, end):
            value = values[index]
            values[index], values[below] = values[below], value
            below += value < pivot
        values[end], values[below] = values[below], pivot
        begin, end = below + 1 if below <= rank else begin, below - 1 if below >= rank else end
    return values[rank]
