"""What spares a live stream most of the search: a run whose timing is known, or a channel that is idle.

A run is followed by searching some of its frames. These probes are put end to end, where they look like a
short run whose clock drifts that many times as fast.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from unfolded_jpnce.radio.filters import Reals, Samples, Signal
from unfolded_jpnce.radio.pieces import Piece, find_pieces
from unfolded_jpnce.radio.search import Search
from unfolded_jpnce.radio.segments import CONTEXT_PERIODS

# Enough to average over fading. There is a choice, so that the last can lie near the stretch's end.
_PROBES = range(12, 21)
# A run is followed as far as the clock's error bar predicts its timing to this [samples].
_PREDICTED_DRIFT = 1.5
# The powers of frames of noise differ by less than this many error bars, from the least to the most.
_STEADY_ERROR_BARS = 6.5


@dataclass(frozen=True, eq=False)
class _Probes:
    """The periods that begin at ``first``, ``first + step`` and so on, end to end after a ``margin``."""

    signal: Signal
    first: float
    step: float
    last: int
    period: int
    margin: int

    def at(self, times: Reals) -> Samples:
        return self.signal.at(self.in_recording(times, (times - self.margin) // self.period))

    def in_recording(self, times: Reals, numbers: Reals) -> Reals:
        return self.first + times - self.margin + numbers.clip(0, self.last) * (self.step - self.period)


def followed(known: Piece, signal: Signal, until: float, duration: float, search: Search) -> Piece | None:
    """The frames that go on from the ``known`` ones, to about ``until`` or to where the probes show a break.

    ``None`` if that is too near to be worth it.
    """
    anchor, clock = float(known.starts[-1]), known.timing.likeliest_clock
    period = search.period * (1 + clock)
    wanted = (min(until, duration) - anchor) / period
    wanted /= math.ceil(wanted * period * known.timing.likeliest_clock_std / _PREDICTED_DRIFT)
    reach = int(min(wanted + CONTEXT_PERIODS, (duration - anchor) / period - 1))
    last = max(_PROBES, key=lambda count: reach // count * count)
    if (stride := reach // last) < 2:
        return None
    probes = _Probes(signal, anchor, stride * period, last, search.period, search.span)
    found = next(find_pieces(probes, probes.margin + (last + 1) * search.period, search), None)
    if found is None:
        return None
    numbers = np.rint((found.starts - probes.margin) / search.period)
    start = float(probes.in_recording(found.starts, numbers)[0])
    if numbers[0] > 1 or abs(start - anchor - numbers[0] * probes.step) > search.span / 2:
        return None
    # A break is placed to within one probe.
    count = stride * int(numbers[-1] - (numbers[-1] < last))
    if count <= 0:
        return None
    clock += found.timing.likeliest_clock / stride
    starts = start + search.period * (1 + clock) * (1 + np.arange(count) - stride * numbers[0])
    timing = replace(
        found.timing, edges=[0, count], slips=[0.0], clock=clock, clock_std=found.timing.clock_std / stride
    )
    return replace(found, starts=starts, timing=timing)


def has_steady_power(signal: Signal, start: float, stop: float, search: Search) -> bool:
    """If so, no frame that could be decoded has begun between these times."""
    length = search.length
    times = start + np.arange((stop - start) // length * length).reshape(-1, length)
    powers = np.mean(np.abs(signal.at(times)) ** 2, -1).reshape(-1, len(times)).sum(0)
    return bool(powers.max() <= powers.min() * math.exp(_STEADY_ERROR_BARS / math.sqrt(length)))
