"""The gains' posterior in the samples' dimension; the twin of ``_core.sample_posterior``.

The products with the dictionary run along the covariance's diagonals. A group of frames lies side by side
in them, as wide as one tile, so that all share each pass over the table of lag products.
"""

import numpy as np

from unfolded_jpnce._core.kernels.compiler import Array, inner, kernel, leaf
from unfolded_jpnce._core.kernels.dense import (
    LOWER_LEFT,
    LOWER_RIGHT,
    SET,
    UPPER,
    copy,
    dot,
    factor,
    inverse_factor,
    invert,
    mirror,
    multiply,
    transpose,
)
from unfolded_jpnce._core.kernels.instructions import (
    CONJUGATE_LEFT,
    CONJUGATE_RIGHT,
    SUBTRACT,
    TILE_BYTES,
    interleaved,
)
from unfolded_jpnce._core.kernels.paths import shift


@kernel
def sample_posteriors(
    first: int,
    last: int,
    copies: Array,
    products: Array,
    phasors: Array,
    frames: Array,
    prior: Array,
    weak: Array,
    strong: Array,
    noise: Array,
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
    by_delay = np.zeros((length, num_delays, width), kind)
    diagonals = np.empty((length * (length + 1) // 2, width), kind)
    weighted, work = np.empty((width, length), kind), np.empty((3, length), kind)
    upper, root, adjoint = np.zeros((3, length, length), kind)
    for start in range(first, last, width):
        group = range(start, min(start + width, last))
        for frame in group:
            _correlations(by_delay[:, :, frame - start], weak[frame], phasors[frame], work[0])
        for lag in range(length):
            multiply(_diagonal(diagonals, lag, length), products[lag, :, : length - lag].T, by_delay[lag], SET)
        for frame in group:
            _exchange(upper, diagonals[:, frame - start], True)
            for sample in range(length):
                upper[sample, sample] += noise[frame]
            broken = factor(upper)
            invert(root, upper)
            transpose(adjoint, root, True)
            multiply(precision[frame], root, adjoint, UPPER | LOWER_RIGHT)
            mirror(precision[frame])
            rows = np.empty((strong.shape[1] + 1, length), kind)
            gather_atoms(rows, copies, phasors[frame], strong[frame])
            copy(rows[-1], frames[frame])
            strong_mean, strong_root, failed[frame] = _add_strong(
                precision[frame], rows, prior[frame], strong[frame], filters[frame], weighted[frame - start]
            )
            failed[frame] |= broken
            copy(roots[frame], strong_root)
            for place in range(len(strong_root)):
                atom, row = strong[frame, place], interleaved(strong_root[place])
                mean[frame, atom], variance[frame, atom] = strong_mean[place], dot(row, row)
                determination[frame, atom] = max(1 - variance[frame, atom] / prior[frame, atom], 0)
            for sample in range(length):
                signal[frame, sample] = frames[frame, sample] - noise[frame] * weighted[frame - start, sample]
            _exchange(precision[frame], diagonals[:, frame - start], False)
        for lag in range(length):
            multiply(by_delay[lag], products[lag, :, : length - lag], _diagonal(diagonals, lag, length), CONJUGATE_LEFT)
        for frame in group:
            sums, residual = by_delay[:, :, frame - start], weighted[frame - start]
            _weak_atoms(mean[frame], variance[frame], determination[frame], weak[frame], phasors[frame], copies, sums, residual, work)


@inner
def _diagonal(diagonals: Array, lag: int, length: int) -> Array:
    start = lag * length - lag * (lag - 1) // 2
    return diagonals[start : start + length - lag]


@leaf
def _exchange(matrix: Array, diagonals: Array, to_matrix: bool) -> None:
    """Between an upper triangle and its diagonals, one after another."""
    entries, length, place = matrix.flat, len(matrix), 0
    for lag in range(length):
        for row in range(length - lag):
            if to_matrix:
                entries[row * (length + 1) + lag] = diagonals[np.uint64(place + row)]
            else:
                diagonals[np.uint64(place + row)] = entries[row * (length + 1) + lag]
        place += length - lag


@leaf
def _correlations(out: Array, variances: Array, phasors: Array, work: Array) -> None:
    """Over time ``(N, D)``, of the atoms of each delay."""
    total, per_delay = interleaved(work), phasors.shape[1]
    for delay in range(len(phasors)):
        for index in range(len(total)):
            total[index] = 0
        for column in range(per_delay):
            wave, weight = interleaved(phasors[delay, column]), variances[delay * per_delay + column]
            for index in range(len(total)):
                total[index] += weight * wave[index]
        for lag in range(len(work)):
            out[lag, delay] = work[lag]


@inner
def _add_strong(
    precision: Array, rows: Array, prior: Array, strong: Array, explained: Array, weighted: Array
) -> tuple[Array, Array, bool]:
    """Take the strong atoms into ``precision``. ``rows`` are they and the frame, whose filtered rest is kept."""
    (count, length), kind = explained.shape, rows.dtype
    filtered, columns = np.empty(rows.shape, kind), np.empty((length, count + 1), kind)
    gram, mean, trace = np.empty((count, count + 1), kind), np.zeros(count, kind), 0.0
    multiply(filtered, rows, precision, SET)
    transpose(columns, rows, False)
    multiply(gram, filtered[:count], columns, UPPER | CONJUGATE_RIGHT)
    for sample in range(length):
        trace += precision[sample, sample].real
    for place in range(count):
        gram[place, place] += 1 / prior[strong[place]] + 32 * np.finfo(prior.dtype).eps * trace / length
    root, failed = inverse_factor(gram)
    multiply(explained, root.T, filtered[:count], LOWER_LEFT | CONJUGATE_LEFT)
    copy(weighted, filtered[count])
    multiply(weighted[None], gram[:, count:].T, explained, SUBTRACT | CONJUGATE_LEFT)
    multiply(precision, explained.T, explained, SUBTRACT | CONJUGATE_LEFT)
    for place in range(count):
        for later in range(place, count):
            mean[place] += (root[place, later] * gram[later, count]).conjugate()
    return mean, root, failed


@leaf
def _weak_atoms(
    mean: Array,
    variance: Array,
    determination: Array,
    weak: Array,
    phasors: Array,
    copies: Array,
    sums: Array,
    weighted: Array,
    work: Array,
) -> None:
    """From the precision's ``sums (N, D)`` along each diagonal, and the filtered residual."""
    along, real, imaginary = interleaved(work[0]), interleaved(work[1]), interleaved(work[2])
    for delay in range(len(phasors)):
        for lag in range(len(weighted)):
            work[0, lag] = sums[lag, delay]
        for sample in range(len(weighted)):
            work[1, sample] = product = copies[delay, sample].conjugate() * weighted[sample]
            imaginary[2 * sample], imaginary[2 * sample + 1] = product.imag, -product.real
        along[0] /= 2
        for column in range(phasors.shape[1]):
            atom, wave = delay * phasors.shape[1] + column, interleaved(phasors[delay, column])
            form = first = second = weak.dtype.type(0)
            for index in range(len(wave)):
                form += along[index] * wave[index]
                first += real[index] * wave[index]
                second += imaginary[index] * wave[index]
            if weak[atom]:
                determination[atom] = share = min(max(2 * weak[atom] * form, 0), 1)
                mean[atom], variance[atom] = complex(weak[atom] * first, weak[atom] * second), weak[atom] * (1 - share)


@leaf
def gather_atoms(out: Array, copies: Array, phasors: Array, index: Array) -> None:
    for place in range(len(index)):
        delay, column = divmod(index[place], phasors.shape[1])
        for sample in range(out.shape[1]):
            out[place, sample] = copies[delay, sample] * phasors[delay, column, sample]


@kernel
def grid_atoms(first: int, last: int, copies: Array, phasors: Array, index: Array, atoms: Array) -> None:
    for frame in range(first, last):
        gather_atoms(atoms[frame], copies[frame % len(copies)], phasors[frame], index[frame])


@kernel
def doppler_waves(first: int, last: int, dopplers: Array, waves: Array) -> None:
    """``(B, K)`` to ``(B, K, N)``."""
    for frame in range(first, last):
        entries = waves[frame].flat
        for index in range(waves[frame].size):
            entries[index] = 1
        shift(waves[frame], dopplers[frame])
