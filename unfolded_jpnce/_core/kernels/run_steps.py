"""What whole runs share. They take one frame at a time, and call the kernels of a round on a batch of one.

A frame's ``beliefs (5, 1, 2S)`` are the symbols, the sites and the cavities. Its ``scalars (6, 1, 1)`` are
named below; a σ² of 0 is an ideal oscillator. ``carriers (N + L − 1, S)`` and all signals have their prefix.
"""

import numpy as np

from unfolded_jpnce._core.kernels.compiler import Array, inner, leaf
from unfolded_jpnce._core.kernels.dense import copy, dot, is_finite
from unfolded_jpnce._core.kernels.instructions import interleaved
from unfolded_jpnce._core.kernels.rounds import commitments, next_variances
from unfolded_jpnce._core.kernels.settings import CommitSettings, RunSettings, VarianceSettings

NOISE, PHASE_NOISE, SOFTNESS, DOUBT, ROUNDS, SETTLED = range(6)
Rules = tuple[RunSettings, CommitSettings, VarianceSettings, Array]


@leaf
def goes_on(rules: RunSettings, scalars: Array) -> bool:
    return scalars[ROUNDS, 0, 0] < rules.max_rounds and not (scalars[SETTLED, 0, 0] and rules.stops_early)


@inner
def add_mix(signal: Array, columns: Array, parts: Array, sign: float) -> None:
    """``signal += sign · columns @ weights``, where ``parts`` are the real and then the imaginary ones."""
    count, mix = columns.shape[1], np.empty((2, columns.shape[1]), columns.dtype)
    for index in range(count):
        real, imaginary = sign * parts[index], sign * parts[count + index]
        mix[0, index], mix[1, index] = complex(real, -imaginary), complex(imaginary, real)
    for_real, for_imaginary = interleaved(mix[0]), interleaved(mix[1])
    for sample in range(len(signal)):
        row = interleaved(columns[sample])
        signal[sample] += complex(dot(row, for_real), dot(row, for_imaginary))


@inner
def sent_copies(copies: Array, pilots: Array, carriers: Array, symbols: Array) -> Array:
    """Fill in the sent signal at every lag. Returns it too, as a batch of one."""
    sent = np.empty((1, len(pilots)), pilots.dtype)
    copy(sent[0], pilots)
    add_mix(sent[0], carriers, symbols, 1.0)
    for lag in range(len(copies)):
        copy(copies[lag], sent[0, len(copies) - 1 - lag : len(pilots) - lag])
    return sent


@inner
def close_round(
    rules: Rules,
    beliefs: Array,
    scalars: Array,
    cavities: Array,
    residual: Array,
    phase: Array,
    totals: Array,
) -> bool:
    """Step all but the channel and the phase. Says whether the round was sound; if not, the noise rises.

    ``totals (3, 1, 1)`` are the phase's freedom, the noise's, and a cost.
    """
    (of_run, of_sites, of_variances, levels), real = rules, phase.dtype
    found, sureness = np.empty((3, 1, beliefs.shape[2]), real), np.empty((2, 1), real)
    given = cavities[0], cavities[1], beliefs[1], beliefs[2], scalars[SOFTNESS]
    commitments(0, 1, of_sites, levels, *given, found, sureness)
    own, doubt = scalars[:, 0, 0], sureness[0, 0]
    own[ROUNDS] += 1
    if not is_finite(totals[2, 0, 0] + doubt):
        own[NOISE] *= of_run.noise_rise
        own[SETTLED] = own[DOUBT] < of_sites.settled_doubt
        return False
    own[SETTLED] = max(own[DOUBT], doubt) < of_sites.settled_doubt
    own[DOUBT], own[SOFTNESS] = doubt, sureness[1, 0]
    learned = scalars[PHASE_NOISE, : int(of_run.learns_phase_noise * own[PHASE_NOISE] > 0)]
    variances = np.empty((2, 1, 1), real)
    next_variances(
        0, 1, of_variances, residual, totals[1], phase, totals[0], scalars[NOISE], learned, variances
    )
    copy(scalars, variances[: 1 + len(learned)])
    copy(beliefs, found)
    copy(beliefs[3:], cavities)
    return True
