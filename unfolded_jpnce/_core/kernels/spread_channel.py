"""A spread's modes in one round of a receiver; the twin of ``spread.modes``."""

import numpy as np

from unfolded_jpnce._core.kernels.compiler import Array, kernel, leaf
from unfolded_jpnce._core.kernels.dense import SET, UPPER, UPPER_LEFT, copy, dot, factor, multiply, transpose
from unfolded_jpnce._core.kernels.instructions import CONJUGATE_LEFT, CONJUGATE_RIGHT, interleaved

# The first arguments of whitened_axes, after its frames.
Axis = tuple[float, Array, Array]


@kernel
def whitened_axes(
    first: int,
    last: int,
    loading: float,
    coordinates: Array,
    modes: Array,
    variances: Array,
    white_modes: Array,
    white_coordinates: Array,
) -> None:
    """``coordinates (G, M)`` and ``modes`` are in double precision, whatever the others are."""
    size, count = coordinates.shape
    weighted, wide = np.empty((count, size), modes.dtype), np.empty((count, count + size), modes.dtype)
    found = np.empty(modes.shape, modes.dtype)
    for frame in range(first, last):
        total = 0.0
        for point in range(size):
            total += variances[frame, point]
            for mode in range(count):
                weighted[mode, point] = variances[frame, point] * coordinates[point, mode]
        multiply(wide[:, :count], weighted, coordinates, UPPER | CONJUGATE_RIGHT)
        transpose(wide[:, count:], coordinates)
        for mode in range(count):
            wide[mode, mode] += loading * total
        factor(wide)
        for mode in range(count):
            copy(white_coordinates[frame, mode], wide[mode, count:])
            for earlier in range(mode):
                wide[mode, earlier] = 0
        multiply(found, wide[:, :count], modes, UPPER_LEFT | CONJUGATE_LEFT)
        copy(white_modes[frame], found)


@kernel
def mode_atoms(
    first: int, last: int, pairs: Array, patterns: Array, courses: Array, copies: Array, atoms: Array
) -> None:
    """``atoms (B, N, R)``."""
    length, delayed = copies.shape[2], np.empty((patterns.shape[1], copies.shape[2]), copies.dtype)
    by_sample, waves = (
        np.empty((length, patterns.shape[1]), copies.dtype),
        np.empty((length, courses.shape[1]), copies.dtype),
    )
    for frame in range(first, last):
        multiply(interleaved(delayed), patterns[frame], interleaved(copies[frame]), SET)
        transpose(by_sample, delayed)
        transpose(waves, courses[frame])
        for sample in range(length):
            _products(atoms[frame, sample], by_sample[sample], waves[sample], pairs)


@leaf
def _products(out: Array, first: Array, second: Array, pairs: Array) -> None:
    for index in range(len(out)):
        out[index] = first[np.uint64(pairs[0, index])] * second[np.uint64(pairs[1, index])]


@kernel
def mode_taps(
    first: int, last: int, pairs: Array, patterns: Array, courses: Array, weights: Array, taps: Array
) -> None:
    """``taps (B, A, L, N)`` of ``weights (B, A, 2R)``."""
    rank, matrix = pairs.shape[1], np.zeros((patterns.shape[1], courses.shape[1]), taps.dtype)
    mixed = np.empty((len(matrix), taps.shape[3]), taps.dtype)
    for frame in range(first, last):
        for antenna, own in enumerate(weights[frame]):
            for index in range(rank):
                matrix[pairs[0, index], pairs[1, index]] = complex(own[index], own[rank + index])
            multiply(mixed, matrix, courses[frame], SET)
            multiply(interleaved(taps[frame, antenna]), patterns[frame].T, interleaved(mixed), SET)


@kernel
def mode_marginals(
    first: int,
    last: int,
    own: Array,
    other: Array,
    coordinates: Array,
    variances: Array,
    means: Array,
    roots: Array,
    found: Array,
) -> None:
    """What one axis shows and expects ``(B, 2, G)``, from ``means (B, A, 2R, 1)`` and their ``roots``."""
    _, count, size = coordinates.shape
    antennas, mixed = means.shape[1], np.empty((count, size), coordinates.dtype)
    for frame in range(first, last):
        for part, factors in enumerate((means[frame], roots[frame])):
            traced = np.zeros((count, count), coordinates.dtype)
            for antenna in range(antennas):
                _add_trace(traced, factors[antenna], own, other, (-0.5 if part else 0.5) / antennas)
            for mode in own[: part * len(own)]:
                traced[mode, mode] += 1
            multiply(mixed, traced, coordinates[frame], SET)
            for point in range(size):
                total = 0.0
                for mode in range(count):
                    total += (coordinates[frame, mode, point].conjugate() * mixed[mode, point]).real
                found[frame, part, point] = variances[frame, point] * max(total, 0)


@leaf
def _add_trace(traced: Array, parts: Array, own: Array, other: Array, scale: float) -> None:
    """Of ``X Xᴴ`` over the other axis, where ``parts`` is X's real part over its imaginary one."""
    rank = len(own)
    for row in range(rank):
        for column in range(row, rank):
            if other[row] == other[column]:
                a, b, c, d = parts[row], parts[rank + row], parts[column], parts[rank + column]
                real, imaginary = dot(a, c) + dot(b, d), dot(b, c) - dot(a, d)
                traced[own[row], own[column]] += complex(scale * real, scale * imaginary)
                if column > row:
                    traced[own[column], own[row]] += complex(scale * real, -scale * imaginary)


@kernel
def learned_priors(
    first: int,
    last: int,
    tiny: float,
    rates: tuple[float, float],
    delay_pool: Array,
    doppler_pool: Array,
    by_delay: Array,
    by_doppler: Array,
    profile: Array,
    spectrum: Array,
) -> None:
    """``SpreadPrior.updated`` in place, from what each axis shows and expects ``(B, 2, ·)``."""
    for frame in range(first, last):
        shown = expected = 0.0
        for point in range(len(delay_pool)):
            shown, expected = shown + by_delay[frame, 0, point], expected + by_delay[frame, 1, point]
        _learn(profile[frame], by_delay[frame], delay_pool, tiny, 1.0, rates[0])
        _learn(
            spectrum[frame],
            by_doppler[frame],
            doppler_pool,
            tiny,
            max(shown / max(expected, 1e-30), 1e-3),
            rates[1],
        )


@leaf
def _learn(values: Array, marginals: Array, pool: Array, tiny: float, overall: float, rate: float) -> None:
    for point in range(len(values)):
        ratio = (dot(marginals[0], pool[point]) + tiny) / (dot(marginals[1], pool[point]) + tiny)
        values[point] *= (ratio / overall) ** rate
