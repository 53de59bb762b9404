"""Where to put the windows of frames that keep one timing, so that all of the channel fits."""

import math

import numpy as np
import scipy
import torch

from unfolded_jpnce.estimators.fast import FastJPNCE
from unfolded_jpnce.radio.filters import Reals, Signal, rotation
from unfolded_jpnce.radio.offsets import Offset
from unfolded_jpnce.radio.profile_shifts import delay
from unfolded_jpnce.radio.profiles import Profiles
from unfolded_jpnce.radio.search import Search

# A window's place is judged on this many frames, so that a fade in one does not decide it. Where that
# leaves little play, a path at the very edge may yet show in the second number of them.
_PROBE_FRAMES, _LITTLE_PLAY = (12, 48), 3
# The channel's extent leaves out this share of its power on each side.
_OUTER_SHARE = 0.02
# Of a path's match, on each side [samples].
_MAIN_LOBE = 2
# The pulse and the data change its sidelobes a little.
_SIDELOBE_MARGIN = 1.25


def place_windows(
    profiles: Profiles, clock: float, offset: Offset, matched: Signal, duration: float, search: Search
) -> tuple[Reals, float]:
    """The first sample after each prefix, even outside the segment; and the room before the channel."""
    times = profiles.run.times
    grid = times[0] + search.period * (1 + clock) * np.arange(len(times))
    if search.pulse is None:
        return grid + _whole_shift(profiles, grid, offset, matched, duration, search), 0.0
    shift, room = _centring_shift(profiles, times - grid, search)
    if search.oversampling == 1:
        shift = round(shift)
    else:
        # Sampling where the eye is most open loses the least at the band's edges (Oerder and Meyr).
        phases = np.arange(4) / 4
        samples = matched.at(phases[:, None, None] + grid[:, None] + shift + np.arange(search.length))
        line = np.sum(np.sum(np.abs(samples) ** 2, (-2, -1)) @ np.exp(2j * np.pi * phases))
        shift += np.angle(line) / (2 * np.pi)
    # A recording may begin within the first frame's prefix.
    return grid + shift + (math.ceil(-grid[0] - shift) if -room - 1 < grid[0] + shift < 0 else 0), room


def _centring_shift(profiles: Profiles, lateness: Reals, search: Search) -> tuple[float, float]:
    """It leaves room for the pulse's tails on both sides. The second value is the room before."""
    delays, step, floors = profiles.delays, profiles.step, np.median(profiles.power, 1)
    lined_up = [
        np.interp(delays - late, delays, row, left=floor, right=floor)
        for row, late, floor in zip(profiles.power, lateness - np.median(lateness), floors, strict=True)
    ]
    power = np.mean(lined_up, 0)
    power -= np.median(power)
    away = delays - delays[np.argmax(power)], profiles.dopplers - np.median(profiles.peak_dopplers)
    floor = np.maximum(3 * np.median(np.abs(power)), power.max() * _sidelobes(*away, search))
    excess = np.maximum(0, power - floor) + 1e-300
    width = round((search.max_delay + 2) / step) | 1
    middle = np.argmax(scipy.ndimage.uniform_filter1d(excess, width, mode="constant"))
    excess[np.abs(np.arange(len(excess)) - middle) > width // 2] = 0
    first, last = delays[np.searchsorted(excess.cumsum() / excess.sum(), (_OUTER_SHARE, 1 - _OUTER_SHARE))]
    # A path that is too weak to show may lie on either side.
    room = (search.span - last + first) / 2
    return float(first + np.median(lateness) - room), float(room)


def _sidelobes(delays: Reals, dopplers: Reals, search: Search) -> Reals:
    """What a path at delay and Doppler 0 adds to a profile at other ``delays``, as a share of its peak."""
    reference, length = search.unit_reference(), search.length
    period = np.r_[reference, np.zeros(min(search.frame_gap, length)), reference[length - search.prefix :]]
    turns = delay(-delays, 2 * np.pi * scipy.fft.fftfreq(len(period)))
    windows = scipy.fft.ifft(scipy.fft.fft(period) * turns)[:, :length]
    # By torch, since the threads of NumPy's BLAS would go on spinning beside the decoder.
    matches = torch.from_numpy(windows) @ torch.from_numpy(reference * rotation(dopplers / length, length)).mH
    power = np.sum(np.abs(matches.numpy()) ** 2, 1)
    excess = np.maximum(0, power - np.median(power))
    return np.where(np.abs(delays) < _MAIN_LOBE, 0, _SIDELOBE_MARGIN * excess / excess.max())


def _whole_shift(
    profiles: Profiles, grid: Reals, offset: Offset, matched: Signal, duration: float, search: Search
) -> float:
    """The strongest paths leave the window some play; take the middle of where all paths fit."""
    length, lateness = search.length, profiles.run.times + profiles.peak_delays - grid
    lateness = (
        lateness[profiles.clear] if profiles.clear.any() else np.median(lateness, keepdims=True).round()
    )
    earliest, latest = sorted((lateness.max() - search.max_delay, lateness.min()))
    shifts = np.arange(earliest, latest + 1)
    # Where it can be done, the first and the last frame stay whole.
    shifts = shifts[shifts >= -grid[0]] if latest >= -grid[0] else shifts
    last = duration - length - grid[-1]
    shifts = shifts[shifts <= last] if shifts[0] <= last else shifts
    whole = grid[(grid + shifts[0] >= 0) & (grid + shifts[-1] + length <= duration)]
    probe = FastJPNCE(
        length, search.max_delay, offset.max_doppler, None, c1=search.c1, spread=False, check_reference=False
    )
    for count in _PROBE_FRAMES if len(whole) else ():
        if len(shifts) == 1:
            break
        sampled = whole[np.unique(np.linspace(0, len(whole) - 1, count).astype(int))]
        windows = matched.at(sampled[:, None, None] + shifts[:, None] + np.arange(length))
        windows = windows.reshape(-1, len(shifts), length)
        windows *= rotation(-offset.value / length, length) / (
            np.abs(windows).max((1, 2), keepdims=True) + 1e-300
        )
        with torch.no_grad():
            noise = probe(torch.from_numpy(windows), torch.from_numpy(search.reference)).noise_variance
        misfit = noise.clamp_min(1e-7).log().mean(0).numpy()
        # Within 5% of the best, plus the scatter of a mean over these frames.
        shifts = shifts[misfit <= misfit.min() + 0.05 + 0.2 / math.sqrt(len(windows))]
        if len(shifts) > _LITTLE_PLAY or len(sampled) == len(whole):
            break
    return float(shifts[len(shifts) // 2])
