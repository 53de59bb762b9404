"""A whole run of sharp paths under the dense solver; a twin of ``Propagation.run``."""

import math

import numpy as np

from unfolded_jpnce._core.kernels.compiler import Array, kernel
from unfolded_jpnce._core.kernels.dense import copy
from unfolded_jpnce._core.kernels.linearisation import linear_steps
from unfolded_jpnce._core.kernels.path_channel import linearised_paths, updated_paths
from unfolded_jpnce._core.kernels.phasors import derotate
from unfolded_jpnce._core.kernels.rounds import dense_summaries
from unfolded_jpnce._core.kernels.run_steps import (
    NOISE,
    PHASE_NOISE,
    Rules,
    close_round,
    goes_on,
    sent_copies,
)
from unfolded_jpnce._core.kernels.settings import PathSettings
from unfolded_jpnce._core.kernels.taps import fill_responses


@kernel
def path_runs(
    first: int,
    last: int,
    rules: Rules,
    pilots: Array,
    carriers: Array,
    received: Array,
    phases: Array,
    all_beliefs: Array,
    all_scalars: Array,
    rounding: float,
    of_linearising: tuple[PathSettings, float, float],
    of_updating: tuple[PathSettings, float, float],
    grid: tuple[Array, Array],
    all_paths: tuple[Array, Array, Array, Array],
) -> None:
    """The state is worked in place: the phases, the beliefs, the scalars and the paths."""
    (_, antennas, length), real, kind = received.shape, phases.dtype, received.dtype
    num_lags, num_values, model = len(pilots) - length + 1, all_beliefs.shape[3], of_updating[0]
    taps, copies = np.empty((1, antennas, num_lags, length), kind), np.empty((1, num_lags, length), kind)
    frames, phase = np.empty((3, 1, antennas, length), kind), np.empty((1, length), real)
    signal, residual, left = frames[0], frames[1], frames[2]
    responses = np.empty((length, 1, antennas, num_values // 2), kind)
    cavities, totals = np.empty((2, 1, num_values), real), np.empty((3, 1, 1), real)
    solved, summary = np.empty((1, 4), real), np.empty((2, 1), real)
    half, ratio = np.empty((1, 1), real), np.empty(1, real)
    for frame in range(first, last):
        scalars, beliefs, rows = all_scalars[frame], all_beliefs[frame], slice(frame, frame + 1)
        paths = all_paths[0][rows], all_paths[1][rows], all_paths[2][rows], all_paths[3][rows]
        variance = scalars[PHASE_NOISE, : int(scalars[PHASE_NOISE, 0, 0] > 0)]
        while goes_on(rules[0], scalars):
            slots = 1
            for slot, is_present in enumerate(paths[3][0]):
                slots = slot + 1 if is_present else slots
            num_slopes = slots * ((model.max_doppler > 0) + (model.pulse > 0))
            split = 2 * antennas * slots + num_slopes
            atoms = np.zeros((1, length, slots), kind)
            slopes = np.empty((1, antennas, num_slopes, length), kind)
            offset, loading = np.zeros((1, split + num_values), real), np.empty((1, split + num_values), real)
            step, variances = np.empty(offset.shape, real), np.empty(offset.shape, real)
            deviations, root = np.empty((1, split), real), np.empty((1, split, split + num_values), real)

            sent_copies(copies[0], pilots, carriers, beliefs[0, 0])
            linearised_paths(
                0, 1, *of_linearising, copies, *paths, taps, signal, atoms, slopes, offset, deviations
            )
            derotate(residual[0], received[frame], phases[frame])
            for antenna in range(antennas):
                fill_responses(responses[:, 0, antenna], taps[0, antenna], carriers)
                for sample in range(length):
                    residual[0, antenna, sample] -= signal[0, antenna, sample]
            half[0, 0] = scalars[NOISE, 0, 0] / 2
            ratio[0] = scalars[PHASE_NOISE, 0, 0] / half[0, 0]
            for index in range(offset.size):
                loading[0, index] = half[0, 0] if index < split else half[0, 0] / beliefs[2, 0, index - split]
                if index >= split:
                    offset[0, index] = beliefs[0, 0, index - split] - beliefs[1, 0, index - split]
            problem = atoms, slopes, responses, signal, residual, phases[rows], ratio, loading, offset
            linear_steps(
                0, 1, rounding, *problem, step, root, variances, phase, left, solved, phase, root[:0]
            )
            for sample in range(length):
                phase[0, sample] += phases[frame, sample]
            found = step, variances, loading, offset, left, phase, half, variance
            dense_summaries(
                0, 1, rules[0].least_share, *found, beliefs[0], beliefs[1], beliefs[2], cavities, summary
            )
            totals[0, 0, 0] = solved[0, 2] - solved[0, 3]
            totals[1, 0, 0] = 2 * signal.size - summary[0, 0] - totals[0, 0, 0]
            totals[2, 0, 0] = math.inf if solved[0, 0] else summary[1, 0] + solved[0, 1]
            if close_round(rules, beliefs, scalars, cavities, left, phase, totals):
                for index in range(root.size):
                    root.flat[index] *= real.type(math.sqrt(half[0, 0]))
                updated_paths(0, 1, *of_updating, copies, *grid, step, root, deviations, left, *paths)
                copy(phases[frame], phase[0])
