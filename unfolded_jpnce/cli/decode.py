"""``unfolded-jpnce decode``."""

import math
import sys
import warnings
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import torch
from jsonargparse import ArgumentParser, Namespace
from matplotlib.figure import Figure
from torch import Tensor

from unfolded_jpnce._core.checks import check_choice
from unfolded_jpnce.cli.help import add_help
from unfolded_jpnce.cli.options import add_flag
from unfolded_jpnce.cli.recording import RecordingReport, blocks_with_progress, search_options
from unfolded_jpnce.cli.report import ChannelReport
from unfolded_jpnce.cli.source import (
    announce_and_plot,
    channel_report,
    destinations,
    file_parser,
    frame_blocks,
    is_recording,
    open_file,
    sample_like,
    search_ranges,
)
from unfolded_jpnce.cli.streams import (
    PILOT_KEYS,
    add_stream_arguments,
    built_for_design,
    frames_with_own_pilots,
    listed_streams,
)
from unfolded_jpnce.coding.ldpc import LDPCCode
from unfolded_jpnce.estimators.estimate import ChannelEstimate
from unfolded_jpnce.io.capture import other_readings
from unfolded_jpnce.io.frame_array import FrameArray, as_tensor, vector_blocks
from unfolded_jpnce.io.output import writing_results
from unfolded_jpnce.io.stored import Capture
from unfolded_jpnce.link.frame import Frame
from unfolded_jpnce.link.qam import bits_per_symbol
from unfolded_jpnce.link.stream_frames import design_streams, stream_frames
from unfolded_jpnce.radio.diagnosis import EXCERPT_SAMPLES, diagnose, loudest_excerpt
from unfolded_jpnce.radio.receiver import RadioReceiver
from unfolded_jpnce.radio.search import Search
from unfolded_jpnce.receiver.joint_receiver import JointReceiver
from unfolded_jpnce.receiver.pictures import MOST_PLOTTED_SYMBOLS, draw_constellation
from unfolded_jpnce.receiver.repetitive import is_repetitive
from unfolded_jpnce.receiver.result import ReceiverResult
from unfolded_jpnce.receiver.unfolded.receiver import UnfoldedReceiver
from unfolded_jpnce.receiver.unfolded.weights import SHIPPED

# Version 2 adds expected_ber and reliable, and a recording's SNR, clock and drops. Version 3 adds the
# clock's error bar, and the unfolded receiver: a code's message, an axis of streams, and a channel
# without error bars or flags.
_FORMAT_VERSION = 3
_STORED = ("symbols", "equalized", "bits", "llr", "message", "expected_ber", "reliable")
# With no more than this share of reliable frames, nothing decodes. The output is kept, for its LLRs.
_LEAST_RELIABLE, _NOTHING_DECODES = 0.05, 3
# So many frames without a reliable one bring the diagnosis early.
_PATIENCE = 128
# How many blocks of a raw file are searched under each other sample type.
_REREAD_BLOCKS = 256
_REPETITIVE = (
    "The likely cause: the bits repeat within a frame, as constant data or padding do, and can then pass for "
    "the pilots' echoes; scramble them"
)
_STREAMS_FAIL = (
    "Check that each stream's pilots, the ranges and the code are those that were sent, and that the frames "
    "are aligned"
)


def run(arguments: Sequence[str]) -> None:
    parser = file_parser("decode", "Decode the data frames in a file.", (12.0, 3.0))
    add_help(
        parser,
        ["data.sigmf-meta --output bits.npz --plot", "rx.cf32 --preset radio --oversampling 4"],
        "--preset --oversampling --max-delay --max-doppler --pulse --receiver --message-bits --sample-type "
        "--output --plot",
    )
    parser.add_argument(
        "--schedule",
        type=str,
        default="fixed",
        help="fixed, learned (half the iterations), or your own weights.",
    )
    parser.add_argument(
        "--track", type=bool | None, help="Decode neighbouring frames together; by default in a recording."
    )
    parser.add_argument(
        "--receiver", type=str, default="joint", help="joint, or unfolded: the fast one, which takes a code."
    )
    parser.add_argument("--weights", type=str | None, help="Your own, for the unfolded receiver.")
    add_flag(parser, "message_bits", int | None, "Each frame is a 5G LDPC block with this many message bits.")
    add_stream_arguments(parser, PILOT_KEYS)
    add_flag(parser, "pilot_share", float | None, "With --streams, that which design_streams was given.")
    parser.set_defaults(show=0)
    options, capture = open_file(parser, arguments)
    _check_receiver_flags(options)
    layout = _layout(parser, options)
    frame, *others = stream_frames(layout)
    frame.check_prefix(options.max_delay)
    output, plot = destinations(
        options, "decode", [*capture.files, Path(options.weights or options.schedule)]
    )
    report, like = channel_report(options, capture, frame.num_subcarriers), sample_like(options, capture)
    source: _Recording | _AlignedFrames
    if not is_recording(options, capture, frame.num_subcarriers):
        source = _AlignedFrames(options, capture, layout, report, like)
    elif isinstance(layout, Frame):
        source = _Recording(options, capture, frame, report, like)
    else:
        raise ValueError(
            f"--streams takes aligned frames of {frame.num_subcarriers} samples without their prefixes, and "
            "this is a recording, in which only one stream's frames can be found"
        )

    plotted, repetitive, expected_ber_sum = [like.cpu()] * (1 + len(others)), 0, 0.0
    reliable = np.zeros(1 + len(others), int)

    def diagnosis() -> str:
        return _REPETITIVE if 2 * repetitive > report.count else source.diagnosis()

    with writing_results(output, source.batch_shape) as writer:
        for result, arrays in source.decode():
            members = {name: values for name in _STORED if (values := getattr(result, name)) is not None}
            writer.append({**{name: values.cpu().numpy() for name, values in members.items()}, **arrays})
            reliable += result.reliable.view(-1, len(reliable)).sum(0).numpy(force=True)
            repetitive += int((is_repetitive(result.symbols) & ~result.reliable).sum())
            expected_ber_sum += float(result.expected_ber.sum()) / len(reliable)
            if not reliable.any() and report.count - len(result.bits) < _PATIENCE <= report.count:
                # Such frames are slow, and the file may be long.
                warnings.warn(f"none of the first {report.count} frames decodes. {diagnosis()}", stacklevel=1)
            streams = result.equalized.cpu().view(len(result.bits), len(plotted), -1).unbind(1)
            plotted = [
                torch.cat((old, new[new != 0]))[:MOST_PLOTTED_SYMBOLS]
                for old, new in zip(plotted, streams, strict=True)
            ]
        if not report.count:
            raise ValueError(f"no frame was found in {capture.num_samples:,} samples. {diagnosis()}.")
        writer.constants.update(report.constants, **source.constants(), format_version=_FORMAT_VERSION)
    source.print_summary()
    print(
        f"Decoded {report.count * len(reliable) * frame.num_bits:,} bits; their LLRs predict a bit error "
        f"rate of {expected_ber_sum / report.count:.1e}.",
        *(
            f"Stream {stream}: " * bool(others)
            + f"{report.count - count} of {report.count} frames are unreliable."
            for stream, count in enumerate(reliable)
        ),
        sep="\n" if others else " ",
    )
    announce_and_plot(output, plot, lambda: _constellation(plotted, frame.qam_order))
    if reliable.max() <= _LEAST_RELIABLE * report.count:
        print(f"error: {reliable.max()} of {report.count} frames decode. {diagnosis()}.", file=sys.stderr)
        raise SystemExit(_NOTHING_DECODES)


def _layout(parser: ArgumentParser, options: Namespace) -> Frame | list[Frame]:
    """The frame, or with ``--streams`` one for each."""
    streams = listed_streams(options, PILOT_KEYS)
    if options.pilot_share is None:
        frame: Frame = parser.instantiate(options).frame
        return frames_with_own_pilots(frame, streams) or frame
    if not streams:
        raise ValueError("--pilot-share needs --streams")
    _, size, changed = built_for_design(parser, options, streams)
    ranges = options.max_delay, options.max_doppler
    return design_streams(len(streams), size, *ranges, options.pilot_share, **changed)


def _check_receiver_flags(options: Namespace) -> None:
    check_choice("--receiver", options.receiver, ("joint", "unfolded"))
    given = {
        "joint": {"--schedule": options.schedule != "fixed", "--track": options.track},
        "unfolded": {
            "--weights": options.weights is not None,
            "--message-bits": options.message_bits is not None,
            "--streams": options.streams is not None,
        },
    }
    for receiver, flags in given.items():
        if receiver != options.receiver and (flag := next(filter(flags.get, flags), None)):
            raise ValueError(f"{flag} needs --receiver {receiver}")


def _receiver_options(options: Namespace, capture: Capture, frame: Frame) -> dict[str, Any]:
    shared = {"phase_noise_variance": options.phase_noise_variance, "num_antennas": capture.num_antennas}
    if options.receiver == "joint":
        return {**shared, "schedule": options.schedule}
    if options.message_bits is not None:
        try:
            shared["code"] = LDPCCode(options.message_bits, frame.num_bits, bits_per_symbol(frame.qam_order))
        except ValueError as error:
            raise ValueError(
                f"--message-bits does not suit frames of {frame.num_bits} bits: {error}"
            ) from None
    return {**shared, "weights": options.weights or SHIPPED, "shared_oscillator": options.shared_oscillator}


class _Recording:
    batch_shape = None

    def __init__(
        self, options: Namespace, capture: Capture, frame: Frame, report: ChannelReport, like: Tensor
    ) -> None:
        settings: dict[str, Any] = {
            "track": options.track is not False,
            "receiver": options.receiver,
            "dtype": like.dtype,
            "device": like.device,
        }
        self.receiver = RadioReceiver(
            frame, **search_options(options), **_receiver_options(options, capture, frame), **settings
        )
        self.capture, self.report = capture, RecordingReport(report, capture, self.receiver.search)

    def decode(self) -> Iterator[tuple[ReceiverResult, dict[str, Any]]]:
        for burst in self.receiver.decode(blocks_with_progress(self.capture)):
            channel, starts = burst.result.channel, burst.starts.cpu().numpy().astype(float)
            assert isinstance(channel, ChannelEstimate)
            yield (
                burst.result,
                self.report.add(burst.received, channel, starts, burst.removed_offset, self.receiver.summary),
            )

    def constants(self) -> dict[str, Any]:
        return self.report.constants(self.receiver.summary)

    def print_summary(self) -> None:
        self.report.print_summary(self.receiver.summary)

    def diagnosis(self) -> str:
        readings = (
            other_readings(self.capture.files[0])
            if self.capture.is_raw and self.capture.num_antennas == 1
            else {}
        )
        others = {
            name: loudest_excerpt(islice(vector_blocks(samples), _REREAD_BLOCKS))
            for name, samples in readings.items()
        }
        excerpt = loudest_excerpt(vector_blocks(self.capture.received))
        return diagnose(excerpt, self.receiver.search, self.receiver.frame, others)


class _AlignedFrames:
    def __init__(
        self,
        options: Namespace,
        capture: Capture,
        streams: Frame | list[Frame],
        report: ChannelReport,
        like: Tensor,
    ) -> None:
        frame = stream_frames(streams)[0]
        layout = f"frames of {frame.num_subcarriers} samples, prefix removed (--frame.num_subcarriers)"
        frames = FrameArray.arrange(capture.received, [frame.num_subcarriers], options.layout, layout)
        self.frames = frames.with_antennas(capture.num_antennas)
        settings = search_ranges(options) | _receiver_options(options, capture, frame)
        self.receiver = (
            JointReceiver(frame, **settings)
            if options.receiver == "joint"
            else UnfoldedReceiver(streams, **settings)
        )
        self.options, self.report, self.like, self.batch_shape = (
            options,
            report,
            like,
            self.frames.batch_shape,
        )

    def decode(self) -> Iterator[tuple[ReceiverResult, dict[str, Any]]]:
        for rows in frame_blocks(self.frames):
            received = as_tensor(self.frames.read(rows.start, rows.stop), self.like)
            if self.options.track and isinstance(self.receiver, JointReceiver):
                result = self.receiver.track(received)
            else:
                result = self.receiver(received)
            assert isinstance(result.channel, ChannelEstimate)
            yield result, self.report.add(received, result.channel)

    def constants(self) -> dict[str, Any]:
        return {}

    def print_summary(self) -> None:
        self.report.print_summary()

    def diagnosis(self) -> str:
        """With their prefixes back, the frames are a recording."""
        frame, options = self.receiver.frame, self.options
        if options.streams is not None:
            return _STREAMS_FAIL
        count = min(self.report.count, EXCERPT_SAMPLES // frame.num_subcarriers + 1)
        frames = torch.from_numpy(np.array(self.frames.read(0, count), complex))
        samples = frame.add_prefix(frames).movedim(0, -2).flatten(-2).numpy()
        search = Search.for_frame(frame, math.ceil(options.max_delay), options.max_doppler, 0)
        return diagnose(loudest_excerpt([samples]), search, frame, {})


def _constellation(streams: list[Tensor], order: int) -> Figure:
    figure = Figure((5 * len(streams), 5), layout="constrained")
    for index, axes in enumerate(figure.subplots(1, len(streams), squeeze=False)[0]):
        draw_constellation(axes, streams[index], order)
        if len(streams) > 1:
            axes.set_title(f"Stream {index}")
    return figure
