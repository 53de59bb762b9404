"""Finding the frames of a continuous recording, and its coarse frequency offset."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, pairwise

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from unfolded_jpnce._core.checks import check_integer, check_number, check_signal
from unfolded_jpnce._core.numerics import doppler_phasors
from unfolded_jpnce.estimators.fast import FastJPNCE
from unfolded_jpnce.radio.peaks import Peak, ReadSamples, find_peaks

# Up to this many faded frames in a row are bridged by the rhythm of their neighbours.
_LONGEST_FADE = 3
# Noise gives faint peaks, but hardly this many in rhythm.
_FEWEST_FAINT_PEAKS = 4
# The window is placed afresh this often, which follows a drifting sample clock.
_FRAMES_PER_PLACEMENT = 512
# The window's place is judged on this many frames, so that a fade in one does not decide it.
_PROBE_FRAMES = 12
# The step of the peak search, and so how far off the offset may be.
_LEAST_DOPPLER_SLACK = 0.25
# The extreme Dopplers are taken this far in, past any stray peak.
_DOPPLER_QUANTILE = 0.01


@dataclass(frozen=True)
class FramePositions:
    """Where the frames are.

    Attributes:
        starts: The first sample after each prefix.
        frequency_offset: [subcarrier spacings].
        max_doppler: The Doppler range to search once that offset is removed. It is wider than the
            channel's, because offset and Doppler can only be told apart over many frames.
    """

    starts: NDArray[np.int64]
    frequency_offset: float
    max_doppler: float

    def read(self, read: ReadSamples, length: int, rows: slice) -> Tensor:
        """Frames ``(B, length)`` with the prefix and the frequency offset removed."""
        frames = _windows(read, self.starts[rows], length)
        return frames * doppler_phasors(frames.real.new_tensor(-self.frequency_offset), length)


def find_frames(
    read: ReadSamples,
    num_samples: int,
    reference: Tensor,
    period: int,
    max_delay: int,
    max_doppler: float,
    max_frequency_offset: float = 1.0,
    c1: float | None = None,
) -> FramePositions:
    """Search a recording, in bounded memory, for frames that hold ``reference (N,)``.

    Args:
        read: ``read(start, stop)`` gives those samples as a complex tensor.
        period: The samples from one frame to the next within a burst: N, the prefix and any gap.
        max_frequency_offset: The largest offset to look for [subcarrier spacings].
    """
    length = len(check_signal("reference", reference))
    check_integer("period", period, length + max_delay)
    reach = max_doppler + check_number("max_frequency_offset", max_frequency_offset, 0)
    probe = FastJPNCE(
        length, max_delay, reach + _LEAST_DOPPLER_SLACK, None, c1=c1, spread=False, check_reference=False
    )
    starts, dopplers = [], []
    for run in _runs(
        find_peaks(read, num_samples, reference, reach, period - max_delay - 1), period, max_delay
    ):
        starts.append(_place_windows(run, read, num_samples, reference, period, probe))
        dopplers.append(np.array([peak.doppler for peak in run if peak.clear] or [p.doppler for p in run]))
    if not sum(map(len, starts)):
        raise ValueError(
            f"no frame was found in {num_samples:,} samples; check the frame layout or reference, "
            "the sample type, and --max-frequency-offset"
        )
    lowest, highest = np.quantile(np.concatenate(dopplers), (_DOPPLER_QUANTILE, 1 - _DOPPLER_QUANTILE))
    offset = float(np.clip((lowest + highest) / 2, -max_frequency_offset, max_frequency_offset))
    # The true offset leaves every Doppler seen within the channel's range.
    least = max(highest - max_doppler, -max_frequency_offset)
    most = min(lowest + max_doppler, max_frequency_offset)
    slack = max(_LEAST_DOPPLER_SLACK, offset - least, most - offset)
    return FramePositions(np.concatenate(starts), offset, float(max_doppler + slack))


def _runs(peaks: Iterable[Peak], period: int, max_delay: int) -> Iterator[list[Peak]]:
    """Group peaks that lie whole periods apart, give or take the delay spread."""
    run: list[Peak] = []
    earliest = latest = 0

    def follows(peak: Peak | None) -> bool:
        if not run or peak is None:
            return False
        lateness = _lateness(peak, run[0], period)
        in_range = max(latest, lateness) - min(earliest, lateness) <= max_delay
        return in_range and 1 <= round((peak.time - run[-1].time) / period) <= _LONGEST_FADE + 1

    def believed() -> bool:
        return len(run) >= _FEWEST_FAINT_PEAKS or any(peak.clear for peak in run)

    for peak, upcoming in pairwise(chain(peaks, [None])):
        assert peak is not None
        continues = follows(peak)
        if not continues and follows(upcoming):
            continue  # A sidelobe won in this frame.
        is_full = bool(run) and len(run) >= _FRAMES_PER_PLACEMENT and peak.clear
        if not continues or is_full and round((peak.time - run[-1].time) / period) == 1:
            if believed():
                yield run
            run, earliest, latest = [], 0, 0
        run.append(peak)
        lateness = _lateness(peak, run[0], period)
        earliest, latest = min(earliest, lateness), max(latest, lateness)
    if believed():
        yield run


def _lateness(peak: Peak, first: Peak, period: int) -> int:
    return (peak.time - first.time + period // 2) % period - period // 2


def _place_windows(
    run: list[Peak], read: ReadSamples, num_samples: int, reference: Tensor, period: int, probe: FastJPNCE
) -> NDArray[np.int64]:
    """The strongest paths leave the window some play; take the middle of where all paths fit."""
    length = len(reference)
    lateness = [_lateness(peak, run[0], period) for peak in run]
    grid = run[0].time + period * np.arange(round((run[-1].time - run[0].time) / period) + 1)
    shifts = np.arange(max(lateness) - int(probe.max_delay), min(lateness) + 1)
    shifts = shifts[grid[0] + shifts >= 0] if grid[0] + shifts[-1] >= 0 else shifts
    whole = grid[(grid + shifts[0] >= 0) & (grid + shifts[-1] + length <= num_samples)]
    if len(shifts) > 1 and len(whole):
        sampled = whole[np.unique(np.linspace(0, len(whole) - 1, _PROBE_FRAMES).astype(int))]
        windows = torch.stack([_windows(read, start + shifts, length) for start in sampled])
        unit = windows / windows.abs().amax((1, 2), keepdim=True)
        misfit = probe(unit, reference).noise_variance.clamp_min(1e-7).log().mean(0).cpu().numpy()
        # Within 5% of the best, plus the scatter of a mean over these frames.
        shifts = shifts[misfit <= misfit.min() + 0.05 + 0.2 / math.sqrt(len(sampled))]
    starts: NDArray[np.int64] = grid + shifts[len(shifts) // 2]
    return starts[(starts >= 0) & (starts + length <= num_samples)]


def _windows(read: ReadSamples, starts: NDArray[np.int64], length: int) -> Tensor:
    """One read for each stretch of frames that lie close together."""
    parts = []
    for stretch in np.split(starts, np.flatnonzero(np.diff(starts) > 4 * length) + 1):
        samples = read(int(stretch[0]), int(stretch[-1]) + length)
        parts.append(samples.unfold(0, length, 1)[torch.from_numpy(stretch - stretch[0])])
    return torch.cat(parts)
