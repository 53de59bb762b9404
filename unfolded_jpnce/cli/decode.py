"""``unfolded-jpnce decode``."""

from collections.abc import Sequence
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor

from unfolded_jpnce.cli.options import parse
from unfolded_jpnce.cli.report import ChannelReport
from unfolded_jpnce.cli.source import FrameSource, destinations, file_parser, is_recording, sample_like
from unfolded_jpnce.estimators.estimate import ChannelEstimate
from unfolded_jpnce.evaluation.figures import save_figure
from unfolded_jpnce.io.capture import FrameArray, open_capture
from unfolded_jpnce.io.output import writing_results
from unfolded_jpnce.link.qam import BPSK, axis_alphabet
from unfolded_jpnce.receiver.joint import JointReceiver
from unfolded_jpnce.receiver.result import Detection

# Version 2 adds expected_ber and reliable.
_FORMAT_VERSION = 2
_STORED = (*Detection.__annotations__, "expected_ber", "reliable")
# More would only paint the clouds solid.
_MOST_PLOTTED_SYMBOLS = 20_000


def run(arguments: Sequence[str]) -> None:
    parser = file_parser("decode", "Decode the data frames in a file.", (12.0, 3.0))
    parser.add_argument(
        "--schedule", type=str, default="fixed", help="fixed, learned (half the rounds), or your own weights."
    )
    parser.set_defaults(show=0)
    options = parse(parser, arguments)
    frame = parser.instantiate(options).frame
    frame.check_prefix(options.max_delay)
    capture = open_capture(Path(options.file), options.sample_type)
    output, plot = destinations(options, "decode", [*capture.files, Path(options.schedule)])
    length, like = frame.num_subcarriers, sample_like(options, capture)
    if is_recording(capture.received, length):
        pilots = frame.pilot_signal(like.dtype, like.device)
        source = FrameSource.found(options, capture, pilots, frame.prefix_length, frame.c1)
    else:
        layout = f"frames of {length} samples, prefix removed (--frame.num_subcarriers)"
        source = FrameSource.aligned(
            options, capture, FrameArray.arrange(capture.received, [length], options.layout, layout)
        )
    receiver = JointReceiver(
        frame, **source.ranges, phase_noise_variance=options.phase_noise_variance, schedule=options.schedule
    )

    report, plotted = ChannelReport(source, options.show), torch.empty(0, dtype=like.dtype)
    num_frames, unreliable, expected_ber_sum = 0, 0, 0.0
    with writing_results(output, source.batch_shape) as writer:
        for rows, received in source.blocks():
            result = receiver(received)
            assert isinstance(result.channel, ChannelEstimate)
            data = {name: getattr(result, name).cpu().numpy() for name in _STORED}
            writer.append({**data, **report.add(rows, received, result.channel)})
            num_frames, unreliable = num_frames + len(received), unreliable + int((~result.reliable).sum())
            expected_ber_sum += float(result.expected_ber.sum())
            plotted = torch.cat((plotted, result.equalized[result.equalized != 0].cpu()))[
                :_MOST_PLOTTED_SYMBOLS
            ]
        writer.constants.update(report.constants, format_version=_FORMAT_VERSION)
        if plot is not None:
            save_figure(_constellation(plotted, frame.qam_order), plot)
    report.print_summary()
    print(
        f"Decoded {num_frames * frame.num_bits:,} bits; their LLRs predict a bit error rate of "
        f"{expected_ber_sum / num_frames:.1e}. {unreliable} of {num_frames} frames are unreliable."
    )
    print(f"Wrote {output}" + (f" and {plot}" if plot else ""))


def _constellation(symbols: Tensor, order: int) -> Figure:
    figure = Figure((5, 5), layout="constrained")
    axes = figure.subplots()
    axes.plot(symbols.real, symbols.imag, ".", markersize=2, alpha=0.4, color="#0072B2", rasterized=True)
    levels, _ = axis_alphabet(order, symbols)
    axes.plot(*torch.cartesian_prod(levels, levels * (order != BPSK)).T, "+", color="#D55E00")
    limits = (-1.8, 1.8)
    axes.set(xlim=limits, ylim=limits, aspect="equal", xlabel="I", ylabel="Q", title="Equalised symbols")
    return figure
