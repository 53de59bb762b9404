"""The small networks of the unfolded estimator; the twin of ``sbl.control`` and of ``evidence.features``."""

import math

import numpy as np

from unfolded_jpnce._core.kernels.compiler import Array, kernel, leaf
from unfolded_jpnce._core.kernels.dense import SET, multiply, power
from unfolded_jpnce._core.kernels.elementary import exponential, logarithm
from unfolded_jpnce._core.kernels.phasors import derotate
from unfolded_jpnce._core.kernels.wiener import roughness

# The columns of features that are worked at a time, so that their activity stays in the first cache.
_COLUMNS = 256


@leaf
def _tanh(value: float, one: float) -> float:
    return one - (one + one) / (exponential(value + value) + one)


@kernel
def knob_values(
    first: int,
    last: int,
    features: Array,
    hidden: Array,
    output: Array,
    offsets: Array,
    spans: Array,
    factors: Array,
    values: Array,
) -> None:
    """For the columns ``first`` to ``last`` of ``features (F, C)``."""
    real, one = features.dtype.type, features.dtype.type(1)
    activity, scale = np.empty((len(output), _COLUMNS), features.dtype), real(max(len(output), 1) ** -0.5)
    for start in range(first, last, _COLUMNS):
        count = min(_COLUMNS, last - start)
        multiply(activity[:, :count], hidden[1:].T, features[:, start : start + count], SET)
        for unit in range(len(activity)):
            row, bias = activity[unit], hidden[0, unit]
            for index in range(count):
                row[index] = (row[index] + bias) / (one + exponential(-row[index] - bias))
        multiply(values[:, start : start + count], output.T, activity[:, :count], SET)
        for knob in range(len(values)):
            row, span, offset, pace = (
                values[knob, start:],
                real(spans[knob]),
                offsets[knob],
                real(spans[knob] ** -0.5),
            )
            for index in range(count):
                row[index] = span * _tanh(pace * (offset + scale * row[index]), one)
            for index in range(count * factors[knob]):
                row[index] = exponential(row[index])


@kernel
def fits(
    first: int,
    last: int,
    limits: tuple[float, float, float, float],
    received: Array,
    phase: Array,
    signal: Array,
    means: Array,
    priors: Array,
    determinations: Array,
    scalars: Array,
    of_atoms: Array,
    of_frames: Array,
) -> None:
    """``scalars (B, 5)`` are β, the phase's freedom, the Dopplers', σ², and whether that is unknown.

    ``of_atoms`` and ``of_frames`` take the members of a ``Fit`` in their order.
    """
    num_samples, tiny, least_variance, least_freedom = limits
    real, derotated = phase.dtype.type, np.empty(received.shape[1:], received.dtype)
    for frame in range(first, last):
        derotate(derotated, received[frame], phase[frame])
        misfit, along, floor, length = real(tiny), real(0), real(1e-4 / derotated.size), derotated.size
        for sample in range(length):
            fitted = signal[frame, sample]
            residual = derotated[0, sample] - fitted
            overlap = (fitted.conjugate() * residual).real
            misfit, along = misfit + power(residual), along + overlap * overlap / (power(fitted) + floor)
        precision, freedom, doppler_freedom, variance, unknown = scalars[frame]
        determined, shown, ratio = determinations[frame].sum(), of_atoms[0, frame], of_atoms[1, frame]
        noise = misfit / max(num_samples - determined - (freedom + doppler_freedom) / 2, 2)
        excess = real(noise * precision)
        for atom in range(len(shown)):
            shown[atom] = power(means[frame, atom]) / priors[frame, atom] / excess
            ratio[atom] = (shown[atom] + real(1e-7)) / (determinations[frame, atom] + real(1e-7))
        rough = roughness(phase[frame]) / max(variance, least_variance)
        change = math.log((rough + least_freedom) / (freedom + least_freedom))
        found = (
            noise,
            change,
            max(math.log(64 * noise) / 4 + 1.5, -2),
            min(max(math.log(excess), -8), 8) / 2,
            2 * math.log(2 * along / misfit + 1e-2),
            math.log(variance / (length * noise) + 1e-4) / 4 + 0.5,
            math.log(freedom / length + 1e-2) / 2 + 1,
            math.log(min(determined, 64) + 0.6) - 2,
            unknown * min(max(change, -4), 4) / 2,
            unknown - 0.5,
            math.log(min(max(ratio.max(), 0.3), 64)) - 2,
        )
        for index, value in enumerate(found):
            of_frames[index, frame] = value


@kernel
def path_features(
    first: int,
    last: int,
    threshold: float,
    max_doppler: float,
    num_dopplers: int,
    dopplers: Array,
    means: Array,
    priors: Array,
    variances: Array,
    determinations: Array,
    ratios: Array,
    noises: Array,
    of_frames: Array,
    features: Array,
) -> None:
    """Saved weights depend on all of these numbers."""
    size, real, one = means.shape[1], ratios.dtype.type, ratios.dtype.type(1)
    strength = np.empty(size, ratios.dtype)
    close = np.empty(size, ratios.dtype)
    near = np.empty(size, ratios.dtype)
    pairs = np.zeros((num_dopplers, size), ratios.dtype)
    for step in range(num_dopplers):
        for atom in range(size):
            pairs[step, atom] = atom % num_dopplers + step < num_dopplers
    for frame in range(first, last):
        ratio, noise, places = ratios[frame], noises[frame], dopplers[frame]
        sums, largest = np.zeros((3, size), ratios.dtype), ratio[0]
        for atom in range(size):
            strength[atom] = power(means[frame, atom]) + real(1e-2) * noise
        for atom in range(size):
            largest = max(largest, ratio[atom])
        for step in range(1, num_dopplers):
            later, is_pair = places[step:], pairs[step]
            for atom in range(size - step):
                gap = (later[atom] - places[atom]) * (later[atom] - places[atom])
                close[atom] = is_pair[atom] * exponential(max(gap * real(-0.5 / 0.3**2), real(-30)))
                near[atom] = is_pair[atom] * exponential(max(gap * real(-0.5), real(-30)))
            _exchange(sums[0], close, strength, step)
            _exchange(sums[1], near, strength, step)
            _exchange(sums[2], near, ratio, step)
        _log(features[0, frame], strength, one / noise, 0.0, math.inf, 1 / 4, -0.5)
        _log(features[1, frame], priors[frame], one / noise, 1e-4, math.inf, 1 / 4, 0.0)
        _log(features[2, frame], determinations[frame], one, 1e-3, math.inf, 1 / 3, 1.0)
        _log(features[3, frame], ratio, one, 3e-2, 64.03, 1 / 1.5, 0.0)
        for atom in range(size):
            close[atom] = ratio[atom] * priors[frame, atom] / (variances[frame, atom] + real(1e-20))
            sums[0, atom] /= strength[atom]
            sums[1, atom] /= strength[atom]
            sums[2, atom] /= ratio[atom]
        _log(near, close, one, 1e-2, math.inf, 1.0, 0.0)
        _log(features[6, frame], sums[0], one, 1e-3, math.exp(7), 1 / 4, 0.5)
        _log(features[7, frame], sums[1], one, 1e-3, math.inf, 1 / 5, 0.0)
        _log(features[8, frame], sums[2], one, 3e-2, math.exp(4), 1 / 2, 0.0)
        for atom in range(size):
            features[4, frame, atom] = near[atom] / real(3) - real(0.5)
            features[5, frame, atom] = _tanh(near[atom] - real(math.log(threshold)), one)
        for atom in range(size):
            features[9, frame, atom] = _tanh(real(2) * (abs(places[atom]) - real(max_doppler)), one)
            features[10, frame, atom] = ratio[atom] / largest
        for index in range(len(of_frames)):
            row, value = features[11 + index, frame], of_frames[index, frame]
            for atom in range(size):
                row[atom] = value


@leaf
def _exchange(sums: Array, window: Array, values: Array, step: int) -> None:
    """Add to each of two atoms ``step`` apart the other's value, through ``window``."""
    later_sums, later_values = sums[step:], values[step:]
    for atom in range(len(later_sums)):
        sums[atom] += window[atom] * later_values[atom]
    for atom in range(len(later_sums)):
        later_sums[atom] += window[atom] * values[atom]


@leaf
def _log(
    out: Array, values: Array, gain: float, floor: float, ceiling: float, scale: float, offset: float
) -> None:
    real = out.dtype.type
    for atom in range(len(out)):
        out[atom] = real(scale) * logarithm(min(gain * values[atom] + real(floor), real(ceiling))) + real(
            offset
        )
