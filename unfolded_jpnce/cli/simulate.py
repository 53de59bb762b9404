"""``unfolded-jpnce simulate``."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from jsonargparse import ArgumentParser, Namespace

from unfolded_jpnce._core.checks import check_positive
from unfolded_jpnce.cli.help import add_help
from unfolded_jpnce.cli.options import add_flag, add_link_arguments, link_from, new_parser, parse
from unfolded_jpnce.cli.presets import (
    LinkSettings,
    add_radio_arguments,
    frame_defaults,
    given_options,
    preset_frame,
)
from unfolded_jpnce.evaluation.results import decibels
from unfolded_jpnce.io.output import (
    SIGMF_PAIR,
    check_new_waveform,
    check_room,
    waveform_sample_type,
    write_waveform,
    writing_results,
)
from unfolded_jpnce.io.samples import RAW_SUFFIXES
from unfolded_jpnce.link.stream import Stream
from unfolded_jpnce.radio import preset
from unfolded_jpnce.radio.filters import Samples
from unfolded_jpnce.radio.transmitter import PEAK, PulseShaper, WaveformFigures

_SUFFIXES = (*SIGMF_PAIR, ".npy", ".mat", *RAW_SUFFIXES)
# A fair oscillator, where the default is the paper's poor one.
_RADIO_PHASE_NOISE = 1e-4


def _parser() -> ArgumentParser:
    parser = new_parser("simulate", "Write an impaired recording, or a waveform to transmit.")
    parser.usage = "%(prog)s FILE [options]"
    add_help(
        parser,
        [
            "data.sigmf-meta --frames 200 --snr-db 15",
            "sounding.cf32 --sounding",
            "tx.cf32 --transmit --preset radio --oversampling 4",
        ],
        "--frames --snr-db --phase-noise-variance --sounding --transmit --preset --oversampling --channel "
        "--frequency-offset --sample-type --overwrite",
    )
    parser.add_argument("file", type=str, help=".sigmf-meta, .npy, .mat (v7.3) or raw IQ such as .cf32.")
    parser.add_argument("--transmit", action="store_true", help="Write the clean waveform, peaking at 0.9.")
    parser.add_argument("--sounding", action="store_true", help="Send the pilots without data.")
    parser.add_argument("--overwrite", action="store_true", help="Replace files that exist.")
    add = partial(add_flag, parser)
    add("frames", int, "The number of frames.", 100)
    add("snr_db", float, "Data-symbol power over noise variance [dB].", 20.0)
    add("phase_noise_variance", float, "Wiener innovation variance [rad²].", 1e-3)
    add("start", int, "Samples of noise before and after the frames.", 500)
    add("sample_type", str | None, "Such as cf32, ci16 or ci16_be; by default cf32.")
    add("sample_rate", float, "Of the file [Hz]; the default is times --oversampling.", preset.LINK_RATE)
    add("seed", int, "Seeds the bits, the channels and the noise.", 0)
    add_radio_arguments(parser)
    add_link_arguments(parser)
    return parser


def _implied(given: Namespace) -> dict[str, Any]:
    defaults: dict[str, Any] = {"sample_rate": preset.LINK_RATE * (given.get("oversampling") or 1)}
    if given.get("preset"):
        defaults.update(frame_defaults(preset_frame(given)), phase_noise_variance=_RADIO_PHASE_NOISE)
        ranges: dict[str, float] = {"max_delay": preset.MAX_DELAY}
        if given.get("channel.init_args.speed") is None:
            ranges["max_doppler"] = preset.MAX_DOPPLER
        defaults["channel"] = {"class_path": "unfolded_jpnce.JakesChannel", "init_args": ranges}
    return defaults


def run(arguments: Sequence[str]) -> None:
    parser = _parser()
    parser.set_defaults(_implied(given_options(parser, arguments)))
    options = parse(parser, arguments)
    shaper = PulseShaper(options.oversampling, options.rolloff)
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
    check_new_waveform(path, _SUFFIXES, [], options.overwrite)
    check_positive("--sample_rate", options.sample_rate)
    kind, truth = waveform_sample_type(path, options.sample_type), path.with_suffix(".truth.npz")
    if truth.exists() and not options.overwrite:
        raise FileExistsError(
            f"{truth} exists, and holds the bits of another recording; choose another name than "
            f"{path.stem!r}, or give --overwrite"
        )

    def blocks() -> Iterator[Samples]:
        shaped = shaper.shape(
            block.numpy() for block in (stream.sent if options.transmit else stream.faded)()
        )
        if options.transmit:
            return shaped
        noisy = stream.with_offset_and_noise(map(torch.from_numpy, shaped), shaper.oversampling)
        return (block.numpy() for block in noisy)

    antennas = () if options.transmit or link.num_antennas == 1 else (link.num_antennas,)
    length, rate = shaper.length(2 * start + options.frames * stream.period), options.sample_rate
    check_room(path, math.prod((length, kind.size, *antennas)), "lower --frames, --start or --oversampling")
    scale = 1.0
    if kind.is_integer or options.transmit:
        scale = PEAK / max(max(np.abs(block.real).max(), np.abs(block.imag).max()) for block in blocks())
    settings = LinkSettings(link.only_frame, options.preset, shaper.oversampling, options.rolloff, rate)
    with writing_results(truth, (options.frames,)) as writer:
        first = start + link.only_frame.prefix_length
        for bits in stream.bits():
            starts = np.rint(shaper.place(first + stream.period * np.arange(len(bits)))).astype(np.int64)
            writer.append({"bits": bits.numpy(), "frame_start": starts})
            first += stream.period * len(bits)
        offset = 0.0 if options.transmit else link.frequency_offset
        writer.constants.update(scale=scale, frequency_offset=offset, sample_rate=rate)
        write_waveform(
            path, (scale * block for block in blocks()), (length, *antennas), kind, rate, settings.as_json()
        )
    each = f" for each of {link.num_antennas} antennas" * bool(antennas)
    print(
        f"Wrote {options.frames} frames, {length:,} {kind.name} samples{each}, to {path}. The sent "
        f"bits are in {truth}."
    )
    if options.transmit:
        figures = WaveformFigures.of(blocks())
        band = figures.occupied_bandwidth
        print(
            f"Peak-to-average power ratio: {decibels(figures.peak_to_average):.1f} dB. Occupied bandwidth "
            f"(99%): {band * shaper.oversampling:.2f} times the link's rate, "
            f"{band * rate:,.0f} Hz at {rate:,.0f} samples a second."
        )
