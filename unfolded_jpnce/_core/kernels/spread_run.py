"""A whole run of a spread under the banded solver; a twin of ``Propagation.run``."""

import math

import numpy as np

from unfolded_jpnce._core.kernels.banded import banded_solutions
from unfolded_jpnce._core.kernels.compiler import Array, inner, kernel
from unfolded_jpnce._core.kernels.dense import copy
from unfolded_jpnce._core.kernels.phasors import derotate
from unfolded_jpnce._core.kernels.rounds import banded_summaries
from unfolded_jpnce._core.kernels.run_steps import (
    NOISE,
    PHASE_NOISE,
    Rules,
    add_mix,
    close_round,
    goes_on,
    sent_copies,
)
from unfolded_jpnce._core.kernels.spread_channel import (
    Axis,
    learned_priors,
    mode_atoms,
    mode_marginals,
    mode_taps,
    whitened_axes,
)
from unfolded_jpnce._core.kernels.taps import add_echoes


@kernel
def spread_runs(
    first: int,
    last: int,
    rules: Rules,
    pilots: Array,
    carriers: Array,
    received: Array,
    phases: Array,
    all_beliefs: Array,
    all_scalars: Array,
    of_solver: tuple[int, int, float, float, Array, Array],
    by_delay: Axis,
    by_doppler: Axis,
    pairs: Array,
    of_learning: tuple[float, tuple[float, float], Array, Array],
    profiles: Array,
    spectra: Array,
    all_taps: Array,
    all_weights: Array,
) -> None:
    """The state is worked in place: the phases, the beliefs, the scalars, and all from ``profiles`` on."""
    (_, antennas, length), real, kind = received.shape, phases.dtype, received.dtype
    (signals, walks), rank, num_values = of_solver[4:], pairs.shape[1], all_beliefs.shape[3]
    num_blocks, block = len(signals) - 1, signals.shape[1]
    size, spare = 2 * antennas * rank, 2 * antennas * (num_blocks * block - length)
    copies, atoms = np.empty((1, len(pilots) - length + 1, length), kind), np.empty((1, length, rank), kind)
    frames, slopes = np.empty((3, 1, antennas, length), kind), np.empty((1, antennas, 0, length), kind)
    stepping, target, left = frames[0], frames[1], frames[2]
    blocks = np.empty((1, num_blocks, 2 * antennas * block), real)
    forms, volume = np.empty((1, 2 * walks.shape[1] + 1), real), np.empty(1, real)
    step, root = np.empty((1, size), real), np.zeros((1, size, size), real)
    phase, cavities = np.empty((1, length), real), np.empty((2, 1, num_values), real)
    scales, totals = np.empty((1, 3), real), np.empty((4, 1, 1), real)
    for frame in range(first, last):
        scalars, beliefs, rows = all_scalars[frame], all_beliefs[frame], slice(frame, frame + 1)
        profile, spectrum, taps, weights = profiles[rows], spectra[rows], all_taps[rows], all_weights[rows]
        offset = weights.reshape(1, size)
        while goes_on(rules[0], scalars):
            white, delay_coordinates = _whitened(by_delay, profile, received)
            courses, doppler_coordinates = _whitened(by_doppler, spectrum, received)
            patterns = np.empty(white.shape, real)
            for index in range(white.size):
                patterns.flat[index] = white.flat[index].real * real.type(math.sqrt(0.5))
            sent = sent_copies(copies[0], pilots, carriers, beliefs[0, 0])
            mode_atoms(0, 1, pairs, patterns, courses, copies, atoms)

            half_noise, step_size = scalars[NOISE, 0, 0] / real.type(2), np.sqrt(scalars[PHASE_NOISE, 0, 0])
            scales[0, 0], scales[0, 1], scales[0, 2] = beliefs[2, 0, 0], half_noise, step_size
            derotate(target[0], received[frame], phases[frame])
            _linearise(stepping, target, taps, sent, carriers, beliefs, phases[frame], step_size)
            for antenna in range(antennas):
                add_mix(target[0, antenna], atoms[0], weights[0, antenna], -1.0)
            problem = taps, atoms, slopes, stepping, target, offset, scales[0, :1], scales[0, 1:2]
            banded_solutions(0, 1, *of_solver, *problem, step, root, blocks, forms, volume)
            values = blocks.reshape(-1, antennas, 2)
            for antenna in range(antennas):
                for sample in range(length):
                    left[0, antenna, sample] = complex(values[sample, antenna, 0], values[sample, antenna, 1])
            banded_summaries(
                0, 1, num_values, spare, forms, root, offset, stepping, left, scales, phase, totals
            )
            _fill_cavities(cavities, taps, left, carriers, beliefs, totals[0, 0, 0], rules[0].least_share)
            for index in range(left.size):
                left.flat[index] *= half_noise
            totals[3, 0, 0] += volume[0]
            if not close_round(rules, beliefs, scalars, cavities, left, phase, totals[1:]):
                continue

            for index in range(size):
                offset[0, index] += step[0, index]
            moments = weights.reshape(1, antennas, 2 * rank, 1), root.reshape(1, antennas, 2 * rank, size)
            of_delays = np.empty((1, 2, profile.size), real)
            of_dopplers = np.empty((1, 2, spectrum.size), real)
            mode_marginals(0, 1, pairs[0], pairs[1], delay_coordinates, profile, *moments, of_delays)
            mode_marginals(0, 1, pairs[1], pairs[0], doppler_coordinates, spectrum, *moments, of_dopplers)
            learned_priors(0, 1, *of_learning, of_delays, of_dopplers, profile, spectrum)
            mode_taps(0, 1, pairs, patterns, courses, weights, taps)
            copy(phases[frame], phase[0])


@inner
def _whitened(axis: Axis, variances: Array, like: Array) -> tuple[Array, Array]:
    count, length = axis[2].shape
    modes = np.empty((1, count, length), like.dtype)
    coordinates = np.empty((1, count, variances.size), like.dtype)
    whitened_axes(0, 1, *axis, variances, modes, coordinates)
    return modes, coordinates


@inner
def _linearise(
    stepping: Array,
    target: Array,
    taps: Array,
    sent: Array,
    carriers: Array,
    beliefs: Array,
    phase: Array,
    step_size: float,
) -> None:
    """Set what the phase's steps add. Move the ``target`` to no phase, and the symbols to their sites."""
    signal, away = np.zeros(target.shape, target.dtype), np.empty(beliefs.shape[2], phase.dtype)
    add_echoes(0, 1, taps, sent, signal, False)
    for antenna in range(target.shape[1]):
        for sample in range(len(phase)):
            turn = target.dtype.type(1j) * signal[0, antenna, sample]
            stepping[0, antenna, sample] = step_size * turn
            target[0, antenna, sample] += phase[sample] * turn
    for index in range(len(away)):
        away[index] = beliefs[0, 0, index] - beliefs[1, 0, index]
    moved = np.zeros(sent.shape, sent.dtype)
    add_mix(moved[0], carriers, away, 1.0)
    add_echoes(0, 1, taps, moved, target, False)


@inner
def _fill_cavities(
    cavities: Array,
    taps: Array,
    weights: Array,
    carriers: Array,
    beliefs: Array,
    sharpness: float,
    least: float,
) -> None:
    """From the frame's ``weights``, which are C⁻¹ times the target."""
    sent, matches = np.zeros((1, len(carriers)), taps.dtype), np.zeros(carriers.shape[1], taps.dtype)
    add_echoes(0, 1, taps, sent, weights, True)
    for sample in range(len(carriers)):
        row, value = carriers[sample], sent[0, sample]
        for index in range(len(matches)):
            matches[index] += row[index].conjugate() * value
    variance, count = beliefs[2, 0, 0], len(matches)
    for index in range(2 * count):
        match = matches[index].real if index < count else matches[index - count].imag
        cavities[0, 0, index] = beliefs[1, 0, index] + match / sharpness
        cavities[1, 0, index] = max(1 / sharpness - variance, least * variance)
