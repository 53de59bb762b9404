"""DC and narrow tones: finding their lines in a spectrum, and following them through time."""

import math
from dataclasses import replace

import numpy as np
import scipy

from unfolded_jpnce.radio.filters import Reals, Samples, mixed
from unfolded_jpnce.radio.search import Search, line_share
from unfolded_jpnce.radio.segments import Segment

MOST_TONES = 8
# Before decoding, a tone is averaged over this many frames, and takes −35 dB of the data with it.
_BLIND_PERIODS = 16
# Repeated pilots make lines too. A tone must be this many times as strong as their strongest, and as
# the line of this rank, which shows what the channel has made of them.
_BLIND_MARGIN, _CROWD_RANK = 4, 2 * MOST_TONES
# A tone's amplitude is worked out this often in each window, and the spectrum from about this many windows.
_STEPS_A_WINDOW, _MOST_WINDOWS = 128, 16


def strongest_line(values: Samples, within: float = 0.5) -> tuple[float, float]:
    """Its frequency [cycles a sample], and its power over the mean of the noise around it."""
    spectrum = np.abs(scipy.fft.fft(values, scipy.fft.next_fast_len(4 * len(values)))) ** 2
    frequencies = scipy.fft.fftfreq(len(spectrum))
    peak = np.argmax(spectrum * (np.abs(frequencies) <= within))
    # Noise has exponential powers, whose median is ln 2 of their mean.
    return float(frequencies[peak]), float(spectrum[peak] * np.log(2) / (np.median(spectrum) + 1e-300))


def follow_tone(values: Samples, weights: Reals, frequency: float, window: int) -> Samples:
    """The tone at ``frequency`` in ``values``, with its amplitude and phase averaged over ``window``."""
    step = math.ceil(window / _STEPS_A_WINDOW)
    taper = scipy.signal.windows.hann(window // step | 1)
    support, sums = (
        scipy.signal.convolve(_decimated(part, step), taper, "same")
        for part in (weights, weights * mixed(values, -frequency))
    )
    return mixed(np.repeat(sums / np.maximum(support, 1e-9 * support.max()), step)[: len(values)], frequency)


def _decimated(values: np.ndarray, step: int) -> np.ndarray:
    return np.add.reduceat(values, np.arange(0, len(values), step))


def without_strong_tones(segment: Segment, search: Search) -> Segment:
    """Notch out what would hide the frames. Weaker tones are taken out once the frames are decoded."""
    rows = [_notched(row, segment.oversampling, search) for row in np.atleast_2d(segment.samples)]
    return replace(segment, samples=np.reshape(rows, segment.samples.shape))


def _notched(samples: Samples, oversampling: float, search: Search) -> Samples:
    window = min(len(samples), round(_BLIND_PERIODS * search.length * oversampling))
    if window < 2 * search.length * oversampling or not samples.any():
        return samples
    own_line = search.pilot_line or line_share(search.unit_reference(), search.reference_share)
    taper, step = scipy.signal.get_window("hann", window), math.ceil(window / _STEPS_A_WINDOW)
    hop = max(window // 2, (len(samples) - window) // _MOST_WINDOWS)
    for _ in range(MOST_TONES):
        # Welch's spectrum, from windows that need not touch.
        windows = np.lib.stride_tricks.sliding_window_view(samples, window)[::hop] * (taper / taper.sum())
        lines = np.mean(np.abs(scipy.fft.fft(windows, 2 * window)) ** 2, 0)
        crowd = np.sort(lines[(lines >= np.roll(lines, 1)) & (lines >= np.roll(lines, -1))])[-_CROWD_RANK:][0]
        total = lines.mean() * taper.sum() ** 2 / (taper @ taper)
        if lines.max() <= _BLIND_MARGIN * max(crowd, total * own_line):
            break
        rough = float(np.argmax(lines)) / len(lines)
        rest, _ = strongest_line(_decimated(mixed(samples, -rough), step), step / window)
        samples = samples - follow_tone(samples, np.ones(len(samples)), rough + rest / step, window)
    return samples
