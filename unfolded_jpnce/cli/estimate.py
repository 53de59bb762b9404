"""``unfolded-jpnce estimate``."""

from collections.abc import Callable, Sequence
from pathlib import Path

import torch
from jsonargparse import Namespace
from matplotlib.figure import Figure
from torch import Tensor

from unfolded_jpnce._core.batching import select
from unfolded_jpnce._core.checks import check_choice
from unfolded_jpnce.cli.options import parse
from unfolded_jpnce.cli.report import ChannelReport
from unfolded_jpnce.cli.source import FrameSource, destinations, file_parser, is_recording, sample_like
from unfolded_jpnce.estimators.estimate import ChannelEstimate
from unfolded_jpnce.estimators.path_count import distinct_paths
from unfolded_jpnce.estimators.unfolded import SHIPPED_WEIGHTS
from unfolded_jpnce.evaluation.figures import draw_paths, label_phase, save_figure
from unfolded_jpnce.evaluation.methods import ESTIMATORS, Method
from unfolded_jpnce.io.arrays import Stored
from unfolded_jpnce.io.capture import (
    Capture,
    FrameArray,
    as_tensor,
    open_capture,
    open_reference,
    vector_length,
)
from unfolded_jpnce.io.output import writing_results
from unfolded_jpnce.link.frame import Frame

_PILOTS = "pilots"
_LEARN_PHASE_NOISE = ("fast", "unfolded", "classical")


def run(arguments: Sequence[str]) -> None:
    parser = file_parser("estimate", "Estimate the channel and the phase noise in a file.", None)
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
    options = parse(parser, arguments)
    method = _method(options)

    capture = open_capture(Path(options.file), options.sample_type)
    others = [Path(path) for path in (options.reference, options.checkpoint) if path]
    output, plot = destinations(options, "estimate", [*capture.files, *others])
    source, reference_of, c1 = _frames_and_reference(options, capture, parser.instantiate(options).frame)
    settings = {"num_subcarriers": source.length, **source.ranges, "c1": c1}
    estimator = method.build(settings, options.phase_noise_variance, sample_like(options, capture).device)

    report, pictured = ChannelReport(source, options.show), None
    with writing_results(output, source.batch_shape) as writer, torch.no_grad():
        for rows, received in source.blocks():
            estimate = estimator(received, reference_of(rows))
            writer.append(report.add(rows, received, estimate))
            if pictured is None or not pictured[1].num_paths:
                index = int((estimate.num_paths > 0).byte().argmax())
                pictured = rows.start + index, select(estimate, slice(index, index + 1))
        writer.constants.update(report.constants)
        if plot is not None and pictured is not None:
            save_figure(_picture(*pictured), plot)
    report.print_summary()
    print(f"Wrote {output}" + (f" and {plot}" if plot else ""))


def _method(options: Namespace) -> Method:
    if options.checkpoint and options.weights:
        raise ValueError("--checkpoint and --weights both name the weights; give one of them")
    has_weights = options.checkpoint or options.weights
    name = options.estimator or ("unfolded" if has_weights else "fast")
    check_choice("--estimator", name, ("unfolded",) if has_weights else ESTIMATORS)
    if name not in _LEARN_PHASE_NOISE and options.phase_noise_variance is None:
        raise ValueError(
            f"the {name} estimator needs --phase-noise-variance; "
            f"only {', '.join(_LEARN_PHASE_NOISE)} estimate it"
        )
    shipped = {"weights": options.weights} if options.weights else {}
    return Method(name, name, shipped).with_checkpoint(options.checkpoint)


def _frames_and_reference(
    options: Namespace, capture: Capture, frame: Frame
) -> tuple[FrameSource, Callable[[slice], Tensor], float | None]:
    like, received = sample_like(options, capture), capture.received
    stored, c1 = capture.reference, capture.c1 if options.c1 is None else options.c1
    if options.reference not in (None, _PILOTS):
        stored = open_reference(Path(options.reference))
    elif options.reference == _PILOTS or stored is None:
        # Named arrays of frames come with their reference; a long vector is a recording of --frame.
        long_vector = (vector_length(received) or 0) >= 2 * frame.num_subcarriers + frame.prefix_length
        if options.reference is None and capture.variables and not long_vector:
            raise ValueError(
                f"{options.file} has no variable 'reference'; it holds: {', '.join(capture.variables)}. "
                f"Add it, or give --reference FILE or --reference {_PILOTS}"
            )
        stored, c1 = Stored.of(frame.pilot_signal(torch.complex128).numpy()), frame.c1

    if (length := vector_length(stored)) is not None:
        reference = as_tensor(stored.whole().reshape(-1), like)
        if not reference.isfinite().all() or not reference.any():
            raise ValueError("reference is all zero, or holds values that are not finite")
        if is_recording(received, length):
            if (samples := vector_length(received) or 0) < length + frame.prefix_length:
                raise ValueError(
                    f"received has {samples} samples, which does not fit a reference of {length}"
                )
            return (
                FrameSource.found(options, capture, reference, frame.prefix_length, c1),
                lambda _: reference,
                c1,
            )
        frames = FrameArray.arrange(received, [length], options.layout, f"a reference of {length} samples")
        return FrameSource.aligned(options, capture, frames), lambda _: reference, c1

    if stored.shape != received.shape:
        raise ValueError(
            f"reference has shape {stored.shape}; it must be one frame, or have the shape of "
            f"received, {received.shape}"
        )
    possible = [size for size in received.shape if size > max(options.max_delay, 2 * options.max_doppler)]
    frames = FrameArray.arrange(received, possible, options.layout, "the delay and Doppler ranges")
    references = FrameArray(stored, frames.layout)
    source = FrameSource.aligned(options, capture, frames)
    return source, lambda rows: as_tensor(references.read(rows.start, rows.stop), like), c1


def _picture(number: int, frame: ChannelEstimate) -> Figure:
    figure = Figure((10, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2)
    delays, dopplers, gains = zip(*distinct_paths(frame) or [(0.0, 0.0, 0j)], strict=True)
    draw_paths(left, delays, dopplers, [abs(gain) for gain in gains], "#0072B2")
    right.plot(frame.phase[0].cpu(), color="#0072B2")
    label_phase(right, "Phase track")
    figure.suptitle(f"Frame {number}")
    return figure
