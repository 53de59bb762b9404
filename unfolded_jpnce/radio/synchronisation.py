"""From a stream of samples to bursts of aligned frames."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from unfolded_jpnce._core.threads import without_torch_threads
from unfolded_jpnce.radio.filters import MatchedFilter, Reals, Samples, mixed, pulse_reach
from unfolded_jpnce.radio.frame_timing import Run, find_runs
from unfolded_jpnce.radio.lock import followed, has_steady_power
from unfolded_jpnce.radio.matches import Evidence
from unfolded_jpnce.radio.offsets import Offset
from unfolded_jpnce.radio.pieces import Piece, find_pieces
from unfolded_jpnce.radio.search import Search
from unfolded_jpnce.radio.segments import CONTEXT_PERIODS, Segment, segments
from unfolded_jpnce.radio.timing import Timing
from unfolded_jpnce.radio.tones import without_strong_tones

# A live stream is searched this many periods at a time, until there is a run to follow.
_SEARCHED_PERIODS = 48
# Where a search finds nothing, the next waits for the power to change, or for this many periods.
_IDLE_PERIODS = 512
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
        from_first_path: The same, but cut as late as the channel's first path allows.
        starts: The time of each one's first sample ``(T,)``.
        timing: That of the run which they belong to.
        before: The break that they follow, if other frames came shortly before it.
        continued: They go on from the last frames that were handed over.
    """

    received: Samples
    from_first_path: Samples
    starts: Reals
    offset: Offset
    timing: Timing
    before: Break | None
    continued: bool

    def part(self, rows: slice) -> "AlignedFrames":
        return replace(
            self,
            received=self.received[rows],
            from_first_path=self.from_first_path[rows],
            starts=self.starts[rows],
        )


def synchronise(
    blocks: Iterable[Samples], search: Search, live: bool = False
) -> Iterator[list[AlignedFrames]]:
    """The frames of each segment that has any.

    Those of a ``live`` stream come within 12 periods. Its runs are followed by probes, which is many times as
    fast, but may miss a small drop, and hands over the frames that interference has hidden.
    """
    history = _History(search)
    for segment in _notched(segments(blocks, search, live), search):
        with without_torch_threads(True):
            found = history.followed(segment) if live else history.searched(segment)
        if found:
            yield found


def rough_runs(samples: Samples, search: Search) -> list[Run]:
    """Those of a short recording, with no closer look."""
    return [
        run
        for segment in _notched(segments([samples], search), search)
        for run in find_runs(Evidence.of(_filtered(segment, search), segment.duration, search), search)
    ]


def _notched(found: Iterable[Segment], search: Search) -> Iterator[Segment]:
    return (without_strong_tones(segment, search) for segment in found if segment.duration >= search.length)


def _filtered(segment: Segment, search: Search) -> MatchedFilter:
    return MatchedFilter(segment.samples, segment.oversampling, search.rolloff)


@dataclass
class _History:
    """What has been handed over, in the times of the whole recording.

    Attributes:
        last: The latest frames.
        last_break: Where their timing began.
        position: In a live stream, frames that start before it have been looked for.
        idle_until: When the channel is next searched, if its power stays as it is.
    """

    search: Search
    last: Piece | None = None
    last_break: float = -math.inf
    position: float = 0.0
    idle_until: float = 0.0

    def searched(self, segment: Segment) -> list[AlignedFrames]:
        matched, found = _filtered(segment, self.search), []
        previous: Piece | None = None
        for piece in find_pieces(matched, segment.duration, self.search):
            before = _break(previous, piece, matched, self.search) if previous else None
            found += self._handed_over(segment, piece, before)
            previous = piece
        return found

    def followed(self, segment: Segment) -> list[AlignedFrames]:
        """Searched only where no run goes on."""
        search, origin, duration = self.search, segment.origin, segment.duration
        matched, found, context = _filtered(segment, search), [], CONTEXT_PERIODS * search.period
        while self.position < origin + min(segment.until, duration - search.length + 1):
            start, piece = self.position - origin, None
            if self.last is not None and self.last.starts[-1] + search.period + search.span >= self.position:
                known = replace(self.last, starts=self.last.starts - origin)
                piece = followed(known, matched, segment.until, duration, search)
            if piece is not None and (frames := self._handed_over(segment, piece, None)):
                found += frames
                self.position = frames[0].starts[-1] + search.period * (1 + piece.timing.likeliest_clock)
                continue
            until = start + _SEARCHED_PERIODS * search.period
            until = until if until + 2 * context < duration else segment.until
            first, last = max(0, start - context), min(until + context, duration)
            self.position = origin + until
            if self.position >= self.idle_until or not has_steady_power(matched, first, last, search):
                frames = self.searched(segment.part(first, last, until))
                found += frames
                self.idle_until = 0 if frames else self.position + _IDLE_PERIODS * search.period
        return found

    def _handed_over(self, segment: Segment, piece: Piece, before: Break | None) -> list[AlignedFrames]:
        """Those of its frames that are new, and not the next segment's."""
        search, starts = self.search, piece.starts + segment.origin
        last_start = -math.inf if self.last is None else self.last.starts[-1]
        owned = (starts > last_start + search.length / 2) & (piece.starts < segment.until)
        if not owned.any():
            return []
        # The last segment may have put a break a frame or two later, past its own end.
        known_until = max(last_start - 2 * search.period, self.last_break + 2 * search.period)
        before = before if owned[0] or starts[0] > known_until else None
        on_time = not owned[0] or abs(starts[0] - last_start - search.period) <= search.span
        continued = on_time and before is None
        windows = _cut(segment, replace(piece, starts=piece.starts[owned]), search)
        offset = replace(piece.offset, value=piece.offset.value + search.frequency_offset)
        self.last = replace(piece, starts=starts[owned])
        self.last_break = self.last_break if continued else starts[0]
        early, late = windows[..., : search.length], windows[..., -search.length :]
        # Its offset, too, counts as removed from a phase of 0.
        late = late * np.exp(2j * np.pi * offset.value * (windows.shape[-1] / search.length - 1))
        return [AlignedFrames(early, late, starts[owned], offset, piece.timing, before, continued)]


def _break(previous: Piece, piece: Piece, matched: MatchedFilter, search: Search) -> Break | None:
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


def _cut(segment: Segment, piece: Piece, search: Search) -> Samples:
    """Each window, and after it as many samples as there is room for before the channel."""
    length, rate, cycles = search.length, segment.oversampling, piece.offset.value / search.length
    count = length + max(0, int(piece.room))
    times = piece.starts[:, None] + (1 + piece.timing.likeliest_clock) * np.arange(count)
    reach = 2 * pulse_reach(search.rolloff)
    first, last = max(0, int((times[0, 0] - reach) * rate)), int((times[-1, -1] + reach) * rate)
    centred = mixed(segment.samples[..., first:last], -cycles / rate)
    frames = MatchedFilter(centred, rate, search.rolloff).at(times - first / rate)
    # Each frame's whole offset counts as removed from a phase of 0, which lets tones and images be modelled.
    tuning = search.frequency_offset / length * (segment.origin + times[:, :1])
    frames *= np.exp(2j * np.pi * (cycles * (times[:, :1] - first / rate) + tuning))
    opens, closes = times[:, 0], times[:, length - 1]
    for antenna, invalid in zip(frames.reshape(-1, *times.shape), segment.invalid, strict=True):
        antenna[np.searchsorted(invalid, opens) < np.searchsorted(invalid, closes, "right")] = np.nan
    return np.moveaxis(frames, -2, 0)
