"""``unfolded-jpnce simulate``."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from unfolded_jpnce._core.checks import check_positive
from unfolded_jpnce._core.numerics import interleaved
from unfolded_jpnce.cli.options import add_link_arguments, link_from, new_parser, parse
from unfolded_jpnce.io.output import check_destination, waveform_sample_type, write_waveform, writing_results
from unfolded_jpnce.io.samples import RAW_SUFFIXES
from unfolded_jpnce.link.stream import Stream

_SUFFIXES = (".sigmf-meta", ".sigmf-data", ".npy", ".mat", *RAW_SUFFIXES)
# Of full scale; it leaves a radio's interpolation filter room to overshoot.
_PEAK = 0.9


def run(arguments: Sequence[str]) -> None:
    parser = new_parser("simulate", "Write an impaired recording, or a waveform to transmit.")
    parser.usage = "%(prog)s FILE [options]"
    parser.add_argument("file", type=str, help=".sigmf-meta, .npy, .mat (v7.3) or raw IQ such as .cf32.")
    parser.add_argument("--transmit", action="store_true", help="Write the clean waveform, peaking at 0.9.")
    parser.add_argument("--sounding", action="store_true", help="Send the pilots without data.")
    parser.add_argument("--overwrite", action="store_true", help="Replace files that exist.")
    parser.add_argument("--frames", type=int, default=100, help="The number of frames.")
    parser.add_argument(
        "--snr_db", type=float, default=20.0, help="Data-symbol power over noise variance [dB]."
    )
    parser.add_argument("--phase_noise_variance", type=float, default=1e-3, help="Wiener innovation [rad²].")
    parser.add_argument(
        "--start", type=int, default=500, help="Samples of noise before and after the frames."
    )
    parser.add_argument(
        "--sample_type", type=str | None, help="Such as cf32, ci16 or ci16_be; by default cf32."
    )
    parser.add_argument(
        "--sample_rate", type=float, default=960e3, help="Stored where the format has room [Hz]."
    )
    parser.add_argument("--seed", type=int, default=0, help="Seeds the bits, the channels and the noise.")
    add_link_arguments(parser)
    options = parse(parser, arguments)
    link = link_from(parser.instantiate(options))
    start = 0 if options.transmit else options.start
    stream = Stream(
        link,
        options.frames,
        options.snr_db,
        options.phase_noise_variance,
        start,
        not options.sounding,
        options.seed,
    )
    path = Path(options.file)
    check_destination(path, _SUFFIXES, [])
    check_positive("--sample_rate", options.sample_rate)
    kind, truth = waveform_sample_type(path, options.sample_type), path.with_suffix(".truth.npz")
    pair = [path.with_suffix(suffix) for suffix in _SUFFIXES[:2] if path.suffix.lower() in _SUFFIXES[:2]]
    for existing in (path, *pair):
        if existing.exists() and not options.overwrite:
            raise FileExistsError(f"{existing} exists, and may be a real capture; --overwrite replaces it")

    blocks, scale = stream.sent if options.transmit else stream.received, 1.0
    if kind.is_integer or options.transmit:
        scale = _PEAK / max(float(interleaved(block).abs().max()) for block in blocks())
    length = 2 * start + options.frames * stream.period
    with writing_results(truth, (options.frames,)) as writer:
        first = start + link.frame.prefix_length
        for bits in stream.bits():
            writer.append({"bits": bits.numpy(), "frame_start": first + stream.period * np.arange(len(bits))})
            first += stream.period * len(bits)
        offset = 0.0 if options.transmit else link.frequency_offset
        writer.constants.update(scale=scale, frequency_offset=offset, sample_rate=options.sample_rate)
        write_waveform(
            path, ((scale * block).numpy() for block in blocks()), length, kind, options.sample_rate
        )
    print(
        f"Wrote {options.frames} frames, {length:,} {kind.name} samples, to {path}. The sent bits "
        f"are in {truth}."
    )
