"""The kernels of ``convolution``."""

import numpy as np

from unfolded_jpnce._jit.compiler import Array, inner, kernel
from unfolded_jpnce._jit.instructions import TILE_ROWS
from unfolded_jpnce.linalg.product_kernel import SET, multiply


@kernel
def add_echoes(first: int, last: int, taps: Array, extended: Array, samples: Array, adjoint: bool) -> None:
    """To ``samples (B, A, N)``, or in the adjoint to the sent signal, ``extended (B, N + L − 1)``."""
    _, antennas, num_lags, length = taps.shape
    for frame in range(first, last):
        for antenna in range(antennas):
            for lag in range(num_lags):
                tap, sent, heard = (
                    taps[frame, antenna, lag],
                    extended[frame, num_lags - 1 - lag :],
                    samples[frame, antenna],
                )
                if adjoint:
                    for sample in range(length):
                        sent[sample] += tap[sample].conjugate() * heard[sample]
                else:
                    for sample in range(length):
                        heard[sample] += tap[sample] * sent[sample]


@inner
def fill_responses(responses: Array, taps: Array, carriers: Array) -> None:
    """``(N, S)``: ``carriers (N + L − 1, S)`` through ``taps (L, N)``, a tile's rows of samples at a time."""
    (num_lags, length), band = taps.shape, np.zeros((TILE_ROWS, len(taps) + TILE_ROWS - 1), taps.dtype)
    for start in range(0, length, TILE_ROWS):
        count = min(TILE_ROWS, length - start)
        for row in range(count):
            for lag in range(num_lags):
                band[row, row + num_lags - 1 - lag] = taps[lag, start + row]
        multiply(responses[start : start + count], band[:, : count + num_lags - 1], carriers[start:], SET)


@kernel
def symbol_responses(first: int, last: int, taps: Array, carriers: Array, responses: Array) -> None:
    for row in range(first, last):
        fill_responses(responses[row], taps[row], carriers)
