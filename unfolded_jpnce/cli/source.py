"""What ``estimate`` and ``decode`` share: their options, and the file that these describe."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from jsonargparse import ArgumentParser, Namespace
from matplotlib.figure import Figure
from torch import Tensor
from tqdm import tqdm

from unfolded_jpnce._core.antennas import MOST_ANTENNAS
from unfolded_jpnce._core.checks import check_choice, check_integer, check_positive
from unfolded_jpnce.cli.options import PRECISIONS, add_flag, new_parser, parse, usable_device
from unfolded_jpnce.cli.presets import (
    LinkSettings,
    add_radio_arguments,
    frame_defaults,
    given_options,
    preset_frame,
)
from unfolded_jpnce.cli.report import ChannelReport
from unfolded_jpnce.evaluation.figures import save_figure
from unfolded_jpnce.io.capture import open_capture
from unfolded_jpnce.io.frame_array import FrameArray, vector_length
from unfolded_jpnce.io.output import RESULT_SUFFIXES, check_destination
from unfolded_jpnce.io.pipes import STDIN
from unfolded_jpnce.io.sigmf_file import SIGMF_SUFFIX
from unfolded_jpnce.io.stored import Capture, Stored
from unfolded_jpnce.link.frame import Frame
from unfolded_jpnce.radio import preset

# Read at a time: several chunks of work, and still a lively progress bar.
_BLOCK_SAMPLES = 2**15
_PLOT_SUFFIXES = (".png", ".pdf", ".svg")


def file_parser(command: str, description: str, ranges: tuple[float, float] | None) -> ArgumentParser:
    """The options of both commands. Without default ``ranges``, delay and Doppler must be given or preset."""
    parser = new_parser(command, description)
    parser.usage = "%(prog)s FILE [options]"
    parser.add_argument(
        "file", type=str, help="SigMF, raw IQ, .wav, .csv, .mat, .npz, .npy or .pt; - is standard input."
    )

    add = partial(add_flag, parser)
    max_delay, max_doppler = ranges or (None, None)
    add("max_delay", float, "The largest delay [samples].", max_delay)
    add("max_doppler", float, "The largest Doppler [subcarrier spacings].", max_doppler)
    add("phase_noise_variance", float | None, "Wiener innovation variance [rad²]; estimated if not given.")
    add("pulse", str | None, "sinc, periodic or raised_cosine, for continuous delays.")
    add("lags", tuple[int, int] | None, "The pulse's first and last lag, as [-6,6].")
    add_radio_arguments(parser)
    add("layout", str | None, "rows or columns: how frames lie in an array, where that is ambiguous.")
    add(
        "sample_type",
        str | None,
        "Of raw IQ, such as cf32, ci16_be, sc16 or CS8; by default from the suffix.",
    )
    add("variable", str | None, "The array or column with the samples, or two as I,Q; or interleaved.")
    add("recording", str | None, "Which of a SigMF archive's recordings to read.")
    add(
        "num_antennas",
        int | None,
        "Antennas on one oscillator that an array or raw IQ holds; SigMF says so itself.",
    )
    add("antenna", int | None, "Take only this one of a recording's antennas, counted from 0.")
    parser.add_argument("--swap_iq", "--swap-iq", action="store_true", help="Undo a swap of I and Q.")
    add("sample_rate", float | None, "Of the file; adds results in seconds and Hz. By default its own.")
    add("frequency_offset", float, "The channel's centre in a recording [subcarrier spacings].", 0.0)
    add("max_frequency_offset", float, "The largest offset from that centre [subcarrier spacings].", 1.0)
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


def open_file(parser: ArgumentParser, arguments: Sequence[str]) -> tuple[Namespace, Capture]:
    """Flags override the settings that the file holds, and those override a preset."""
    given = given_options(parser, arguments)
    path = Path(given.file)
    if not path.is_file():
        # --print_config needs no file, and ends here.
        parser.set_defaults(_implied(given, None, parser.get_default("max_delay")))
        parse(parser, arguments)
    capture = open_capture(path, given.get("sample_type"), given.get("variable"), given.get("recording"))
    capture = with_antennas(capture, given.get("num_antennas"), given.get("antenna"))
    parser.set_defaults(_implied(given, capture, parser.get_default("max_delay")))
    options = parse(parser, arguments)
    for name in ("max_delay", "max_doppler"):
        if options[name] is None:
            raise ValueError(f"--{name.replace('_', '-')} is required, unless there is a --preset")
    if capture.taken_from:
        print(f"Reading the samples from {capture.taken_from!r}.")
    if options.swap_iq:
        # The conjugate is the swap, but for a quarter turn that the channel takes up.
        capture = replace(capture, received=capture.received.changed(np.conj))
    return options, capture


def with_antennas(capture: Capture, count: int | None, only: int | None) -> Capture:
    received = capture.received
    if count is not None and check_integer("--num-antennas", count, 1) != capture.num_antennas:
        if capture.num_antennas > 1:
            raise ValueError(
                f"the file has {capture.num_antennas} channels, not {count}; --antenna picks one"
            )
        if len(received.shape) == 1 and not capture.is_raw:
            raise ValueError(f"the file holds one vector of samples, not those of {count} antennas")
        received = received.deinterleaved(count) if capture.is_raw else received
        capture = replace(capture, received=received, num_antennas=count)
    if only is None:
        if capture.num_antennas > MOST_ANTENNAS:
            raise ValueError(
                f"{capture.num_antennas} antennas are over the limit of {MOST_ANTENNAS}; --antenna picks one"
            )
        return capture
    check_integer("--antenna", only, 0, capture.num_antennas - 1)
    if capture.num_antennas == 1:
        return capture
    if vector_length(received, capture.num_antennas) is None:
        raise ValueError(f"--antenna is for a recording, but received has the shape {received.shape}")
    return replace(
        capture, received=received.at(received.shape.index(capture.num_antennas), only), num_antennas=1
    )


def _implied(given: Namespace, capture: Capture | None, max_delay: float | None) -> dict[str, Any]:
    stored = None
    defaults: dict[str, Any] = {}
    if capture is not None and capture.settings is not None:
        stored = LinkSettings.from_json(capture.settings, given.file)
        if stored.own_waveform and given.get("frame.waveform") is None:
            # A data file never names code to run.
            raise ValueError(
                f"{given.file} was written with the waveform {stored.own_waveform!r}; give its class as "
                "--frame.waveform MODULE.CLASS"
            )
        defaults.update(frame_defaults(stored.frame), rolloff=stored.rolloff)
        defaults["oversampling"] = stored.oversampling_at(capture.sample_rate)
    elif given.get("preset"):
        defaults.update(frame_defaults(preset_frame(given)))
    if given.get("preset") or stored and stored.preset:
        max_delay = preset.MAX_DELAY
        defaults.update(max_doppler=preset.MAX_DOPPLER, max_frequency_offset=preset.MAX_FREQUENCY_OFFSET)
        is_vector = capture is None or vector_length(capture.received, capture.num_antennas)
        # No radio samples on the transmitter's instants.
        if given.get("oversampling", defaults.get("oversampling", 1)) == 1 and is_vector:
            defaults["pulse"] = "sinc"
    if max_delay is not None and defaults:
        defaults["max_delay"] = min(max_delay, defaults["frame.prefix_length"])
    return defaults


def destinations(options: Namespace, command: str, inputs: list[Path]) -> tuple[Path, Path | None]:
    """The checked paths of the output and the plot."""
    file = Path(options.file)
    file = Path("stdin") if file == STDIN else file
    stem, cut = SIGMF_SUFFIX.subn("", file.name)
    output = Path(options.output or f"{stem if cut else file.stem}.{command}.npz")
    check_destination(output, RESULT_SUFFIXES, inputs)
    check_integer("--show", options.show, 0)
    if options.plot is None:
        return output, None
    plot = Path(options.plot) if options.plot else output.with_suffix(".png")
    check_destination(plot, _PLOT_SUFFIXES, inputs)
    return output, plot


def announce_and_plot(output: Path, plot: Path | None, draw: Callable[[], Figure]) -> None:
    """Once the results are written, so that a picture that fails takes nothing with it."""
    failure = None
    if plot is not None:
        try:
            save_figure(draw(), plot)
        except Exception as error:
            failure = error
    print(f"Wrote {output}" + (f" and {plot}" if plot and not failure else ""))
    if failure:
        raise OSError(f"cannot draw {plot}: {failure}. The results are in {output}") from failure


def sample_like(options: Namespace, capture: Capture) -> Tensor:
    """An empty tensor of the precision and on the device to work in."""
    precision = options.precision or (32 if capture.received.dtype.itemsize == 8 else 64)
    check_choice("--precision", precision, PRECISIONS)
    return torch.empty(0, dtype=PRECISIONS[precision], device=usable_device(options.device))


def is_recording(options: Namespace, capture: Capture, length: int) -> bool:
    samples = vector_length(capture.received, capture.num_antennas)
    if (flag := recording_flag(options)) and samples is None:
        raise ValueError(f"{flag} is for a recording, but received has the shape {capture.received.shape}")
    return bool(flag) or samples not in (None, length)


def aligned_frames(options: Namespace, capture: Capture, stored: Stored, prefix: int) -> FrameArray | None:
    """``None`` if the file is a recording of the reference ``stored``."""
    received, length = capture.received, vector_length(stored)
    if length is not None:
        if not np.isfinite(values := stored.whole()).all() or not values.any():
            raise ValueError("reference is all zero, or holds values that are not finite")
        if not is_recording(options, capture, length):
            frames = FrameArray.arrange(
                received, [length], options.layout, f"a reference of {length} samples"
            )
            return frames.with_antennas(capture.num_antennas)
        if (samples := capture.num_samples) < length + prefix:
            raise ValueError(f"received has {samples} samples, which does not fit a reference of {length}")
        return None
    if flag := recording_flag(options):
        raise ValueError(f"{flag} is for a recording, whose reference is one frame")
    misfit = ValueError(
        f"reference has shape {stored.shape}; it must be one frame, or have the shape of "
        f"received, {received.shape}"
    )
    if capture.num_antennas == 1 and stored.shape != received.shape:
        raise misfit
    least = max(options.max_delay, 2 * options.max_doppler, capture.num_antennas)
    possible = [size for size in received.shape if size > least]
    frames = FrameArray.arrange(received, possible, options.layout, "the delay and Doppler ranges")
    if (frames := frames.with_antennas(capture.num_antennas)).alike(stored) is None:
        raise misfit
    return frames


def recording_flag(options: Namespace) -> str | None:
    """One that was given, and that aligned frames would ignore."""
    given = {"--oversampling": options.oversampling != 1, "--frequency-offset": options.frequency_offset}
    return next(filter(given.get, given), None)


def channel_report(options: Namespace, capture: Capture, length: int) -> ChannelReport:
    rate = capture.sample_rate if options.sample_rate is None else options.sample_rate
    rate = None if rate is None else check_positive("the sample rate", rate)
    return ChannelReport(length, rate, options.oversampling, options.show)


def frame_blocks(frames: FrameArray) -> Iterator[slice]:
    count, size = math.prod(frames.batch_shape), max(1, _BLOCK_SAMPLES // frames.length)
    if count == 0:
        raise ValueError(f"the file holds no frames: received has shape {frames.array.shape}")
    with tqdm(total=count, unit="frame", disable=None, leave=False, delay=1) as bar:
        for start in range(0, count, size):
            yield slice(start, min(count, start + size))
            bar.update(min(size, count - start))


def search_ranges(options: Namespace) -> dict[str, Any]:
    ranges = {"max_delay": options.max_delay, "max_doppler": options.max_doppler}
    if options.pulse is not None or options.lags is not None:
        ranges.update(pulse=options.pulse, lags=options.lags, rolloff=options.rolloff)
    return ranges
