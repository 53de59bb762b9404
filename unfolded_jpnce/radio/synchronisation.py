"""From a stream of samples to bursts of aligned frames."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import scipy

from unfolded_jpnce.radio.filters import MatchedFilter, Reals, Samples, pulse_reach, rotation
from unfolded_jpnce.radio.frame_timing import Run, find_runs
from unfolded_jpnce.radio.matches import Evidence
from unfolded_jpnce.radio.offsets import Offset, between_carrier_steps, find_offsets
from unfolded_jpnce.radio.placement import place_windows
from unfolded_jpnce.radio.profiles import Profiles
from unfolded_jpnce.radio.search import Search
from unfolded_jpnce.radio.segments import Segment, segments
from unfolded_jpnce.radio.timing import Timing
from unfolded_jpnce.radio.tones import without_strong_tones

# Fewer idle samples than this between two frames do not show whether the transmitter paused.
_SHORTEST_PAUSE = 4


@dataclass(frozen=True)
class Break:
    """Where frames leave the timing of those before.

    Attributes:
        interval: From the last frame's start to the next one's.
        power: Of the samples between them; ``None`` if there are too few to tell.
        uncertain: Fading could have made it.
    """

    interval: float
    power: float | None
    uncertain: bool = False


@dataclass(frozen=True, eq=False)
class AlignedFrames:
    """Frames that follow one another without a break.

    Attributes:
        received: ``(T, N)`` or ``(T, A, N)``, with the prefixes and the offset removed.
        starts: The time of each one's first sample ``(T,)``.
        timing: That of the run which they belong to.
        before: The break that they follow, if other frames came shortly before it.
        continued: They go on from the last frames that were handed over.
    """

    received: Samples
    starts: Reals
    offset: Offset
    timing: Timing
    before: Break | None
    continued: bool


@dataclass(frozen=True, eq=False)
class _Piece:
    """``lead`` is the usual delay of the strongest path, and ``slip`` that from the run's last piece."""

    starts: Reals
    offset: Offset
    timing: Timing
    lead: float
    slip: float | None


def synchronise(blocks: Iterable[Samples], search: Search) -> Iterator[list[AlignedFrames]]:
    """The frames of each segment that has any."""
    last_start = last_break = -math.inf
    for segment, matched in _filtered(blocks, search):
        found: list[AlignedFrames] = []
        previous: _Piece | None = None
        for piece in _pieces(segment, matched, search):
            starts = piece.starts + segment.origin
            owned = (starts > last_start + search.length / 2) & (piece.starts < segment.until)
            if owned.any():
                # The last segment may have put a break a frame or two later, past its own end.
                is_new = owned[0] or starts[0] > max(
                    last_start - 2 * search.period, last_break + 2 * search.period
                )
                before = _break(previous, piece, matched, search) if is_new and previous else None
                on_time = not owned[0] or abs(starts[0] - last_start - search.period) <= search.span
                continued = on_time and before is None
                received = _cut(segment, replace(piece, starts=piece.starts[owned]), search)
                offset = replace(piece.offset, value=piece.offset.value + search.frequency_offset)
                found.append(AlignedFrames(received, starts[owned], offset, piece.timing, before, continued))
                last_start, last_break = starts[owned][-1], last_break if continued else starts[0]
            previous = piece
        if found:
            yield found


def rough_runs(samples: Samples, search: Search) -> list[Run]:
    """Those of a short recording, with no closer look."""
    return [
        run
        for segment, matched in _filtered([samples], search)
        for run in find_runs(Evidence.of(matched, segment.duration, search), search)
    ]


def _filtered(blocks: Iterable[Samples], search: Search) -> Iterator[tuple[Segment, MatchedFilter]]:
    for segment in segments(blocks, search):
        if segment.duration >= search.length:
            segment = without_strong_tones(segment, search)
            yield segment, MatchedFilter(segment.samples, segment.oversampling, search.rolloff)


def _pieces(segment: Segment, matched: MatchedFilter, search: Search) -> Iterator[_Piece]:
    runs = find_runs(Evidence.of(matched, segment.duration, search), search)
    profiles = [found for run in runs if len((found := Profiles.of(run, matched, search)).clear)]
    profiles = [part for run in profiles for part in between_carrier_steps(run, search)]
    for run, offset in zip(profiles, find_offsets(profiles, search) if profiles else [], strict=True):
        timing = Timing.of(run, search)
        for (first, last), slip in zip(pairwise(timing.edges), timing.slips, strict=True):
            part = run.part(slice(first, last))
            starts = place_windows(part, timing.likeliest_clock, offset, matched, segment.duration, search)
            lead = float(scipy.stats.trim_mean(part.run.times + part.peak_delays - starts, 0.25))
            starts = starts[(starts >= 0) & (starts + search.length <= segment.duration)]
            if len(starts):
                yield _Piece(starts, offset, timing, lead, slip if first else None)


def _break(previous: _Piece, piece: _Piece, matched: MatchedFilter, search: Search) -> Break | None:
    """``None`` for a run that goes on in time, after a step of the carrier."""
    if piece.slip is not None:
        # A later timing takes the loss of nearly a whole frame.
        uncertain = (piece.timing.fades_slowly or piece.slip > 0) and abs(piece.slip) <= search.max_delay
        return Break(search.period + piece.slip, None, uncertain)
    # The windows start early, and the channel rings on.
    first = previous.starts[-1] + search.length + search.span * 3 // 4
    between = matched.at(np.arange(first, piece.starts[0] - search.prefix))
    power = float(np.mean(np.abs(between) ** 2)) if between.shape[-1] >= _SHORTEST_PAUSE else None
    interval = float(piece.starts[0] + piece.lead - previous.starts[-1] - previous.lead)
    return None if abs(interval - search.period) <= search.max_delay else Break(interval, power)


def _cut(segment: Segment, piece: _Piece, search: Search) -> Samples:
    length, rate, cycles = search.length, segment.oversampling, piece.offset.value / search.length
    times = piece.starts[:, None] + (1 + piece.timing.likeliest_clock) * np.arange(length)
    reach = 2 * pulse_reach(search.rolloff)
    first, last = max(0, int((times[0, 0] - reach) * rate)), int((times[-1, -1] + reach) * rate)
    matched = MatchedFilter(segment.samples[..., first:last], rate, search.rolloff, cycles)
    frames = matched.at(times - first / rate) * rotation(-cycles, length)
    # Each frame's whole offset counts as removed from a phase of 0, which lets tones and images be modelled.
    frames *= np.exp(2j * np.pi * search.frequency_offset / length * (segment.origin + times[:, :1]))
    for antenna, invalid in zip(frames.reshape(-1, *times.shape), segment.invalid, strict=True):
        antenna[np.searchsorted(invalid, times[:, 0]) < np.searchsorted(invalid, times[:, -1], "right")] = (
            np.nan
        )
    return np.moveaxis(frames, -2, 0)
