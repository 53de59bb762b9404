"""The expected error of a linearised channel; the twin of ``paths.uncertainty.channel_error``."""

import numpy as np

from unfolded_jpnce._core.kernels.compiler import Array, inner, kernel
from unfolded_jpnce._core.kernels.dense import SET, UPPER, dot, multiply, power, transpose
from unfolded_jpnce._core.kernels.instructions import interleaved


@inner
def _gram(rows: Array) -> tuple[Array, Array]:
    """The upper triangle of ``rows rowsᵀ``, and ``rowsᵀ``."""
    columns, gram = np.empty(rows.shape[::-1], rows.dtype), np.empty((len(rows), len(rows)), rows.dtype)
    transpose(columns, rows)
    multiply(gram, rows, columns, UPPER)
    return gram, columns


@kernel
def channel_errors(
    first: int,
    last: int,
    roots: Array,
    patterns: Array,
    courses: Array,
    taps: Array,
    responses: Array,
    phase_variances: Array,
    errors: Array,
) -> None:
    """``errors (2, B, A)`` takes the part that scales with the noise, and the part of ``phase_variances``.

    ``roots`` are the rows that each antenna sees. ``responses (B, N, T)`` is empty for an ideal oscillator.
    """
    _, antennas, size, length = courses.shape
    along, mixed = np.empty((size, length), taps.dtype), np.empty((length, size), roots.dtype)
    for frame in range(first, last):
        overlaps = _gram(patterns[frame])[0]
        for antenna in range(antennas):
            (covariance, columns), own = _gram(roots[frame, antenna]), taps[frame, antenna]
            metric, total, of_phase = _gram(interleaved(courses[frame, antenna]))[0], 0.0, 0.0
            for row in range(size):
                for column in range(row, size):
                    total += (
                        (1 + (column > row))
                        * overlaps[row, column]
                        * metric[row, column]
                        * covariance[row, column]
                    )
            if len(responses):
                multiply(interleaved(along), patterns[frame], interleaved(own), SET)
                multiply(mixed, responses[frame], columns, SET)
                for row in range(size):
                    for sample in range(length):
                        turn = courses[frame, antenna, row, sample] * along[row, sample].conjugate()
                        total += 2 * mixed[sample, row] * turn.imag
                for sample in range(length):
                    strength = 0.0
                    for lag in range(len(own)):
                        strength += power(own[lag, sample])
                    total += strength * dot(responses[frame, sample], responses[frame, sample])
                    of_phase += strength * phase_variances[frame, sample]
            errors[0, frame, antenna], errors[1, frame, antenna] = total, of_phase
