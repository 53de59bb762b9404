"""The kernel of ``signals``."""

import numpy as np

from unfolded_jpnce._jit.compiler import Array, kernel
from unfolded_jpnce._jit.instructions import interleaved
from unfolded_jpnce.channel_models.specular.kernel_settings import PathSettings
from unfolded_jpnce.channel_models.specular.model_kernel import delayed, path_slopes, pulse_weights
from unfolded_jpnce.linalg.doppler_kernel import shift
from unfolded_jpnce.linalg.product_kernel import SET, copy, multiply


@kernel
def path_signals(
    first: int,
    last: int,
    model: PathSettings,
    copies: Array,
    delays: Array,
    dopplers: Array,
    gains: Array,
    present: Array,
    taps: Array,
    signal: Array,
    atoms: Array,
    slopes: Array,
) -> None:
    places, waves = np.empty((2, delays.shape[1]), delays.dtype), np.empty(atoms.shape[1:], atoms.dtype)
    for frame in range(first, last):
        reference = copies[frame % len(copies)]
        weights = pulse_weights(model, delays[frame], reference, 0.0)
        for path in range(len(weights)):
            places[0, path], places[1, path] = delays[frame, path], dopplers[frame, path]
            for lag in range(len(reference)):
                weights[path, lag] *= present[frame, path]
        copy(atoms[frame], delayed(weights, reference))
        shift(atoms[frame], places[1])
        multiply(signal[frame], gains[frame], atoms[frame], SET)
        copy(slopes[frame], path_slopes(model, reference, places, gains[frame], atoms[frame]))
        for antenna in range(gains.shape[1]):
            for path in range(len(waves)):
                for sample in range(atoms.shape[2]):
                    waves[path, sample] = gains[frame, antenna, path]
            shift(waves, places[1])
            multiply(interleaved(taps[frame, antenna]), weights.T, interleaved(waves), SET)
