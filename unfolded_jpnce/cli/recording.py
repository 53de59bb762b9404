"""A continuous recording in ``estimate`` and ``decode``: how it is searched, and what is said of it."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from jsonargparse import Namespace
from torch import Tensor
from tqdm import tqdm

from unfolded_jpnce.cli.report import ChannelReport, counted
from unfolded_jpnce.estimators.estimate import ChannelEstimate
from unfolded_jpnce.io.frame_array import vector_blocks
from unfolded_jpnce.io.stored import Capture
from unfolded_jpnce.radio.filters import Reals, Samples
from unfolded_jpnce.radio.search import Search
from unfolded_jpnce.radio.summary import Drop, RecordingSummary
from unfolded_jpnce.radio.timing import LARGEST_CLOCK

_MOST_PRINTED_DROPS = 5
# Clocks differ by tens of ppm, so a rougher figure says nothing.
ROUGHEST_CLOCK_PPM = 20
# A shorter burst reaches the edge of the search by chance.
_LEAST_CLOCK_FRAMES = 16


def search_options(options: Namespace) -> dict[str, Any]:
    names = ("max_delay", "max_doppler", "max_frequency_offset", "frame_gap", "oversampling", "pulse", "lags")
    return {name: options[name] for name in (*names, "rolloff", "frequency_offset")}


def blocks_with_progress(capture: Capture) -> Iterator[Samples]:
    with tqdm(
        total=capture.num_samples, unit="sample", unit_scale=True, disable=None, leave=False, delay=1
    ) as bar:
        for block in vector_blocks(capture.received):
            yield block.astype(complex)
            bar.update(block.shape[-1])


class RecordingReport:
    """Adds to a :class:`ChannelReport` where the frames are, and what the radios did to them."""

    def __init__(self, channels: ChannelReport, capture: Capture, search: Search) -> None:
        self.channels, self.capture, self.search = channels, capture, search
        self.first_start, self.last_start, self.offset = math.nan, math.nan, math.nan

    def add(
        self,
        received: Tensor,
        estimate: ChannelEstimate,
        starts: Reals,
        removed_offset: float,
        summary: RecordingSummary,
    ) -> dict[str, Any]:
        """Take in frames that begin at ``starts`` in the recording, and return the arrays to store."""
        if math.isnan(self.first_start):
            self.first_start, self.offset = starts[0], math.nan if summary.offset_at_edge else removed_offset
        self.last_start, rate = starts[-1], self.channels.sample_rate
        # All Dopplers count from one offset, that of the first frames; from 0 if that is not known.
        shift = removed_offset - float(np.nan_to_num(self.offset))
        estimate = replace(estimate, dopplers=estimate.dopplers + shift * (estimate.gains != 0))
        seconds = {} if rate is None else {"frame_start_seconds": starts / rate}
        return {**self.channels.add(received, estimate), "frame_start": starts.astype(np.int64), **seconds}

    def constants(self, summary: RecordingSummary) -> dict[str, Any]:
        drops, lost = self._drops(summary)
        constants = {
            "frequency_offset": self.offset,
            "oversampling": self.search.oversampling,
            "clock_offset_ppm": summary.clock_offset_ppm,
            "clock_offset_std_ppm": summary.clock_offset_std_ppm,
            "clock_at_edge": summary.clock_at_edge,
            "snr_db": summary.snr_db,
            "frames_lost": lost,
            "drop_before": np.array([drop.before for drop in drops], np.int64),
            "drop_size": np.array([drop.size for drop in drops], np.int64),
        }
        if units := self.channels.units:
            constants["frequency_offset_hz"] = units.hz_from_doppler(self.offset)
        return constants

    def print_summary(self, summary: RecordingSummary) -> None:
        drops, lost = self._drops(summary)
        print(
            f"Found {counted(summary.found, 'frame')} in {counted(summary.bursts, 'burst')}, the first at "
            f"sample {self.first_start:.0f}; {lost} lost between them."
        )
        if not math.isnan(summary.snr_db):
            print(f"SNR: {summary.snr_db:.1f} dB, with distortion counted as noise.")
        if not math.isnan(self.offset):
            units = self.channels.units
            in_hz = f" ({units.hz_from_doppler(self.offset):+.0f} Hz)" if units else ""
            print(f"Frequency offset: {self.offset:+.2f} subcarrier spacings{in_hz}.")
        if summary.offset_at_edge:
            whose = "" if math.isnan(self.offset) else " of some frames"
            warnings.warn(
                f"the frequency offset{whose} lies at the edge of the search or beyond it, so it is not "
                f"reported; raise --max-frequency-offset from {self.search.max_frequency_offset:g}",
                stacklevel=1,
            )
        if summary.clock_at_edge and summary.found >= _LEAST_CLOCK_FRAMES * summary.bursts:
            warnings.warn(
                f"the clock offset lies at the edge of the search, ±{1e6 * LARGEST_CLOCK:.0f} ppm, or beyond "
                "it, so it is not reported; check --oversampling, unless each frame has paths of its own",
                stacklevel=1,
            )
        if summary.clock_offset_std_ppm < ROUGHEST_CLOCK_PPM:
            print(f"Clock offset: {summary.clock_offset_ppm:+.1f} ± {summary.clock_offset_std_ppm:.1f} ppm.")
        if drops:
            shown = [f"{drop.size:,} before sample {drop.before:,}" for drop in drops[:_MOST_PRINTED_DROPS]]
            more = f", and {len(drops) - len(shown)} more" * (len(drops) > len(shown))
            period = self.search.period * self.search.oversampling
            caveat = f" Whole periods of {period:,.0f} samples may have gone with them, unseen."
            marked = len(drops) == len(self.capture.gaps)
            print(
                f"{counted(len(drops), 'drop')} of samples: {', '.join(shown)}{more}.{caveat * (not marked)}"
            )
        self.channels.print_summary()

    def _drops(self, summary: RecordingSummary) -> tuple[list[Drop], int]:
        """With the lost frames. What the recorder marked is exact, and replaces what the timing showed."""
        period, lost = self.search.period * self.search.oversampling, summary.lost
        seen, marked = list(summary.drops), [Drop(*gap) for gap in self.capture.gaps]
        for drop in marked:
            near = [other for other in seen if -period <= other.before - drop.before <= 2 * period][:1]
            if self.first_start < drop.before < self.last_start:
                lost += max(0, round((drop.size - sum(other.size for other in near)) / period))
            seen = [other for other in seen if other not in near]
        return sorted([*seen, *marked], key=lambda drop: drop.before), lost
