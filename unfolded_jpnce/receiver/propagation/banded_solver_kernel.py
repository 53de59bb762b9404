"""The receiver's banded covariance; the kernel of ``banded_solver`` and ``block_chain``.

Each block of m real values is one wide matrix: its covariance, that with the next block and with the walk,
and all that is to be whitened. Factoring it in place does the Kalman filter's whole step.
"""

import math

import numpy as np

from unfolded_jpnce._jit.compiler import Array, disjoint, inner, kernel, leaf, strided
from unfolded_jpnce._jit.instructions import ADD, CONJUGATE_LEFT, CONJUGATE_RIGHT, SUBTRACT, interleaved
from unfolded_jpnce.linalg.cholesky_kernel import factor, invert, substitute
from unfolded_jpnce.linalg.product_kernel import LOWER_LEFT, SET, UPPER, UPPER_LEFT, copy, multiply


@kernel
def banded_solutions(
    first: int,
    last: int,
    num_repeated: int,
    num_known: int,
    amplitude: float,
    rounding: float,
    signals: Array,
    walks: Array,
    taps: Array,
    atoms: Array,
    slopes: Array,
    stepping: Array,
    target: Array,
    offset: Array,
    variances: Array,
    half_noise: Array,
    steps: Array,
    roots: Array,
    weights: Array,
    forms: Array,
    failures: Array,
) -> None:
    """``signals (n + 1, block, ·)`` are the repeated, the known and the probing ones at the sources."""
    (_, antennas, length), real, count, block = target.shape, offset.dtype, len(signals) - 1, signals.shape[1]
    size, fixed, num_probes = 2 * antennas * block, 2 * (num_repeated + num_known), walks.shape[1]
    groups = (0, 2 * num_repeated, fixed, fixed + offset.shape[1])
    num_rows = groups[3] + 2 * num_probes + 1
    chain, turns = np.zeros((count, size, 2 * size + 1 + num_rows), real), np.zeros((count, size), real)
    matrices = np.zeros((count + 1, 2 * block, antennas * block), taps.dtype)
    for frame in range(first, last):
        _spread_out(matrices, taps[frame])
        gram, before, walk, failed = (
            np.zeros((num_rows, num_rows), real),
            np.zeros((1, size + 1 + num_rows), real),
            0.0,
            False,
        )
        for index in range(count):
            wide, rows, start = chain[index], chain[index, :, 2 * size + 1 :], index * block
            _add_echoes(
                wide, matrices, signals, index, num_repeated, length, amplitude, variances[frame], fixed
            )
            for place in range(antennas * min(block, length - start)):
                sample, antenna = start + place // antennas, place % antennas
                own = atoms[frame, sample], slopes[frame, antenna, :, sample], walks[sample]
                turn = stepping[frame, antenna, sample]
                turns[index, 2 * place], turns[index, 2 * place + 1] = turn.real, turn.imag
                _set_rows(
                    wide[2 * place],
                    wide[2 * place + 1],
                    *own,
                    turn,
                    target[frame, antenna, sample],
                    antenna,
                    antennas,
                )
            _clear(rows, 2 * antennas * (length - start))
            if index:
                gain = chain[index - 1, :, size:]
                # A sample reaches only as far into the next block as it lies in its own.
                shape = UPPER_LEFT if antennas <= 2 else SET
                multiply(wide[:, :size], gain[:, :size].T, gain[:, :size], SUBTRACT | UPPER | shape)
                multiply(rows, gain[:, :size].T, gain[:, size + 1 :], SUBTRACT | shape)
                for column in range(size + 1):
                    before[0, column] = 0
                multiply(before, gain[:, size : size + 1].T, gain, ADD)
                walk += block - before[0, size]
            _add_walk(wide, turns[index], before[0], walk, half_noise[frame], 2 * antennas)
            failed |= factor(wide)

        whitened = chain.reshape(count * size, -1)[:, 2 * size + 1 :]
        multiply(gram, whitened.T, whitened, UPPER)
        for place in range(offset.shape[1]):
            gram[fixed + place, -1] -= offset[frame, place]
        for group in range(3):
            failed |= _eliminate(gram, groups[group], groups[group + 1], group == 1, rounding * (group == 2))
        solution = np.zeros(chain.shape[2], real)
        solution[-1] = -1
        substitute(solution[2 * size + 1 :], gram[: groups[3]])
        copy(steps[frame], solution[2 * size + 1 + fixed : 2 * size + 1 + groups[3]])
        invert(roots[frame], gram[fixed : groups[3], fixed : groups[3]])
        for place in range(forms.shape[1]):
            forms[frame, place] = gram[groups[3] + place, groups[3] + place]
        for index in range(count - 1, -1, -1):
            substitute(solution, chain[index])
            for place in range(size):
                solution[size + place] = solution[place]
                solution[2 * size] += solution[place] * turns[index, place]
            copy(weights[frame, index], solution[:size])
        failures[frame] = failed


@leaf
def _spread_out(matrices: Array, taps: Array) -> None:
    """For each block, from the sources of the block before and its own to its samples."""
    (antennas, num_lags, length), block = taps.shape, matrices.shape[1] // 2
    for antenna in range(antennas):
        for start in range(0, length, block):
            matrix = matrices[start // block]
            for lag in range(num_lags):
                for sample in range(min(block, length - start)):
                    matrix[block + sample - lag, sample * antennas + antenna] = taps[
                        antenna, lag, start + sample
                    ]


@inner
def _add_echoes(
    wide: Array,
    matrices: Array,
    signals: Array,
    index: int,
    num_repeated: int,
    length: int,
    amplitude: float,
    variance: float,
    fixed: int,
) -> None:
    """The covariance that the unrepeated sources give, and the echoes of ``signals``."""
    (_, block, num_signals), matrix, size = signals.shape, matrices[index], len(wide)
    unrepeated = length - num_repeated
    scaled, products = (
        np.zeros(matrix.shape, matrix.dtype),
        np.zeros((size // 2, size + num_signals), matrix.dtype),
    )
    gain, root = wide.dtype.type(amplitude**2 * variance), wide.dtype.type(math.sqrt(variance))
    for source in range(2 * block):
        if 0 <= (index - 1) * block + source < unrepeated:
            given, own = interleaved(matrix[source]), interleaved(scaled[source])
            for place in range(size):
                own[place] = gain * given[place]
    # A sample hears the sources of its own block up to itself, and those of the block before from itself on.
    earlier = CONJUGATE_LEFT | (UPPER_LEFT if size == 2 * block else SET)
    later, covariance = ADD | CONJUGATE_LEFT | LOWER_LEFT, products[:, : size // 2]
    multiply(covariance, scaled[:block].T, matrix[:block], earlier | UPPER)
    multiply(covariance, scaled[block:].T, matrix[block:], later | UPPER)
    multiply(products[:, size // 2 : size], scaled[block:].T, matrices[index + 1, :block], later)
    # The repeated samples lie at the frame's two ends.
    start = 0 if index == 0 or (index + 1) * block > unrepeated else num_repeated
    echoes = products[:, size + start :]
    multiply(echoes, matrix[:block].T, signals[index, :, start:], earlier | CONJUGATE_RIGHT)
    multiply(echoes, matrix[block:].T, signals[index + 1, :, start:], later | CONJUGATE_RIGHT)
    num_probes = num_signals - fixed // 2
    for place in range(size // 2):
        found, real, imaginary = interleaved(products[place]), wide[2 * place], wide[2 * place + 1]
        _as_real(real[2 * place :], imaginary[2 * place :], found[2 * place : 2 * size], wide.dtype.type(1))
        _as_real(real[2 * size + 1 :], imaginary[2 * size + 1 :], found[2 * size : 2 * size + fixed], root)
        for probe in range(-num_probes, 0):
            column = probe - num_probes - 1
            real[column], imaginary[column] = found[2 * probe], -found[2 * probe + 1]


@disjoint
def _as_real(real: Array, imaginary: Array, values: Array, scale: float) -> None:
    """The two rows of a complex row whose conjugates are ``values``, interleaved."""
    for index in range(len(values) // 2):
        first, second = scale * values[2 * index], scale * values[2 * index + 1]
        real[2 * index], real[2 * index + 1] = first, second
        imaginary[2 * index], imaginary[2 * index + 1] = -second, first


@disjoint
def _set_rows(
    real: Array,
    imaginary: Array,
    atoms: Array,
    slopes: Array,
    walks: Array,
    turn: complex,
    target: complex,
    antenna: int,
    antennas: int,
) -> None:
    """One sample of the parameters' derivatives, of the probing walks and of the target."""
    count, end = len(atoms), len(real) - 2 * len(walks) - 1 - len(slopes)
    for other in range(antennas):
        start, seen = end - 2 * count * (antennas - other), real.dtype.type(other == antenna)
        by_real, by_imaginary = (
            (real[start:], imaginary[start:]),
            (real[start + count :], imaginary[start + count :]),
        )
        for index in range(count):
            first, second = seen * atoms[index].real, seen * atoms[index].imag
            by_real[0][index], by_real[1][index] = first, second
            by_imaginary[0][index], by_imaginary[1][index] = -second, first
    for index in range(len(slopes)):
        real[end + index], imaginary[end + index] = slopes[index].real, slopes[index].imag
    for index in range(len(walks)):
        real[index - len(walks) - 1], imaginary[index - len(walks) - 1] = (
            turn.real * walks[index],
            turn.imag * walks[index],
        )
    real[-1], imaginary[-1] = target.real, target.imag


@strided
def _clear(rows: Array, start: int) -> None:
    """Those past the frame's end, which the frame before may have left NaN."""
    for row in range(start, len(rows)):
        for column in range(rows.shape[1]):
            rows[row, column] = 0


@disjoint
def _add_walk(wide: Array, turn: Array, before: Array, walk: float, noise: float, per_step: int) -> None:
    """``before`` is what earlier blocks reveal of the walk: for these values, itself and the rows."""
    size, for_rows = len(wide), before[len(wide) + 1 :]
    for row in range(size):
        own = turn[row]
        wide[row, 2 * size] = ahead = wide.dtype.type(own * (walk + row // per_step + 1) - before[row])
        covariance, later, links, rows = wide[row, row:], turn[row:], before[row:], wide[row, 2 * size + 1 :]
        for column in range(size - row):
            covariance[column] += ahead * later[column] - own * links[column]
        covariance[0] += noise
        for column in range(len(rows)):
            rows[column] -= own * for_rows[column]


@inner
def _eliminate(gram: Array, begin: int, end: int, is_negative: bool, rounding: float) -> bool:
    """Take out these unknowns, whose prior variance is 1 or −1. Their rows are left for back substitution."""
    for row in range(begin, end):
        if is_negative:
            entries = gram[row, row:]
            for column in range(len(entries)):
                entries[column] = -entries[column]
        gram[row, row] += 1 + rounding * gram[row, row]
    failed, coupling = factor(gram[begin:end, begin:]), gram[begin:end, end:]
    multiply(gram[end:, end:], coupling.T, coupling, UPPER | (ADD if is_negative else SUBTRACT))
    return failed
