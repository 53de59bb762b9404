"""A whole run of sharp paths under the dense solver; the twin of ``Propagation.run``, one frame at a time.

A short frame's round is over in less time than Python takes to prepare it. So this calls the kernels of
a round itself, each on a batch of one.
"""

import math

import numpy as np

from unfolded_jpnce._core.kernels.compiler import Array, inner, kernel
from unfolded_jpnce._core.kernels.dense import copy, multiply
from unfolded_jpnce._core.kernels.instructions import ADD, interleaved
from unfolded_jpnce._core.kernels.linearisation import linear_steps
from unfolded_jpnce._core.kernels.path_channel import linearised_paths, updated_paths
from unfolded_jpnce._core.kernels.phasors import derotate
from unfolded_jpnce._core.kernels.rounds import commitments, dense_summaries, next_variances
from unfolded_jpnce._core.kernels.settings import CommitSettings, PathSettings, RunSettings, VarianceSettings
from unfolded_jpnce._core.kernels.taps import fill_responses


@kernel
def path_runs(
    first: int,
    last: int,
    rules: RunSettings,
    model: PathSettings,
    of_sites: CommitSettings,
    of_variances: VarianceSettings,
    levels: Array,
    pilots: Array,
    carriers: Array,
    grid_delays: Array,
    grid_dopplers: Array,
    received: Array,
    gains: Array,
    delays: Array,
    dopplers: Array,
    present: Array,
    phases: Array,
    beliefs: Array,
    scalars: Array,
) -> None:
    """``pilots (N + L − 1,)`` and ``carriers (N + L − 1, S)`` have their prefix.

    From ``gains`` on is the state. ``beliefs (B, 5, 1, 2S)`` are the symbols, the sites and the cavities.
    ``scalars (B, 6, 1, 1)`` are the noise variance, σ² or 0, the softness, the doubt, the rounds taken,
    and whether the symbols settled.
    """
    (_, antennas, length), real, kind = received.shape, phases.dtype, received.dtype
    num_lags, num_values = len(pilots) - length + 1, beliefs.shape[3]
    taps, copies = np.empty((1, antennas, num_lags, length), kind), np.empty((1, num_lags, length), kind)
    signal, residual, left = _frames(received), _frames(received), _frames(received)
    responses, phase = np.empty((length, 1, antennas, num_values // 2), kind), np.empty((1, length), real)
    cavities, found = np.empty((2, 1, num_values), real), np.empty((3, 1, num_values), real)
    totals, summary, sureness = np.empty((1, 4), real), np.empty((2, 1), real), np.empty((2, 1), real)
    half, ratio, next_scalars, freedoms = (
        np.empty((1, 1), real),
        np.empty(1, real),
        np.empty((2, 1, 1), real),
        np.empty((2, 1, 1), real),
    )
    for frame in range(first, last):
        own, values, rows = scalars[frame], beliefs[frame], slice(frame, frame + 1)
        paths = gains[rows], delays[rows], dopplers[rows], present[rows]
        variance = own[1, : int(own[1, 0, 0] > 0)]
        while own[4, 0, 0] < rules.max_rounds and not (own[5, 0, 0] and rules.stops_early):
            slots = 1
            for slot in range(present.shape[1]):
                slots = slot + 1 if present[frame, slot] else slots
            num_slopes = slots * ((model.max_doppler > 0) + (model.pulse > 0))
            split = 2 * antennas * slots + num_slopes
            atoms, slopes = (
                np.zeros((1, length, slots), kind),
                np.empty((1, antennas, num_slopes, length), kind),
            )
            offset, loading = np.zeros((1, split + num_values), real), np.empty((1, split + num_values), real)
            step, variances = np.empty(offset.shape, real), np.empty(offset.shape, real)
            deviations, root = np.empty((1, split), real), np.empty((1, split, split + num_values), real)

            _fill_copies(copies[0], pilots, carriers, values[0, 0])
            linearised_paths(
                0,
                1,
                model,
                rules.least_gain_variance,
                rules.least_place_precision,
                copies,
                *paths,
                taps,
                signal,
                atoms,
                slopes,
                offset,
                deviations,
            )
            derotate(residual[0], received[frame], phases[frame])
            for antenna in range(antennas):
                fill_responses(responses[:, 0, antenna], taps[0, antenna], carriers)
                for sample in range(length):
                    residual[0, antenna, sample] -= signal[0, antenna, sample]
            half[0, 0] = own[0, 0, 0] / 2
            ratio[0] = own[1, 0, 0] / half[0, 0]
            for index in range(offset.size):
                loading[0, index] = half[0, 0] if index < split else half[0, 0] / values[2, 0, index - split]
                if index >= split:
                    offset[0, index] = values[0, 0, index - split] - values[1, 0, index - split]
            problem = atoms, slopes, responses, signal, residual, phases[rows], ratio, loading, offset
            linear_steps(
                0, 1, rules.rounding, *problem, step, root, variances, phase, left, totals, phase, root[:0]
            )
            for sample in range(length):
                phase[0, sample] += phases[frame, sample]
            solved = step, variances, loading, offset, left, phase, half, variance
            dense_summaries(
                0, 1, rules.least_share, *solved, values[0], values[1], values[2], cavities, summary
            )
            commitments(
                0,
                1,
                of_sites,
                levels,
                cavities[0],
                cavities[1],
                values[1],
                values[2],
                own[2],
                found,
                sureness,
            )

            own[4, 0, 0] += 1
            if totals[0, 0] or not math.isfinite(summary[1, 0] + totals[0, 1] + sureness[0, 0]):
                own[0, 0, 0] *= rules.noise_rise
                own[5, 0, 0] = own[3, 0, 0] < of_sites.settled_doubt
                continue
            own[5, 0, 0] = max(own[3, 0, 0], sureness[0, 0]) < of_sites.settled_doubt
            own[3, 0, 0], own[2, 0, 0] = sureness[0, 0], sureness[1, 0]
            freedoms[1, 0, 0] = totals[0, 2] - totals[0, 3]
            freedoms[0, 0, 0] = 2 * signal.size - summary[0, 0] - freedoms[1, 0, 0]
            learned = variance[: int(rules.learns_phase_noise)]
            next_variances(
                0, 1, of_variances, left, freedoms[0], phase, freedoms[1], own[0], learned, next_scalars
            )
            copy(own, next_scalars[: 1 + len(learned)])
            for index in range(root.size):
                root.flat[index] *= real.type(math.sqrt(half[0, 0]))
            updated_paths(
                0,
                1,
                model,
                rules.to_add,
                rules.to_keep,
                copies,
                grid_delays,
                grid_dopplers,
                step,
                root,
                deviations,
                left,
                *paths,
            )
            copy(values, found)
            copy(values[3:], cavities)
            copy(phases[frame], phase[0])


@inner
def _frames(like: Array) -> Array:
    return np.empty((1, like.shape[1], like.shape[2]), like.dtype)


@inner
def _fill_copies(copies: Array, pilots: Array, carriers: Array, symbols: Array) -> None:
    """The sent signal at every lag."""
    count, mix = carriers.shape[1], np.empty((len(symbols), 2), symbols.dtype)
    for index in range(count):
        real, imaginary = symbols[index], symbols[count + index]
        mix[2 * index, 0], mix[2 * index, 1], mix[2 * index + 1, 0], mix[2 * index + 1, 1] = (
            real,
            imaginary,
            -imaginary,
            real,
        )
    sent = np.empty((len(pilots), 1), pilots.dtype)
    copy(sent, pilots)
    multiply(interleaved(sent), interleaved(carriers), mix, ADD)
    for lag in range(len(copies)):
        copy(copies[lag], sent[len(copies) - 1 - lag : len(pilots) - lag])
