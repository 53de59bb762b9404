"""A stream of any length, cut into overlapping stretches that fit in memory."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import scipy
from numpy.typing import NDArray

from unfolded_jpnce.radio.filters import Samples, joined, mixed, resampled
from unfolded_jpnce.radio.search import Search

# Long enough to measure clocks and offsets, and short enough that they stay put.
_LEAST_SAMPLES, _LEAST_PERIODS = 2**15, 48
_LONGEST_PERIOD = 2**12
# The fewest and the most frames in a segment of a live stream.
_LIVE_PERIODS = 4, 2048
# Frames on each side that are looked at, but left to the neighbouring segment.
CONTEXT_PERIODS = 8
# A faster recording is first decimated, to between once and twice this oversampling.
_KEPT_OVERSAMPLING = 8
# A Kaiser window that stops 90 dB, over this many kept samples on each side.
_KAISER_BETA, _DECIMATOR_REACH = 9.0, 4
# Anything larger is no measurement, and its square would overflow.
_LARGEST_SAMPLE = 1e100


@dataclass(frozen=True, eq=False)
class Segment:
    """A stretch of the recording.

    Attributes:
        samples: With the channel's centre at 0 Hz, and zeros for those that are not finite.
        invalid: The times of those, in rising order, for each antenna.
        oversampling: That of ``samples``.
        origin: The time of the first, in the whole recording. Other times count from it.
        until: Frames that start from here on are left to the next segment.
    """

    samples: Samples
    invalid: list[NDArray[np.float64]]
    oversampling: float
    origin: float
    until: float

    @property
    def duration(self) -> float:
        return int(self.samples.shape[-1]) / self.oversampling

    def part(self, start: float, stop: float, until: float) -> "Segment":
        first = max(0, int(start * self.oversampling))
        samples, shift = self.samples[..., first : int(stop * self.oversampling)], first / self.oversampling
        invalid = [times - shift for times in self.invalid]
        return Segment(samples, invalid, self.oversampling, self.origin + shift, until - shift)


def finite(samples: Samples) -> tuple[Samples, NDArray[np.bool_]]:
    """With zeros for the samples that are not, and which those are."""
    with np.errstate(invalid="ignore", over="ignore"):
        valid = np.abs(samples) < _LARGEST_SAMPLE
        return np.where(valid, samples, 0).astype(complex, copy=False), ~valid


def _mixed(blocks: Iterable[Samples], cycles: float) -> Iterator[Samples]:
    first = 0
    for block in blocks:
        with np.errstate(invalid="ignore", over="ignore"):
            shifted = mixed(block, cycles) * np.exp(2j * np.pi * cycles * first)
        yield shifted
        first += block.shape[-1]


def segments(blocks: Iterable[Samples], search: Search, live: bool = False) -> Iterator[Segment]:
    """All but a lone segment have the same length, so that the last is judged as well as any.

    Those of a ``live`` stream instead hold what each block has brought, so that no frame waits for long.
    """
    # Frames that are far apart have little to tell each other.
    oversampling, period = search.oversampling, min(search.period, max(2 * search.length, _LONGEST_PERIOD))
    if search.frequency_offset:
        blocks = _mixed(blocks, -search.frequency_offset / (search.length * oversampling))
    step, lead = max(1, int(oversampling // _KEPT_OVERSAMPLING)), 0
    if step > 1:
        lead = _DECIMATOR_REACH
        taps = scipy.signal.firwin(2 * lead * step + 1, 1 / step, window=("kaiser", _KAISER_BETA))
        blocks = resampled(blocks, taps, 1, step)
    rate = oversampling / step
    context = round(CONTEXT_PERIODS * period * rate)
    least = most = round(max(_LEAST_SAMPLES, _LEAST_PERIODS * period) * rate)
    if live:
        least, most = (round(periods * period * rate) for periods in _LIVE_PERIODS)

    def segment(samples: Samples, first: int, until: float) -> Segment:
        samples, invalid = finite(samples)
        return Segment(
            samples,
            [np.flatnonzero(row) / rate for row in np.atleast_2d(invalid)],
            rate,
            (first - lead) / rate,
            until,
        )

    # `held` starts at sample `first`, and frames before sample `done` belong to the segments so far.
    held: list[Samples] = [np.zeros(0, complex)]
    first, end, done = 0, 0, 0 if live else context
    for block in blocks:
        held.append(block)
        end += block.shape[-1]
        while (ready := end - context - done) > least:
            hop = math.ceil(ready / math.ceil(ready / most)) if live else most
            start = max(0, done - context)
            samples, done = joined(held)[..., start - first :], done + hop
            yield segment(samples[..., : done + context - start], start, (done - start) / rate)
            held, first = [samples], start
    last = joined(held)[..., max(0, done - context if live else end - most - 2 * context) - first :]
    yield segment(last, end - last.shape[-1], np.inf)
