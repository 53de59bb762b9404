"""A file's frames as coherent bursts, for ``estimate --targets``."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from jsonargparse import Namespace
from numpy.typing import NDArray

from unfolded_jpnce._core.checks import check_integer
from unfolded_jpnce.cli.recording import blocks_with_progress, search_options
from unfolded_jpnce.cli.source import aligned_frames, recording_flag, search_ranges
from unfolded_jpnce.io.frame_array import FrameArray, read_vector, vector_length
from unfolded_jpnce.io.stored import Capture, Stored
from unfolded_jpnce.link.frame import Frame
from unfolded_jpnce.radio.search import Search
from unfolded_jpnce.radio.synchronisation import synchronise

_USUAL_FRAMES = 128


@dataclass(frozen=True, eq=False)
class FileBurst:
    """``received (T, N)`` and ``sent (T or 1, N)``, the radar's ``ranges``, and its ``place`` in the file."""

    received: NDArray[Any]
    sent: NDArray[Any]
    frame: Frame
    ranges: dict[str, Any]
    place: dict[str, float]


def file_bursts(
    options: Namespace, given: Namespace, capture: Capture, reference: Stored, c1: float | None
) -> tuple[int, Iterator[FileBurst]]:
    """With the length of their frames. ``given`` has only the options that the user stated."""
    stated = options if capture.settings or options.preset else given
    if capture.num_antennas > 1:
        raise ValueError(f"--targets takes one antenna, not {capture.num_antennas}; --antenna picks one")
    if (prefix := stated.get("frame.prefix_length")) is None:
        raise ValueError("--targets needs --frame.prefix_length, since the frames' timing gives the Dopplers")
    reader = _Reader(options, capture, reference, prefix, c1, given.get("max_frequency_offset") or 0.0)
    known = vector_length(reference)
    length = stated.get("frame.num_subcarriers") or known or 0
    is_timed = options.start is not None or options.own_oscillator or known != length
    if known and is_timed and (vector_length(capture.received) or 0) > length:
        return length, reader.timed(length)
    if (frames := aligned_frames(options, capture, reference, prefix)) is not None:
        return frames.length, reader.aligned(frames)
    return length, reader.searched()


@dataclass(frozen=True)
class _Reader:
    """``max_frequency_offset`` is for frames that are not searched for, and is 0 unless it was given."""

    options: Namespace
    capture: Capture
    reference: Stored
    prefix: int
    c1: float | None
    max_frequency_offset: float

    def aligned(self, frames: FrameArray) -> Iterator[FileBurst]:
        """A burst runs along the axis next to the samples'."""
        shape, each = frames.batch_shape or (1,), frames.alike(self.reference)
        if self.options.start is not None:
            raise ValueError(f"--start is for a recording, but received has the shape {frames.array.shape}")
        if math.prod(shape) == 0:
            raise ValueError(f"the file holds no frames: received has shape {frames.array.shape}")
        places = np.arange(math.prod(shape)).reshape(shape)
        places = places if frames.layout == "rows" else np.moveaxis(places, 0, -1)
        for row in places.reshape(-1, places.shape[-1]):
            for part in self._parts(len(row)):

                def read(array: FrameArray, indices: NDArray[Any] = row[part]) -> NDArray[Any]:
                    return np.concatenate([array.read(index, index + 1) for index in indices.tolist()])

                is_shared = each is None or vector_length(self.reference) is not None
                sent = self.reference.whole().reshape(1, -1) if is_shared or each is None else read(each)
                yield self._burst(read(frames), sent, first_frame=row[part][0])

    def timed(self, length: int) -> Iterator[FileBurst]:
        """Frames at known times. The reference is one frame, or a recording from a prefix on."""
        if flag := recording_flag(self.options):
            raise ValueError(
                f"{flag} needs the search for frames, which --start and --own-oscillator leave out"
            )
        start, sent_samples = (
            check_integer("--start", self.options.start or 0, 0),
            vector_length(self.reference) or 0,
        )
        period, is_shared = (
            length + self.prefix + check_integer("--frame-gap", self.options.frame_gap, 0),
            sent_samples == length,
        )
        samples = self.capture.num_samples - start
        count = (min(samples, samples if is_shared else sent_samples) + self.options.frame_gap) // period
        if count < 1:
            raise ValueError(
                f"there is no whole frame of {self.prefix} + {length} samples in the {samples:,} from "
                f"--start on, or in a reference of {sent_samples:,}; check --frame.num_subcarriers"
            )
        if self.capture.gaps:
            raise ValueError("the recorder dropped samples, so the frames' times are lost")

        def cut(array: Stored, origin: int, part: slice) -> NDArray[Any]:
            values = read_vector(
                array, origin + part.start * period + self.prefix, origin + part.stop * period
            )
            return np.lib.stride_tricks.sliding_window_view(values, length)[::period]

        for part in self._parts(count):
            sent = self.reference.whole().reshape(1, -1) if is_shared else cut(self.reference, 0, part)
            yield self._burst(
                cut(self.capture.received, start, part),
                sent,
                frame_start=start + part.start * period + self.prefix,
            )

    def searched(self) -> Iterator[FileBurst]:
        """Frames that repeat the reference, wherever they are. Each run's frequency offset is removed."""
        sent, options, is_empty = self.reference.whole().reshape(-1).astype(complex), self.options, True
        search = Search(sent, self.prefix, self.c1, **search_options(options))
        for found in synchronise(blocks_with_progress(self.capture), search):
            for run in found:
                offset, ranges, is_empty = run.offset, search.ranges(run.offset.max_doppler), False
                ranges |= {"max_frequency_offset": offset.max_doppler} if options.static_clutter else {}
                # Each frame had its offset removed from a phase of 0.
                received = (
                    run.received * np.exp(-2j * np.pi * offset.value * run.starts / search.length)[:, None]
                )
                for part in self._parts(len(received)):
                    place = {
                        "frame_start": round(run.starts[part][0] * search.oversampling),
                        "frequency_offset": math.nan if offset.at_edge else offset.value,
                    }
                    yield self._burst(received[part], sent[None], ranges, **place)
        if is_empty:
            raise ValueError(
                f"no frame was found in {self.capture.num_samples:,} samples; check the frame layout or "
                "reference, or give --start if you know when they were sent"
            )

    def _parts(self, count: int) -> Iterator[slice]:
        most = self.options.burst_frames
        size = _USUAL_FRAMES if most is None else check_integer("--burst-frames", most, 1)
        return (slice(first, min(first + size, count)) for first in range(0, count, size))

    def _burst(
        self, received: NDArray[Any], sent: NDArray[Any], ranges: dict[str, Any] | None = None, **place: float
    ) -> FileBurst:
        frame = Frame(received.shape[-1], self.c1 or 0.0, 0.0, (0,), prefix_length=self.prefix)
        ranges = ranges or search_ranges(self.options) | {"max_frequency_offset": self.max_frequency_offset}
        return FileBurst(received, sent, frame, ranges, place)
