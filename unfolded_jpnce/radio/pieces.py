"""The stretches of frames that keep one timing and one carrier, in a signal."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import scipy

from unfolded_jpnce.radio.filters import Reals, Signal
from unfolded_jpnce.radio.frame_timing import find_runs
from unfolded_jpnce.radio.matches import Evidence
from unfolded_jpnce.radio.offsets import Offset, between_carrier_steps, find_offsets
from unfolded_jpnce.radio.placement import place_windows
from unfolded_jpnce.radio.profiles import Profiles
from unfolded_jpnce.radio.search import Search
from unfolded_jpnce.radio.timing import Timing


@dataclass(frozen=True, eq=False)
class Piece:
    """Part of a run.

    Attributes:
        starts: Of its frames' windows.
        room: The delay in them at which the channel begins.
        lead: The usual delay of the strongest path.
        slip: How much later it comes than the run's last piece would have it; ``None`` for the first.
    """

    starts: Reals
    offset: Offset
    timing: Timing
    room: float
    lead: float
    slip: float | None


def find_pieces(signal: Signal, duration: float, search: Search) -> Iterator[Piece]:
    runs = find_runs(Evidence.of(signal, duration, search), search)
    profiles = [found for run in runs if len((found := Profiles.of(run, signal, search)).clear)]
    profiles = [part for run in profiles for part in between_carrier_steps(run, search)]
    for run, offset in zip(profiles, find_offsets(profiles, search) if profiles else [], strict=True):
        timing = Timing.of(run, search)
        for (first, last), slip in zip(pairwise(timing.edges), timing.slips, strict=True):
            part = run.part(slice(first, last))
            starts, room = place_windows(part, timing.likeliest_clock, offset, signal, duration, search)
            lead = float(scipy.stats.trim_mean(part.run.times + part.peak_delays - starts, 0.25))
            starts = starts[(starts >= 0) & (starts + search.length <= duration)]
            if len(starts):
                yield Piece(starts, offset, timing, room, lead, slip if first else None)
