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
    places, live = np.empty((2, delays.shape[1]), delays.dtype), np.empty(gains.shape[1:], gains.dtype)
    waves = np.empty(atoms.shape[1:], atoms.dtype)
    for frame in range(first, last):
        reference = copies[frame % len(copies)]
        weights = pulse_weights(model, delays[frame], reference, 0.0)
        for path in range(len(weights)):
            places[0, path], places[1, path] = delays[frame, path], dopplers[frame, path]
            for lag in range(len(reference)):
                weights[path, lag] *= present[frame, path]
            for antenna in range(len(live)):
                live[antenna, path] = gains[frame, antenna, path] if present[frame, path] else 0
        copy(atoms[frame], delayed(weights, reference))
        shift(atoms[frame], places[1])
        multiply(signal[frame], live, atoms[frame], SET)
        copy(slopes[frame], path_slopes(model, reference, places, live, atoms[frame]))
        for antenna in range(len(live)):
            for path in range(len(waves)):
                for sample in range(atoms.shape[2]):
                    waves[path, sample] = live[antenna, path]
            shift(waves, places[1])
            multiply(interleaved(taps[frame, antenna]), weights.T, interleaved(waves), SET)
