"""The carrier's offset, from the Dopplers of the frames' strongest paths."""

from dataclasses import dataclass

import numpy as np
import scipy

from unfolded_jpnce.radio.filters import Reals
from unfolded_jpnce.radio.profiles import FINE_STEP, Profiles
from unfolded_jpnce.radio.search import Search

# The extreme Dopplers are taken this far in, past any stray peak.
_QUANTILE = 0.01
# A run this long shows its own range of Dopplers. A shorter one borrows from the others.
_ENOUGH_FRAMES = 64
# A step of the carrier is at least this many error bars of the mean Dopplers on its two sides.
_STEP_ERROR_BARS = 5.0


@dataclass(frozen=True)
class Offset:
    """Of one run.

    Attributes:
        value: What to remove.
        max_doppler: The range to search after that. It is wider than the channel's, because offset and
            Doppler can only be told apart over many frames.
        at_edge: The Dopplers lie at the edge of the search or beyond it, so ``value`` is no measurement.
        spread: How far from ``value`` the strongest paths were seen.
    """

    value: float
    max_doppler: float
    at_edge: bool
    spread: float


def between_carrier_steps(run: Profiles, search: Search) -> list[Profiles]:
    """Cut where its Dopplers' mean changes most, until each part's Dopplers fit one range."""
    frames = np.flatnonzero(run.clear)
    if len(frames) < 3:
        return [run]
    # A lone frame may show a sidelobe.
    dopplers = scipy.ndimage.median_filter(run.peak_dopplers[frames], 3, mode="nearest")
    peaks, count = run.peak_dopplers[frames], len(frames)
    if np.ptp(np.where(np.abs(peaks - dopplers) <= _range(search), peaks, dopplers)) <= _range(search):
        return [run]
    before, deviations = np.arange(1, count), dopplers - dopplers.mean()
    explained = np.cumsum(deviations)[:-1] ** 2 * count / (before * (count - before))
    if explained.max() * (count - 2) <= _STEP_ERROR_BARS**2 * (deviations @ deviations - explained.max()):
        return [run]
    cut = int(np.argmax(explained))
    cut = (frames[cut] + frames[cut + 1] + 1) // 2
    return [
        part
        for rows in (slice(cut), slice(cut, None))
        for part in between_carrier_steps(run.part(rows), search)
    ]


def find_offsets(runs: list[Profiles], search: Search) -> list[Offset]:
    peaks = [run.peak_dopplers[run.clear] if run.clear.any() else run.peak_dopplers for run in runs]
    pooled = _extremes(np.concatenate(peaks), search)
    # Bursts of different transmitters would not fit one range.
    fits = pooled[1] - pooled[0] <= _range(search)
    offsets = []
    for own in peaks:
        borrows = fits and len(own) < _ENOUGH_FRAMES and pooled[0] - 1 <= np.median(own) <= pooled[1] + 1
        lowest, highest = pooled if borrows else _extremes(own, search)
        offsets.append(_offset(lowest, highest, search))
    return offsets


def _range(search: Search) -> float:
    """How far apart one channel's Dopplers may be found."""
    return 2 * (search.max_doppler + FINE_STEP)


def _extremes(dopplers: Reals, search: Search) -> Reals:
    near = np.abs(dopplers - np.quantile(dopplers, 0.5, method="lower")) <= _range(search)
    return np.quantile(dopplers[near], (_QUANTILE, 1 - _QUANTILE))


def _offset(lowest: float, highest: float, search: Search) -> Offset:
    limit, spread = search.max_frequency_offset, search.max_doppler
    middle = float(lowest + highest) / 2
    # The true offset leaves every Doppler seen within the channel's range.
    least, most = highest - spread, lowest + spread
    value = middle
    if least - FINE_STEP <= limit and most + FINE_STEP >= -limit or limit == 0:
        value, least, most = min(max(middle, -limit), limit), max(least, -limit), min(most, limit)
    slack = max(FINE_STEP, value - least, most - value)
    max_doppler = min(float(spread + slack), search.length / 2 - FINE_STEP)
    return Offset(value, max_doppler, abs(middle) >= limit > 0, float(max(highest - value, value - lowest)))
