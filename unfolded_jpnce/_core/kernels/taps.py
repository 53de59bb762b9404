"""Time-varying taps ``(A, L, N)`` on a signal with its prefix, ``(N + L − 1,)``, and the adjoint."""

from unfolded_jpnce._core.kernels.compiler import Array, kernel


@kernel
def add_echoes(first: int, last: int, taps: Array, extended: Array, samples: Array, adjoint: bool) -> None:
    """To ``samples (B, A, N)``, or in the adjoint to ``extended``."""
    _, antennas, num_lags, length = taps.shape
    for frame in range(first, last):
        for antenna in range(antennas):
            for lag in range(num_lags):
                tap, sent, heard = taps[frame, antenna, lag], extended[frame, num_lags - 1 - lag :], samples[frame, antenna]
                if adjoint:
                    for sample in range(length):
                        sent[sample] += tap[sample].conjugate() * heard[sample]
                else:
                    for sample in range(length):
                        heard[sample] += tap[sample] * sent[sample]
