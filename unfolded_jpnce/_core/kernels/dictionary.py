"""Products with a dictionary's Doppler phasors, which are never written out; see ``_core.dictionary``.

The phasor at sample ``8a + b`` is one at ``8a`` times one at ``b``, so a sum over samples or over a delay's
atoms is a small matrix product. A row of ``waves`` holds an atom's 8 fine phasors, and then its coarse ones
times its variance.
"""

import numpy as np

from unfolded_jpnce._core.kernels.compiler import Array, inner, kernel, leaf
from unfolded_jpnce._core.kernels.dense import SET, copy, multiply
from unfolded_jpnce._core.kernels.instructions import CONJUGATE_LEFT, interleaved
from unfolded_jpnce._core.kernels.elementary import turned

FINE = 8


@leaf
def shift(rows: Array, dopplers: Array) -> None:
    """Give each of ``rows (K, N)`` its Doppler, in place."""
    real = dopplers.dtype.type
    for path in range(len(rows)):
        row, rate = rows[path], real(dopplers[path] / rows.shape[1])
        for sample in range(len(row)):
            row[sample] *= turned(rate * real(np.int32(sample)))


@leaf
def derotate(out: Array, frames: Array, phase: Array) -> None:
    for antenna in range(len(frames)):
        for sample in range(len(phase)):
            out[antenna, sample] = frames[antenna, sample] * turned(phase[sample] * phase.dtype.type(-0.5 / np.pi))


@inner
def fill_waves(waves: Array, dopplers: Array, variances: Array, length: int) -> None:
    """``waves (M, 8 + ⌈N/8⌉)`` for ``dopplers (M,)``."""
    times, turns = np.empty(waves.shape[1], dopplers.dtype), np.empty(waves.shape, dopplers.dtype)
    for index in range(len(times)):
        times[index] = (index if index < FINE else FINE * (index - FINE)) / length
    for atom in range(len(waves)):
        for index in range(len(times)):
            turns[atom, index] = dopplers[atom] * times[index]
    entries, angles = waves.flat, turns.flat
    for index in range(waves.size):
        entries[index] = turned(angles[index])
    for atom in range(len(waves)):
        coarse = interleaved(waves[atom, FINE:])
        for index in range(len(coarse)):
            coarse[index] *= variances[atom]


@inner
def correlate(out: Array, waves: Array) -> None:
    """The covariance over time ``(N, D)`` of each delay's gain."""
    per_delay, found = len(waves) // out.shape[1], np.empty((waves.shape[1] - FINE, FINE), waves.dtype)
    for delay in range(out.shape[1]):
        own, entries = waves[delay * per_delay : (delay + 1) * per_delay], found.flat
        multiply(found, own[:, FINE:].T, own[:, :FINE], SET)
        for lag in range(len(out)):
            out[lag, delay] = entries[lag]


@inner
def project(forms: Array, matches: Array, waves: Array, copies: Array, sums: Array, signal: Array) -> None:
    """``γ·atom·matrix·atomᴴ`` from a matrix's ``sums (N, D)`` along its diagonals, and ``γ·signal·atomᴴ``."""
    per_delay, rows = len(waves) // len(copies), np.zeros((waves.shape[1] - FINE, 2 * FINE), waves.dtype)
    halves = np.empty((per_delay, 2 * FINE), waves.dtype)
    for delay in range(len(copies)):
        for sample in range(len(signal)):
            coarse, fine = divmod(np.uint64(sample), np.uint64(FINE))
            rows[coarse, fine] = sums[sample, delay]
            rows[coarse, fine + np.uint64(FINE)] = copies[delay, sample].conjugate() * signal[sample]
        rows[0, 0] *= 0.5
        first = delay * per_delay
        multiply(halves, waves[first : first + per_delay, FINE:], rows, CONJUGATE_LEFT)
        for column in range(per_delay):
            form, match, wave = forms.dtype.type(0), waves.dtype.type(0), waves[first + column]
            for fine in range(FINE):
                form += (halves[column, fine] * wave[fine].conjugate()).real
                match += halves[column, FINE + fine] * wave[fine].conjugate()
            forms[first + column], matches[first + column] = form + form, match


@inner
def gather_atoms(out: Array, copies: Array, dopplers: Array, index: Array) -> None:
    """The atoms ``index (K,)`` of ``copies (D, N)`` with ``dopplers (M,)``."""
    chosen = np.empty(len(index), dopplers.dtype)
    for place in range(len(index)):
        copy(out[place], copies[index[place] // (len(dopplers) // len(copies))])
        chosen[place] = dopplers[index[place]]
    shift(out[: len(index)], chosen)


@kernel
def shift_rows(first: int, last: int, rows: Array, dopplers: Array) -> None:
    for frame in range(first, last):
        shift(rows[frame], dopplers[frame])
