"""``unfolded-jpnce estimate``."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from jsonargparse import Namespace
from matplotlib.figure import Figure
from torch import Tensor

from unfolded_jpnce._core.antennas import first_antenna
from unfolded_jpnce._core.batching import select
from unfolded_jpnce._core.checks import check_choice
from unfolded_jpnce.cli.bursts import file_bursts
from unfolded_jpnce.cli.help import add_help
from unfolded_jpnce.cli.presets import given_options
from unfolded_jpnce.cli.recording import RecordingReport, blocks_with_progress, search_options
from unfolded_jpnce.cli.report import ChannelReport
from unfolded_jpnce.cli.source import (
    aligned_frames,
    announce_and_plot,
    channel_report,
    destinations,
    file_parser,
    frame_blocks,
    open_file,
    sample_like,
    search_ranges,
)
from unfolded_jpnce.cli.targets import TargetReport, add_target_arguments, check_target_options
from unfolded_jpnce.estimators.estimate import ChannelEstimate, status_and_flags
from unfolded_jpnce.estimators.unfolded import SHIPPED_WEIGHTS
from unfolded_jpnce.evaluation.methods import ESTIMATORS, Method
from unfolded_jpnce.io.arrays import ARRAY_SUFFIXES
from unfolded_jpnce.io.capture import open_capture
from unfolded_jpnce.io.frame_array import FrameArray, as_tensor, vector_length
from unfolded_jpnce.io.output import writing_results
from unfolded_jpnce.io.stored import Capture, Stored
from unfolded_jpnce.io.variables import listed, open_reference
from unfolded_jpnce.link.frame import Frame
from unfolded_jpnce.radio.search import Search
from unfolded_jpnce.radio.summary import RecordingSummary
from unfolded_jpnce.radio.synchronisation import synchronise

# Version 2 adds a recording's SNR, clock and drops, and version 3 the clock's error bar.
_FORMAT_VERSION = 3
_PILOTS = "pilots"
_LEARN_PHASE_NOISE = ("fast", "unfolded", "classical")
_Estimator = Callable[[Tensor, Tensor], ChannelEstimate]
# Estimates, each with the arrays to store for it.
_Blocks = Iterator[tuple[ChannelEstimate, dict[str, Any]]]


def run(arguments: Sequence[str]) -> None:
    parser = file_parser(
        "estimate", "Estimate the channel and the phase noise in a file, or its targets.", None
    )
    add_help(
        parser,
        [
            "sounding.cf32 --max-delay 12 --max-doppler 3 --plot",
            "frames.mat --max-delay 3 --max-doppler 2 --pulse sinc",
        ],
        "--max-delay --max-doppler --reference --pulse --estimator --sample-rate --targets --output --plot",
        {"--max-delay": "The largest delay [samples]. It and --max-doppler are required, or a --preset."},
    )
    parser.add_argument("--estimator", type=str | None, help=f"{', '.join(ESTIMATORS)}; by default fast.")
    parser.add_argument("--checkpoint", type=str | None, help="Your weights for the unfolded estimator.")
    parser.add_argument(
        "--weights",
        type=str | None,
        help=f"Shipped weights for it: {', '.join(SHIPPED_WEIGHTS)}; by default tdl if there is a pulse.",
    )
    parser.add_argument(
        "--reference",
        type=str | None,
        help=f"A file that holds the sent signal, or '{_PILOTS}' for those of --frame; by default "
        "the file's own.",
    )
    parser.add_argument(
        "--c1", type=float | None, help="The reference's chirp rate, if its prefix is not cyclic."
    )
    add_target_arguments(parser)
    options, capture = open_file(parser, arguments)
    check_target_options(options)
    method, like, frame = _method(options), sample_like(options, capture), parser.instantiate(options).frame
    others = [Path(path) for path in (options.reference, options.checkpoint) if path]
    output, plot = destinations(options, "estimate", [*capture.files, *others])
    reference, c1 = _reference(options, capture, frame)
    if options.targets:
        length, bursts = file_bursts(options, given_options(parser, arguments), capture, reference, c1)
        targets = TargetReport(options, channel_report(options, capture, length), like)
        targets.write(bursts, output, _FORMAT_VERSION)
        announce_and_plot(output, plot, targets.figure)
        return
    frames = aligned_frames(options, capture, reference, frame.prefix_length)
    length = math.prod(reference.shape) if frames is None else frames.length
    report, summary, pictured = channel_report(options, capture, length), RecordingSummary(), None

    def build(ranges: dict[str, Any]) -> _Estimator:
        return method.build(
            {"num_subcarriers": length, **ranges, "c1": c1, "num_antennas": capture.num_antennas},
            options.phase_noise_variance,
            like.device,
        )

    if frames is None:
        sent = reference.whole().reshape(-1).astype(complex)
        recording = RecordingReport(
            report, capture, Search(sent, frame.prefix_length, c1, **search_options(options))
        )
        blocks = _recording_blocks(recording, summary, build, like)
    else:
        blocks = _aligned_blocks(frames, reference, report, build(search_ranges(options)), like)
    with writing_results(output, frames.batch_shape if frames else None) as writer, torch.no_grad():
        for estimate, arrays in blocks:
            writer.append(arrays)
            estimate = first_antenna(estimate) if capture.num_antennas > 1 else estimate
            if pictured is None or not pictured[1].num_paths:
                index = int((estimate.num_paths > 0).byte().argmax())
                number = report.count - len(estimate.status) + index
                pictured = number, select(estimate, slice(index, index + 1))
        constants = {} if frames else recording.constants(summary)
        writer.constants.update(report.constants, **constants, format_version=_FORMAT_VERSION)
    if frames is None:
        recording.print_summary(summary)
    else:
        report.print_summary()
    assert pictured is not None
    announce_and_plot(output, plot, partial(_figure, *pictured, capture.num_antennas))


def _figure(number: int, frame: ChannelEstimate, num_antennas: int) -> Figure:
    figure = frame.plot(figure=Figure((10, 3.8), layout="constrained"))
    figure.suptitle(f"Frame {number}{', antenna 0' * (num_antennas > 1)}: {status_and_flags(frame, (0,))}")
    return figure


def _aligned_blocks(
    frames: FrameArray, reference: Stored, report: ChannelReport, estimator: _Estimator, like: Tensor
) -> _Blocks:
    shared = None if vector_length(reference) is None else reference.whole().reshape(-1)
    each = frames.alike(reference)
    for rows in frame_blocks(frames):
        received = as_tensor(frames.read(rows.start, rows.stop), like)
        sent = each.read(rows.start, rows.stop) if shared is None and each else shared
        assert sent is not None
        estimate = estimator(received, as_tensor(sent, like))
        yield estimate, report.add(received, estimate)


def _recording_blocks(
    report: RecordingReport,
    summary: RecordingSummary,
    build: Callable[[dict[str, Any]], _Estimator],
    like: Tensor,
) -> _Blocks:
    search, estimator = report.search, None
    for found in synchronise(blocks_with_progress(report.capture), search):
        # One range for the whole recording keeps the results' shapes alike.
        estimator = estimator or build(search.ranges(max(frames.offset.max_doppler for frames in found)))
        received = [as_tensor(frames.received, like) for frames in found]
        estimates, first = estimator(torch.cat(received), as_tensor(search.reference, like)), 0
        for frames, part in zip(found, received, strict=True):
            estimate, first = select(estimates, slice(first, first + len(part))), first + len(part)
            summary.add(frames, estimate, search)
            starts = np.rint(frames.starts * search.oversampling)
            yield estimate, report.add(part, estimate, starts, frames.offset.value, summary)
    if estimator is None:
        raise ValueError(
            f"no frame was found in {report.capture.num_samples:,} samples; check the "
            "frame layout or reference, --sample-type, --oversampling, --swap-iq, --frequency-offset and "
            "--max-frequency-offset"
        )


def _method(options: Namespace) -> Method:
    if options.checkpoint and options.weights:
        raise ValueError("--checkpoint and --weights both name the weights; give one of them")
    has_weights = options.checkpoint or options.weights
    name = options.estimator or ("unfolded" if has_weights else "fast")
    check_choice("--estimator", name, ("unfolded",) if has_weights else ESTIMATORS)
    if name == "threshold" and options.phase_noise_variance:
        raise ValueError("the threshold estimator knows nothing of phase noise; drop --phase-noise-variance")
    if name not in (*_LEARN_PHASE_NOISE, "threshold") and options.phase_noise_variance is None:
        raise ValueError(
            f"the {name} estimator needs --phase-noise-variance; "
            f"only {', '.join(_LEARN_PHASE_NOISE)} estimate it"
        )
    shipped = {"weights": options.weights} if options.weights else {}
    return Method(name, name, shipped).with_checkpoint(options.checkpoint)


def _reference(options: Namespace, capture: Capture, frame: Frame) -> tuple[Stored, float | None]:
    """With its chirp rate."""
    received = capture.received
    stored, c1 = capture.reference, capture.c1 if options.c1 is None else options.c1
    if options.reference not in (None, _PILOTS):
        path = Path(options.reference)
        is_recorded = path.is_file() and path.suffix.lower() not in ARRAY_SUFFIXES
        stored = open_capture(path).received if is_recorded else open_reference(path)
    elif options.reference == _PILOTS or stored is None:
        # Named arrays of frames come with their reference; a long vector is a recording of --frame.
        long_vector = (
            vector_length(received, capture.num_antennas) or 0
        ) >= 2 * frame.num_subcarriers + frame.prefix_length
        if options.reference is None and capture.variables and not long_vector:
            raise ValueError(
                f"{options.file} has no variable 'reference'; it holds: {listed(capture.variables)}. "
                f"Add it, or give --reference FILE or --reference {_PILOTS}"
            )
        stored, c1 = Stored.of(frame.pilot_signal(torch.complex128).numpy()), frame.c1
    return stored, c1
