"""How the frames of a run drift against the receiver's clock, and where they slip."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import scipy

from unfolded_jpnce.radio.filters import Reals, Samples
from unfolded_jpnce.radio.profile_shifts import changes_slowly, delay, dot, long_run_variance
from unfolded_jpnce.radio.profiles import FINE_STEP, Profiles
from unfolded_jpnce.radio.search import Search
from unfolded_jpnce.radio.slips import Mask, SlipTest

# Clocks are taken to differ by about the first, and looked for up to the second, in steps of the third.
_USUAL_CLOCK, LARGEST_CLOCK, _CLOCK_STEP = 50e-6, 150e-6, 0.5e-6
# Frames compared on each side of a slip. Drift does not show in the first, and fast fading averages out in
# the last. The drift would take up a slip that is not yet found, so a tentative stage helps to measure it.
_STAGES = ((6, False), (20, True), (20, False), (60, False))
# A slip is at least this much of a recorded sample, and of a link sample.
_LEAST_RECORDED_SLIP, _LEAST_SLIP = 0.6, 0.15
# Frames whose power varies by the first factor are fading. Data and noise alone stay under the second.
_FADING_DEPTH, _WAVERING = 2.0, 1.25
# Slow fading leaves the drift over a run uncertain by this much [samples].
_FADING_DRIFT = 0.3
# Of a mean profile's slope. Where frames share less, the error bar is wider than the search anyway.
_LEAST_COMMON = 0.1
# Clocks are first tried in steps that move a run's end by this much [samples], and skip no more than these.
_COARSE_DRIFT, _MOST_SKIPPED = 0.25, 24
# The strongest paths of this many frames on each side show whether a jump of the timing was needed.
_JUMP_WINDOW = 6


@dataclass(frozen=True, eq=False)
class Timing:
    """Of one run.

    Attributes:
        edges: The first frame of each piece between slips, and the run's length.
        slips: How much later each piece comes than the timing of the one before; 0 for the first.
        clock: How much longer a period is than it should be, as a share of it.
        clock_std: The error bar of that.
        fades_slowly: Then a slip may still be fading.
    """

    edges: list[int]
    slips: list[float]
    clock: float
    clock_std: float
    fades_slowly: bool

    @classmethod
    def of(cls, profiles: Profiles, search: Search) -> "Timing":
        count = len(profiles.clear)
        elapsed = search.period * np.arange(count)
        lateness = profiles.run.times - profiles.run.times[0] - elapsed
        # Twice the length, so that no shift wraps round.
        size = 2 * scipy.fft.next_fast_len(len(profiles.delays))
        angles = 2 * np.pi * scipy.fft.rfftfreq(size, profiles.step)
        spectra = scipy.fft.rfft(profiles.amplitude, size) * delay(lateness, angles)
        moved, forced = _jumps(profiles, lateness.astype(float), search)
        fades_fast = bool(np.ptp(np.quantile(profiles.peak_dopplers, (0.25, 0.75))) > FINE_STEP)
        least = max(_LEAST_SLIP, _LEAST_RECORDED_SLIP / search.oversampling)
        low, high = np.quantile(profiles.level, (0.1, 0.9))
        slow = bool(high > _FADING_DEPTH * low) and not fades_fast
        slips, clock, clock_std, steady = {0: 0.0}, 0.0, np.inf, spectra
        measured: list[int] = []
        for window, tentative in _STAGES:
            pieces = pairwise([*sorted(slips), count])
            slow |= not fades_fast and any(changes_slowly(steady[a:b], window) for a, b in pieces)
            test = SlipTest(angles, window, least, slow and not tentative, fades_fast)
            found = test.all_slips(spectra if tentative else steady, moved, forced, slips)
            slips = slips if tentative else found
            if search.oversampling > 1 and measured != [*sorted(found), count]:
                measured = [*sorted(found), count]
                clock, clock_std = _clock(spectra, elapsed, measured, angles, fades_fast)
                steady = spectra * delay(-_shrunk(clock, clock_std) * elapsed, angles)
        edges = sorted(slips)
        # Fading that is too slow to show in the profiles may still show in the power, and pulls the clock.
        if high > _WAVERING * low and not fades_fast and _is_smooth(profiles.level):
            clock_std = max(clock_std, _FADING_DRIFT / (search.period * np.diff([*edges, count]).max()))
        return cls([*edges, count], [slips[first] for first in edges], clock, clock_std, slow)

    @property
    def clock_at_edge(self) -> bool:
        """The drift may then lie beyond the search, so ``clock`` is no measurement."""
        return abs(self.clock) > LARGEST_CLOCK - _CLOCK_STEP / 2

    @property
    def likeliest_clock(self) -> float:
        return _shrunk(self.clock, self.clock_std)

    @property
    def likeliest_clock_std(self) -> float:
        return float((self.clock_std**-2 + _USUAL_CLOCK**-2) ** -0.5)


def _is_smooth(levels: Reals) -> bool:
    """Whether they rise and fall only a few times, so that a tenth of the run changes them little."""
    lag = max(1, len(levels) // 10)
    return bool(np.mean((levels[lag:] - levels[:-lag]) ** 2) < np.var(levels))


def _shrunk(clock: float, std: float) -> float:
    return clock / (1 + (std / _USUAL_CLOCK) ** 2)


def _jumps(profiles: Profiles, lateness: Reals, search: Search) -> tuple[Mask, Mask]:
    """Where the timing moves, and where the strongest paths around would not fit one range of delays."""
    moved = np.diff(lateness, prepend=0) != 0
    forced = np.zeros_like(moved)
    for frame in np.flatnonzero(moved):
        near = slice(max(0, frame - _JUMP_WINDOW), frame + _JUMP_WINDOW)
        peaks = (lateness + profiles.peak_delays)[near][profiles.clear[near]]
        # Without the extremes, of which one may be a sidelobe.
        forced[frame] = len(peaks) > 3 and np.ptp(np.sort(peaks)[1:-1]) > search.max_delay + 1
    return moved, forced


def _clock(
    spectra: Samples, elapsed: np.ndarray, edges: list[int], angles: Reals, fades_fast: bool
) -> tuple[float, float]:
    """The drift that makes each piece's mean profile sharpest, and its error bar."""
    pieces = [slice(first, last) for first, last in pairwise(edges) if last - first > 2]
    if not pieces:
        return 0.0, np.inf
    clocks = np.arange(-LARGEST_CLOCK, LARGEST_CLOCK + _CLOCK_STEP / 2, _CLOCK_STEP)
    coarse = max(1, min(_MOST_SKIPPED, int(_COARSE_DRIFT / (_CLOCK_STEP * elapsed[-1]))))
    parts = [spectra[piece] for piece in pieces]
    near = coarse * _sharpest(parts, clocks[::coarse] * elapsed[1], angles)
    clocks = clocks[max(0, near - coarse) : near + coarse + 1]
    clock = float(clocks[_sharpest(parts, clocks * elapsed[1], angles)])
    errors, leverage = [], 0.0
    for piece in pieces:
        steady = spectra[piece] * delay(-clock * elapsed[piece], angles)
        slopes = -1j * angles * steady
        slope = slopes.mean(0)
        # Only what frames have in common shows a drift, and the mean also holds a share of each one's own.
        common = dot(slope, slope) - np.var(slopes, 0, ddof=1).sum() / len(steady)
        errors.append(dot(steady, slope) / (max(common, _LEAST_COMMON * dot(slope, slope)) + 1e-300))
        leverage += len(steady) * np.var(elapsed[piece])
    joined = np.concatenate(errors)
    # Two fewer degrees of freedom give the variance of Student's distribution.
    variance = long_run_variance(joined, max(0.5, len(joined) - len(pieces) - 3)) / leverage
    longest = max(pieces, key=lambda piece: piece.stop - piece.start)
    steady = spectra[longest] * delay(-clock * elapsed[longest], angles)
    fading = (
        _FADING_DRIFT / np.ptp(elapsed[longest]) * (not fades_fast and changes_slowly(steady, len(steady)))
    )
    return clock, max(_CLOCK_STEP, float(np.sqrt(variance)), float(fading))


def _sharpest(pieces: list[Samples], drifts: Reals, angles: Reals) -> int:
    """Which of the ``drifts`` from one frame to the next lines up each piece's spectra best."""
    turns, sharpness = delay(-drifts, angles), np.zeros(len(drifts))
    for spectra in pieces:
        total = np.polynomial.polynomial.polyval(turns, spectra, tensor=False)
        sharpness += dot(total, total) / len(spectra)
    return int(np.argmax(sharpness))
