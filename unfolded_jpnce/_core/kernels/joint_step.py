"""One step on the phase and the strongest atoms' gains and Dopplers; the twin of ``evidence.joint``."""

import math

import numpy as np

from unfolded_jpnce._core.kernels import linearisation
from unfolded_jpnce._core.kernels.compiler import Array, kernel
from unfolded_jpnce._core.kernels.dense import SET, copy, dot, energy, multiply, padded
from unfolded_jpnce._core.kernels.dictionary import derotate, shift
from unfolded_jpnce._core.kernels.instructions import SUBTRACT
from unfolded_jpnce._core.kernels.paths import best_gains, path_slopes
from unfolded_jpnce._core.kernels.settings import WHOLE_SAMPLES, PathSettings

_DOPPLERS_ALONE = PathSettings(float(WHOLE_SAMPLES), 0.0, 0.0, 0.0, 0.0, 1.0, 0.0, 0.0)


@kernel
def ridge_fits(first: int, last: int, atoms: Array, frames: Array, ridge: Array, gains: Array) -> None:
    for frame in range(first, last):
        copy(gains[frame], best_gains(atoms[frame], frames[frame], ridge[frame])[0])


@kernel
def joint_steps(
    first: int,
    last: int,
    rounding: float,
    worst_rise: float,
    atoms: Array,
    derotated: Array,
    weak: Array,
    gains: Array,
    phase: Array,
    loading: Array,
    ratios: Array,
    phase_sizes: Array,
    ridge: Array,
    sizes: Array,
    limits: Array,
    offsets: Array,
    phase_steps: Array,
    freedoms: Array,
) -> None:
    """From ``offsets`` on, the results. ``freedoms (B, 3)`` are the phase's, its shared part, and the Dopplers'."""
    _, count, length = atoms.shape
    signal = np.empty((1, length), atoms.dtype)
    residual = np.empty((1, length), atoms.dtype)
    target = np.empty((1, length), atoms.dtype)
    unknowns, response = linearisation.column_places(1, count, count, 0), np.zeros((length, padded(3 * count)), phase.dtype)
    moved, no_places = np.empty((count, length), atoms.dtype), np.empty((2, count), phase.dtype)
    for frame in range(first, last):
        multiply(signal, gains[frame], atoms[frame], SET)
        for sample in range(length):
            signal[0, sample] += weak[frame, 0, sample]
            residual[0, sample] = derotated[frame, 0, sample] - signal[0, sample]
        slopes, ratio = path_slopes(_DOPPLERS_ALONE, moved, no_places, gains[frame], atoms[frame]), float(ratios[frame])
        columns = linearisation.joined_columns(atoms[frame], slopes, 0, residual)
        gram = linearisation.data_gram(columns, unknowns)
        for index in range(3 * count):
            gram[index, index] += loading[frame, index] + rounding * gram[index, index]
        for index in range(count):
            gram[index, -1] -= loading[frame, index] * gains[frame, 0, index].real
            gram[count + index, -1] -= loading[frame, count + index] * gains[frame, 0, index].imag
        whitened, scale, freedom = linearisation.eliminate_phase(gram, columns, unknowns, signal, phase[frame], ratio)
        step, failed = linearisation.solve_loaded(gram)
        root = linearisation.covariance_root(gram, failed)
        turn, of_dopplers = linearisation.phase_step(whitened, scale, ratio, step, 1.0), 0.0
        for sample in range(length):
            turn[sample] = 0 if failed else phase_sizes[frame] * turn[sample]
        for index in range(count):
            place, limit = 2 * count + index, limits[frame, index]
            offsets[frame, index] = limit * math.tanh(sizes[frame, index] * step[place] / limit)
            of_dopplers += min(max(1 - loading[frame, place] * dot(root[place], root[place]), 0), 1)
        shared = linearisation.phase_response(response, whitened, scale, root)
        freedoms[frame, 0], freedoms[frame, 1], freedoms[frame, 2] = freedom, shared, of_dopplers

        copy(moved, atoms[frame])
        shift(moved, offsets[frame])
        derotate(target, derotated[frame], turn)
        for sample in range(length):
            target[0, sample] -= weak[frame, 0, sample]
        multiply(target, best_gains(moved, target, ridge[frame])[0], moved, SUBTRACT)
        rise = energy(target) / energy(residual) - worst_rise
        share = 1 / math.sqrt(1 + rise) if rise > 0 else 1.0
        for index in range(count):
            offsets[frame, index] *= share
        for sample in range(length):
            phase_steps[frame, sample] = share * turn[sample]
