"""The frames in a user's file, for ``estimate`` and ``decode``: given aligned, or found in a recording."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from jsonargparse import ArgumentParser, Namespace
from torch import Tensor
from tqdm import tqdm

from unfolded_jpnce._core.checks import check_choice, check_integer, check_positive
from unfolded_jpnce.cli.options import PRECISIONS, new_parser, usable_device
from unfolded_jpnce.io.arrays import Stored
from unfolded_jpnce.io.capture import Capture, FrameArray, as_tensor, read_vector, vector_length
from unfolded_jpnce.io.output import RESULT_SUFFIXES, check_destination
from unfolded_jpnce.link.frame import Frame
from unfolded_jpnce.link.pulse import DEFAULT_ROLLOFF, Pulse
from unfolded_jpnce.radio.synchronisation import FramePositions, find_frames

# Read at a time: several chunks of work, and still a lively progress bar.
_BLOCK_SAMPLES = 2**15
_PLOT_SUFFIXES = (".png", ".pdf", ".svg")


def file_parser(command: str, description: str, ranges: tuple[float, float] | None) -> ArgumentParser:
    """The options of both commands. Without default ``ranges``, delay and Doppler must be given."""
    parser = new_parser(command, description)
    parser.usage = "%(prog)s FILE [options]"
    parser.add_argument("file", type=str, help=".npz, .mat, .npy, SigMF or raw IQ.")

    def add(name: str, kind: Any, text: str, default: Any = None, required: bool = False) -> None:
        spellings = dict.fromkeys((f"--{name}", f"--{name.replace('_', '-')}"))
        parser.add_argument(*spellings, type=kind, default=default, required=required, help=text)

    max_delay, max_doppler = ranges or (None, None)
    add("max_delay", float, "The largest delay [samples].", max_delay, ranges is None)
    add("max_doppler", float, "The largest Doppler [subcarrier spacings].", max_doppler, ranges is None)
    add("phase_noise_variance", float | None, "Wiener innovation variance [rad²]; estimated if not given.")
    add("pulse", str | None, "sinc, periodic or raised_cosine, for continuous delays.")
    add("lags", tuple[int, int] | None, "The pulse's first and last lag, as [-6,6].")
    add("rolloff", float, "Excess bandwidth of the raised cosine.", DEFAULT_ROLLOFF)
    add("layout", str | None, "rows or columns: how frames lie in an array, where that is ambiguous.")
    add(
        "sample_type",
        str | None,
        "Of a raw IQ file, such as cf32, ci16 or ci16_be; by default from its suffix.",
    )
    add("sample_rate", float | None, "Adds results in seconds and Hz; by default the file's own.")
    add("max_frequency_offset", float, "To look for in a recording [subcarrier spacings].", 1.0)
    add("frame_gap", int, "Idle samples between the frames of a burst in a recording.", 0)
    add("precision", int | None, "32 or 64 bits; by default that of the file.")
    add("device", str, "cpu, cuda or cuda:INDEX.", "cpu")
    add("show", int, "How many frames to print.", 4)
    add("output", str | None, f"A .npz or .mat file; by default NAME.{command}.npz in the working folder.")
    parser.add_argument(
        "--plot", nargs="?", const="", help="Draw a picture, to this file or beside the output."
    )
    parser.add_class_arguments(Frame, "frame")
    return parser


def destinations(options: Namespace, command: str, inputs: list[Path]) -> tuple[Path, Path | None]:
    """The checked paths of the output and the plot."""
    output = Path(options.output or f"{Path(options.file).stem}.{command}.npz")
    check_destination(output, RESULT_SUFFIXES, inputs)
    check_integer("--show", options.show, 0)
    if options.plot is None:
        return output, None
    plot = Path(options.plot) if options.plot else output.with_suffix(".png")
    check_destination(plot, _PLOT_SUFFIXES, inputs)
    return output, plot


def sample_like(options: Namespace, capture: Capture) -> Tensor:
    """An empty tensor of the precision and on the device to work in."""
    precision = options.precision or (32 if capture.received.dtype.itemsize == 8 else 64)
    check_choice("--precision", precision, PRECISIONS)
    return torch.empty(0, dtype=PRECISIONS[precision], device=usable_device(options.device))


def is_recording(received: Stored, length: int) -> bool:
    return vector_length(received) not in (None, length)


@dataclass
class FrameSource:
    """Frames to be read a block at a time, and the ranges to search them in."""

    length: int
    batch_shape: tuple[int, ...]
    read: Callable[[slice], Tensor]
    ranges: dict[str, Any]
    sample_rate: float | None
    positions: FramePositions | None = field(default=None)

    @classmethod
    def aligned(cls, options: Namespace, capture: Capture, frames: FrameArray) -> "FrameSource":
        if math.prod(frames.batch_shape) == 0:
            raise ValueError(f"{options.file} holds no frames: received has shape {frames.array.shape}")
        like = sample_like(options, capture)
        return cls(
            frames.length,
            frames.batch_shape,
            lambda rows: as_tensor(frames.read(rows.start, rows.stop), like),
            search_ranges(options),
            _sample_rate(options, capture),
        )

    @classmethod
    def found(
        cls, options: Namespace, capture: Capture, reference: Tensor, prefix: int, c1: float | None
    ) -> "FrameSource":
        """Synchronise to ``reference`` in a continuous recording."""
        length, like, ranges = len(reference), sample_like(options, capture), search_ranges(options)
        pulse = Pulse.covering(options.max_delay, length, options.pulse, options.lags, options.rolloff)
        span = (
            pulse.num_lags - 1
            if options.lags or not options.pulse
            else max(prefix, math.ceil(options.max_delay))
        )
        if span > prefix:
            raise ValueError(
                f"the prefix of {prefix} samples is shorter than the channel's span of {span}; "
                "set --frame.prefix_length, or lower --max-delay or --lags"
            )
        if pulse.is_continuous:
            # A recording has no time origin, so the pulse is sought anywhere in the window.
            ranges.update(max_delay=span, lags=(0, span))
        sample_rate = _sample_rate(options, capture)

        def read(start: int, stop: int) -> Tensor:
            return as_tensor(read_vector(capture.received, start, stop), like)

        period = length + prefix + check_integer("--frame-gap", options.frame_gap, 0)
        count = math.prod(capture.received.shape)
        positions = find_frames(
            read, count, reference, period, span, options.max_doppler, options.max_frequency_offset, c1
        )
        ranges["max_doppler"] = positions.max_doppler
        shape = (len(positions.starts),)
        return cls(
            length, shape, lambda rows: positions.read(read, length, rows), ranges, sample_rate, positions
        )

    def blocks(self) -> Iterator[tuple[slice, Tensor]]:
        count, size = math.prod(self.batch_shape), max(1, _BLOCK_SAMPLES // self.length)
        with tqdm(total=count, unit="frame", disable=None, leave=False, delay=1) as bar:
            for start in range(0, count, size):
                rows = slice(start, min(count, start + size))
                yield rows, self.read(rows)
                bar.update(rows.stop - rows.start)

    def timing(self, rows: slice) -> dict[str, Any]:
        """Where these frames lie in the recording."""
        if self.positions is None:
            return {}
        starts = self.positions.starts[rows]
        seconds = {} if self.sample_rate is None else {"frame_start_seconds": starts / self.sample_rate}
        return {"frame_start": starts.astype(np.int64), **seconds}


def search_ranges(options: Namespace) -> dict[str, Any]:
    ranges = {"max_delay": options.max_delay, "max_doppler": options.max_doppler}
    if options.pulse is not None or options.lags is not None:
        ranges.update(pulse=options.pulse, lags=options.lags, rolloff=options.rolloff)
    return ranges


def _sample_rate(options: Namespace, capture: Capture) -> float | None:
    rate = capture.sample_rate if options.sample_rate is None else options.sample_rate
    return None if rate is None else check_positive("the sample rate", rate)
