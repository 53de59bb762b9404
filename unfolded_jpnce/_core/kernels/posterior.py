"""The gains' posterior in the samples' dimension; the twin of ``_core.sample_posterior``.

The products with the dictionary run along the covariance's diagonals. A group of frames lies side by side
in them, as wide as one tile, so that all share each pass over the table of lag products.
"""

import numpy as np

from unfolded_jpnce._core.kernels.compiler import Array, inner, kernel, leaf, strided
from unfolded_jpnce._core.kernels.dense import (
    LOWER_LEFT,
    LOWER_RIGHT,
    SET,
    UPPER,
    aligned,
    copy,
    dot,
    factor,
    hermitian,
    inverse_factor,
    invert_adjoint,
    multiply,
    transpose,
)
from unfolded_jpnce._core.kernels.dictionary import FINE, correlate, fill_waves, gather_atoms, project
from unfolded_jpnce._core.kernels.instructions import CONJUGATE_LEFT, SUBTRACT, TILE_BYTES, interleaved


@kernel
def sample_posteriors(
    first: int,
    last: int,
    copies: Array,
    products: Array,
    dopplers: Array,
    frames: Array,
    prior: Array,
    weak: Array,
    strong: Array,
    noise: Array,
    alike: bool,
    mean: Array,
    variance: Array,
    determination: Array,
    signal: Array,
    precision: Array,
    roots: Array,
    filters: Array,
    failed: Array,
) -> None:
    """``weak`` is ``prior`` without the ``strong`` atoms. The arguments from ``mean`` on are the results."""
    (num_delays, length), width, kind = copies.shape, TILE_BYTES // frames.itemsize, frames.dtype
    by_delay, diagonals = np.zeros((length, num_delays, width), kind), aligned(length * (length + 1) // 2, width, frames)
    waves = np.empty((width, prior.shape[1], FINE - -length // FINE), kind)
    weighted, rows = np.empty((width, length), kind), np.empty((strong.shape[1] + 1, length), kind)
    strong_means, work, white = np.empty((width, strong.shape[1]), kind), aligned(length, length, frames), aligned(length, length, frames)
    broken = False
    for start in range(first, last, width):
        group = range(min(width, last - start))
        for member in group:
            fill_waves(waves[member], dopplers[start + member], weak[start + member], length)
            correlate(by_delay[:, :, member], waves[member])
        for lag in range(length):
            multiply(_diagonal(diagonals, lag, length), products[lag, :, : length - lag].T, by_delay[lag], SET)
        for member in group:
            frame = start + member
            if frame == first or not alike:
                _exchange(work, diagonals[:, member], True)
                for sample in range(length):
                    work[sample, sample] += noise[frame]
                broken = factor(work)
                invert_adjoint(white, work)
            multiply(work, white.T, white, UPPER | LOWER_RIGHT | CONJUGATE_LEFT)
            gather_atoms(rows, copies, dopplers[frame], strong[frame])
            copy(rows[-1], frames[frame])
            results = strong_means[member], roots[frame], filters[frame], weighted[member]
            failed[frame] = _add_strong(work, white, rows, prior[frame], strong[frame], *results) or broken
            for sample in range(length):
                signal[frame, sample] = frames[frame, sample] - noise[frame] * weighted[member, sample]
            if len(precision):
                hermitian(precision[frame], work)
            _exchange(work, diagonals[:, member], False)
        for lag in range(length):
            multiply(by_delay[lag], products[lag, :, : length - lag], _diagonal(diagonals, lag, length), CONJUGATE_LEFT)
        for member in group:
            frame = start + member
            shares, spreads = determination[frame], variance[frame]
            project(shares, mean[frame], waves[member], copies, by_delay[:, :, member], weighted[member])
            one = prior.dtype.type(1)
            for atom in range(len(shares)):
                shares[atom] = min(max(shares[atom], one - one), one)
                spreads[atom] = prior[frame, atom] * (one - shares[atom])
            for place, atom in enumerate(strong[frame]):
                row = interleaved(roots[frame, place])
                mean[frame, atom], spreads[atom] = strong_means[member, place], dot(row, row)
                shares[atom] = max(1 - spreads[atom] / prior[frame, atom], 0)


@inner
def _diagonal(diagonals: Array, lag: int, length: int) -> Array:
    start = lag * length - lag * (lag - 1) // 2
    return diagonals[start : start + length - lag]


@strided
def _exchange(matrix: Array, diagonals: Array, to_matrix: bool) -> None:
    """Between an upper triangle and its diagonals, one after another."""
    place = 0
    for lag in range(len(matrix)):
        corner, diagonal = matrix[:, lag:], diagonals[place:]
        if to_matrix:
            for row in range(len(matrix) - lag):
                corner[row, row] = diagonal[row]
        else:
            for row in range(len(matrix) - lag):
                diagonal[row] = corner[row, row]
        place += len(matrix) - lag


@inner
def _add_strong(
    precision: Array,
    white: Array,
    rows: Array,
    prior: Array,
    strong: Array,
    mean: Array,
    root: Array,
    explained: Array,
    weighted: Array,
) -> bool:
    """Take the strong atoms into ``precision = whiteᴴ white``. ``rows`` are they and the frame."""
    (count, length), kind, trace = explained.shape, rows.dtype, 0.0
    columns, whitened = np.empty((length, count + 1), kind), np.empty((length, count + 1), kind)
    gram, filtered = np.empty((count, count + 1), kind), np.empty(rows.shape, kind)
    transpose(columns, rows, True)
    multiply(whitened, white, columns, LOWER_LEFT)
    multiply(gram, whitened[:, :count].T, whitened, UPPER | CONJUGATE_LEFT)
    multiply(filtered, whitened.T, white, LOWER_RIGHT | CONJUGATE_LEFT)
    for sample in range(length):
        trace += precision[sample, sample].real
    for place in range(count):
        gram[place, place] += 1 / prior[strong[place]] + 32 * np.finfo(prior.dtype).eps * trace / length
    found, failed = inverse_factor(gram)
    copy(root, found)
    multiply(explained, root.T, filtered[:count], LOWER_LEFT | CONJUGATE_LEFT)
    multiply(filtered[count:], gram[:, count:].T, explained, SUBTRACT | CONJUGATE_LEFT)
    copy(weighted, filtered[count])
    multiply(precision, explained.T, explained, SUBTRACT | CONJUGATE_LEFT | UPPER)
    for place in range(count):
        total = kind.type(0)
        for later in range(place, count):
            total += root[place, later] * gram[later, count]
        mean[place] = total.conjugate()
    return failed
