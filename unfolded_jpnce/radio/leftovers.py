"""What a radio added to the frames, as it shows in their residual once they are decoded."""

import math
from collections.abc import Iterable

import numpy as np

from unfolded_jpnce.radio.filters import Reals, Samples, turning
from unfolded_jpnce.radio.tones import MOST_TONES, follow_tone, strongest_line

# A tone is averaged over this many frames: few enough to follow its phase noise.
_TONE_PERIODS = 8
# Noise makes so strong a line in one burst of about exp(this).
_LINE_MARGIN = 9.0
_IMAGE_ERROR_BARS = 4.0


def mirror_image(frames: Samples, cycles: float) -> Samples:
    """What IQ imbalance adds to ``frames (T, N)``, from which an offset of ``cycles`` a sample was taken."""
    return frames.conj() * turning(-2 * cycles, frames.shape[-1])


def image_amplitude(bursts: Iterable[tuple[Samples, Samples, Reals]]) -> complex:
    """By least squares, from each burst's residual, mirror image and weights; 0 unless it stands out."""
    match, information = 0j, 0.0
    for residual, mirror, weights in bursts:
        match += weights @ np.sum(residual * mirror.conj(), 1)
        information += weights @ np.sum(np.abs(mirror) ** 2, 1)
    return match / information if abs(match) > _IMAGE_ERROR_BARS * math.sqrt(information) else 0j


def residual_tones(residual: Samples, weights: Reals, cycles: float, period: int) -> Samples:
    """DC and tones in the ``residual (T, N)`` of one burst, whose frames count by their ``weights``."""
    count, length = residual.shape
    period = period if count > 1 else length
    # Each frame's offset was removed from a phase of 0. With it back, a tone runs on from frame to frame.
    carrier, padding = turning(cycles, length), ((0, 0), (0, period - length))
    left = np.pad(residual * carrier, padding).ravel()
    counts = np.pad(np.broadcast_to(weights[:, None], residual.shape), padding).ravel()
    tones = np.zeros_like(left)
    for _ in range(MOST_TONES):
        frequency, height = strongest_line(counts * (left - tones))
        if height < math.log(len(left)) + _LINE_MARGIN:
            break
        tones += follow_tone(left - tones, counts, frequency, _TONE_PERIODS * period)
    return tones.reshape(count, period)[:, :length] * carrier.conj()
