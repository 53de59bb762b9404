"""Sharp paths as a receiver's channel in one round; the twin of ``receiver.sharp_paths``."""

import math

import numpy as np

from unfolded_jpnce._core.kernels.candidates import best_candidate, search_grid
from unfolded_jpnce._core.kernels.compiler import Array, kernel, leaf
from unfolded_jpnce._core.kernels.dense import SET, copy, dot, multiply, power
from unfolded_jpnce._core.kernels.elementary import turned
from unfolded_jpnce._core.kernels.paths import (
    delayed,
    live_places,
    moved,
    path_slopes,
    place_precisions,
    pulse_weights,
)
from unfolded_jpnce._core.kernels.phasors import shift
from unfolded_jpnce._core.kernels.settings import PathSettings
from unfolded_jpnce._core.kernels.taps import fill_taps


@kernel
def linearised_paths(
    first: int,
    last: int,
    model: PathSettings,
    least_gain_variance: float,
    least_place_precision: float,
    copies: Array,
    gains: Array,
    delays: Array,
    dopplers: Array,
    present: Array,
    taps: Array,
    signal: Array,
    atoms: Array,
    slopes: Array,
    offset: Array,
    deviations: Array,
) -> None:
    """The arguments from ``taps`` on are the results; ``atoms (B, N, K)`` and ``offset`` start as zeros."""
    (_, length, slots), antennas, real = atoms.shape, gains.shape[1], delays.dtype.type
    of_doppler, of_delay = place_precisions(model)
    for frame in range(first, last):
        places, live = np.empty((2, slots), delays.dtype), np.zeros((antennas, slots), gains.dtype)
        copy(places[0], delays[frame, :slots])
        copy(places[1], dopplers[frame, :slots])
        weights = pulse_weights(model, places[0], copies[frame], 0.0)
        rows = delayed(weights, copies[frame])
        shift(rows, places[1])
        for path in range(slots):
            strength = 0.0
            for antenna in range(antennas * present[frame, path]):
                live[antenna, path] = gains[frame, antenna, path]
                strength += power(live[antenna, path]) / antennas
            deviation = real(math.sqrt((strength + least_gain_variance) / 2))
            for antenna in range(antennas):
                place, gain = 2 * slots * antenna + path, live[antenna, path]
                deviations[frame, place] = deviations[frame, place + slots] = deviation
                offset[frame, place], offset[frame, place + slots] = (
                    gain.real / deviation,
                    gain.imag / deviation,
                )
            for sample in range(length * present[frame, path]):
                atoms[frame, sample, path] = deviation * rows[path, sample]
        multiply(signal[frame], live, rows, SET)
        unscaled = path_slopes(model, copies[frame], places, live, rows)
        for index in range(slopes.shape[2]):
            precision = of_doppler if model.max_doppler > 0 and index < slots else of_delay
            deviations[frame, 2 * live.size + index] = deviation = real(
                1 / math.sqrt(max(precision, least_place_precision))
            )
            for antenna in range(antennas):
                for sample in range(length):
                    slopes[frame, antenna, index, sample] = deviation * unscaled[antenna, index, sample]
        for antenna in range(antennas):
            fill_taps(taps[frame, antenna], live[antenna], places[1], weights)


@kernel
def updated_paths(
    first: int,
    last: int,
    model: PathSettings,
    to_add: float,
    to_keep: float,
    copies: Array,
    grid_delays: Array,
    grid_dopplers: Array,
    steps: Array,
    roots: Array,
    deviations: Array,
    residual: Array,
    gains: Array,
    delays: Array,
    dopplers: Array,
    present: Array,
) -> None:
    """Step the paths, from ``gains`` on, in place. If ``to_add`` is NaN, none is added or dropped."""
    antennas, grid = gains.shape[1], search_grid(model, copies[0], grid_delays, grid_dopplers)
    slots = deviations.shape[1] // (2 * antennas + (model.max_doppler > 0) + (model.pulse > 0))
    for frame in range(first, last):
        step, places = np.empty(deviations.shape[1], steps.dtype), np.empty((2, slots), steps.dtype)
        for index in range(len(step)):
            step[index] = steps[frame, index] * deviations[frame, index]
        copy(places[0], delays[frame, :slots])
        copy(places[1], dopplers[frame, :slots])
        places, least, weakest, count = moved(model, places, step[2 * antennas * slots :]), math.inf, 0, 0
        for path in range(slots):
            # The step holds each gain at the middle of the frame.
            turn, evidence = turned((dopplers[frame, path] - places[1, path]) / 2), 0.0
            delays[frame, path], dopplers[frame, path] = places[0, path], places[1, path]
            for antenna in range(antennas):
                place, variance = 2 * slots * antenna + path, 0.0
                gain = (gains[frame, antenna, path] + complex(step[place], step[place + slots])) * turn
                for part in (place, place + slots):
                    variance += dot(roots[frame, part], roots[frame, part]) * deviations[frame, part] ** 2
                gains[frame, antenna, path], evidence = (
                    gain if present[frame, path] else 0,
                    evidence + power(gain) / variance,
                )
            count += present[frame, path]
            if present[frame, path] and evidence < least:
                least, weakest = evidence, path
        if math.isnan(to_add):
            continue
        if least < to_keep and count > 1:
            present[frame, weakest] = False
        places = live_places(delays[frame], dopplers[frame], present[frame])
        delay, doppler, score = best_candidate(model, grid, copies[frame], residual[frame], places)
        _pack(gains[frame], delays[frame], dopplers[frame], present[frame], delay, doppler, score > to_add)


@leaf
def _pack(
    gains: Array, delays: Array, dopplers: Array, present: Array, delay: float, doppler: float, adds: bool
) -> None:
    """Put a new path of no gain in the first free slot if it ``adds`` one, and then close the gaps."""
    count = 0
    for slot in range(len(present)):
        is_new, was_present = adds and not present[slot], present[slot]
        present[slot], adds = False, adds and was_present
        if was_present or is_new:
            delays[count], dopplers[count] = (
                delay if is_new else delays[slot],
                doppler if is_new else dopplers[slot],
            )
            for antenna in range(len(gains)):
                gains[antenna, count] = 0 if is_new else gains[antenna, slot]
            present[count], count = True, count + 1
    for slot in range(count, len(present)):
        for antenna in range(len(gains)):
            gains[antenna, slot] = 0
