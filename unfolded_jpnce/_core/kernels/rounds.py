"""The end of a receiver's round; twins from the solvers, ``commitment`` and ``variances``."""

import math

import numpy as np

from unfolded_jpnce._core.kernels.compiler import Array, kernel
from unfolded_jpnce._core.kernels.dense import dot, energy, is_finite
from unfolded_jpnce._core.kernels.elementary import exponential, logarithm
from unfolded_jpnce._core.kernels.settings import CommitSettings, VarianceSettings
from unfolded_jpnce._core.kernels.wiener import roughness


@kernel
def dense_summaries(
    first: int,
    last: int,
    least_share: float,
    steps: Array,
    variances: Array,
    loading: Array,
    offset: Array,
    residual: Array,
    phase: Array,
    half_noise: Array,
    phase_noise: Array,
    symbols: Array,
    site_means: Array,
    site_variances: Array,
    cavities: Array,
    totals: Array,
) -> None:
    """``totals (2, B)``: the freedom that the unknowns take, and twice the cost without its determinant."""
    split, one = steps.shape[1] - symbols.shape[1], steps.dtype.type(1)
    for frame in range(first, last):
        half, taken, misfit, volume = half_noise[frame, 0], one - one, one - one, 0.0
        for index in range(steps.shape[1]):
            prior, place = loading[frame, index], offset[frame, index] + steps[frame, index]
            taken += one - prior * variances[frame, index]
            misfit, volume = misfit + prior * place * place, volume + logarithm(prior)
        cost = (misfit + energy(residual[frame])) / half + 2 * residual[frame].size * math.log(half) - volume
        if len(phase_noise):
            cost += roughness(phase[frame]) / phase_noise[frame, 0]
        totals[0, frame], totals[1, frame] = taken, cost
        step, spread, site = steps[frame, split:], variances[frame, split:], site_means[frame]
        for index in range(len(step)):
            share = max(
                one - half * spread[index] / site_variances[frame, index], steps.dtype.type(least_share)
            )
            cavities[0, frame, index] = (
                site[index] + (symbols[frame, index] + step[index] - site[index]) / share
            )
            cavities[1, frame, index] = half * spread[index] / share


@kernel
def commitments(
    first: int,
    last: int,
    rules: CommitSettings,
    levels: Array,
    means: Array,
    variances: Array,
    site_means: Array,
    site_variances: Array,
    softness: Array,
    found: Array,
    totals: Array,
) -> None:
    """``found (3, B, 2S)`` takes the symbols and the next sites, and ``totals`` the doubt and softness."""
    size, real, one = means.shape[1], means.dtype.type, means.dtype.type(1)
    weights, ratios = np.empty((len(levels), size), means.dtype), np.zeros(size, means.dtype)
    with_bits = int(size * rules.share_with_bits)
    for frame in range(first, last):
        mean, variance, symbols = means[frame], variances[frame], found[0, frame]
        total, widths, nearest = (
            np.zeros(size, means.dtype),
            np.zeros(size, means.dtype),
            np.full(size, np.inf, means.dtype),
        )
        for level in levels:
            for index in range(size):
                nearest[index], symbols[index] = (
                    min(nearest[index], (mean[index] - level) * (mean[index] - level)),
                    0,
                )
        for row, level in enumerate(levels):
            for index in range(with_bits):
                excess = (mean[index] - level) * (mean[index] - level) - nearest[index]
                weights[row, index] = weight = exponential(
                    max(excess / variance[index] * real(-0.5), real(-60))
                )
                total[index] += weight
        for row, level in enumerate(levels):
            for index in range(with_bits):
                symbols[index] += weights[row, index] / total[index] * level
        for row, level in enumerate(levels):
            for index in range(with_bits):
                widths[index] += (
                    weights[row, index] / total[index] * (level - symbols[index]) * (level - symbols[index])
                )
        doubt = mean_ratio = mean_variance = real(0)
        for index in range(size):
            ratios[index] = widths[index] / variance[index]
            doubt, mean_ratio, mean_variance = (
                doubt + widths[index],
                mean_ratio + ratios[index],
                mean_variance + variance[index],
            )
        doubt = real(doubt * rules.doubt_scale / size if is_finite(dot(mean, variance)) else math.nan)
        is_firm, shares = doubt < rules.settled_doubt, rules.shares_variance > 0
        damping, most = real(1 if is_firm else rules.damping), real(rules.largest_ratio)
        least = real(max(0 if is_firm else softness[frame, 0], 1 / rules.largest_certainty))
        for index in range(size):
            ratio = min(max(mean_ratio / real(size) if shares else ratios[index], least), most)
            new_mean = (symbols[index] - ratio * mean[index]) / (one - ratio)
            new_variance = (mean_variance / real(size) if shares else variance[index]) * ratio / (one - ratio)
            found[1, frame, index] = (one - damping) * site_means[frame, index] + damping * new_mean
            found[2, frame, index] = (one - damping) * site_variances[frame, index] + damping * new_variance
        pace = rules.locked_pace if doubt < rules.locked_doubt else 1
        totals[0, frame], totals[1, frame] = doubt, softness[frame, 0] - pace * rules.softness_step


@kernel
def next_variances(
    first: int,
    last: int,
    rules: VarianceSettings,
    residual: Array,
    noise_freedom: Array,
    phase: Array,
    phase_freedom: Array,
    noise: Array,
    phase_noise: Array,
    found: Array,
) -> None:
    """``found (2, B, 1)`` takes the noise variance, and σ² unless ``phase_noise`` is empty."""
    for frame in range(first, last):
        shown, old = 2 * energy(residual[frame]) / max(noise_freedom[frame, 0], 1), noise[frame, 0]
        found[0, frame, 0] = max(
            old * (rules.noise_bias * shown / old) ** rules.noise_rate, rules.least_noise
        )
        if len(phase_noise):
            least, most, old = rules.least_phase_noise, rules.most_phase_noise, phase_noise[frame, 0]
            shown = min(max(roughness(phase[frame]) / max(phase_freedom[frame, 0], 1e-12), least), most)
            found[1, frame, 0] = min(max(old * (shown / old) ** rules.phase_noise_rate, least), most)


@kernel
def banded_summaries(
    first: int,
    last: int,
    num_values: int,
    spare: int,
    forms: Array,
    roots: Array,
    offset: Array,
    stepping: Array,
    weights: Array,
    scalars: Array,
    phase: Array,
    totals: Array,
) -> None:
    """``scalars (B, 3)`` are the sites' variance, half the noise's, and the phase's step size.

    ``totals (4, B, 1)`` takes the symbols' sharpness, the phase's freedom, the noise's, and twice the cost
    without its determinant. The last block has ``spare`` values beyond the frame.
    """
    (_, antennas, length), num_probes = stepping.shape, forms.shape[1] // 2
    for frame in range(first, last):
        of_symbols, of_phase, later, track = 0.0, 0.0, 0.0, phase[frame]
        for probe in range(num_probes):
            of_symbols += forms[frame, probe] / num_probes
            of_phase += forms[frame, num_probes + probe] / num_probes
        taken = scalars[frame, 0] * of_symbols + of_phase + offset.shape[1]
        for row in range(offset.shape[1]):
            taken -= dot(roots[frame, row, row:], roots[frame, row, row:])
        totals[0, frame, 0], totals[1, frame, 0] = of_symbols / num_values, of_phase
        totals[2, frame, 0] = 2 * antennas * length - taken
        totals[3, frame, 0] = (
            forms[frame, -1] + dot(offset[frame], offset[frame]) - spare * math.log(scalars[frame, 1])
        )
        for sample in range(length - 1, -1, -1):
            for antenna in range(antennas):
                later += (stepping[frame, antenna, sample].conjugate() * weights[frame, antenna, sample]).real
            track[sample] = scalars[frame, 2] * later
        for sample in range(1, length):
            track[sample] += track[sample - 1]
