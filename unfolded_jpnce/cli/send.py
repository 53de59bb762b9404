"""``unfolded-jpnce send``."""

import math
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from fractions import Fraction
from functools import partial
from pathlib import Path

import numpy as np
from jsonargparse import ArgumentParser
from tqdm import tqdm

from unfolded_jpnce.cli.help import add_help
from unfolded_jpnce.cli.options import add_flag, new_parser, parse
from unfolded_jpnce.cli.presets import LinkSettings, add_pulse_arguments, sample_rate
from unfolded_jpnce.io.output import (
    SIGMF_PAIR,
    check_new_waveform,
    check_room,
    waveform_sample_type,
    write_waveform,
)
from unfolded_jpnce.io.pipes import STDIN, is_stream, opened_stream
from unfolded_jpnce.io.samples import RAW_SUFFIXES
from unfolded_jpnce.packets.file_format import FileSender
from unfolded_jpnce.packets.transmitter import PacketTransmitter
from unfolded_jpnce.radio.preset import PERIOD


def _parser() -> ArgumentParser:
    parser = new_parser("send", "Turn a file into the waveform for a radio, which `receive` turns back.")
    parser.usage = "%(prog)s FILE WAVEFORM [options]"
    add_help(
        parser,
        ["photo.jpg tx.cf32 --oversampling 2", "photo.jpg tx.ci16 --oversampling 4 --qam-order 16"],
        "--oversampling --qam-order --code-rate --repair --sample-type --overwrite",
    )
    parser.add_argument("file", type=str, help="Any file; - is standard input.")
    parser.add_argument(
        "waveform", type=str, help="Raw IQ such as .cf32, or .sigmf-meta; - is standard output."
    )
    add_pulse_arguments(parser)
    add = partial(add_flag, parser)
    add("qam_order", int, "4, 16, 64 or 256.", 4)
    add("code_rate", float | str, "1/4, 1/3, 1/2, 2/3, 3/4, 4/5, 5/6 or 9/10, or the same in decimals.", 0.5)
    add("repair", float, "The share of repair frames to add, from 0 to 2.", 0.1)
    add("sample_type", str | None, "Such as ci16 or ci8; by default from the suffix, or cf32.")
    add("sample_rate", float | None, "The radio's [Hz]; by default 960 kS/s times --oversampling.")
    parser.add_argument("--overwrite", action="store_true", help="Replace a waveform that exists.")
    return parser


def run(arguments: Sequence[str]) -> None:
    options = parse(_parser(), arguments)
    source, path = Path(options.file), Path(options.waveform)
    transmitter = PacketTransmitter(
        options.oversampling, options.qam_order, _rate(options.code_rate), rolloff=options.rolloff
    )
    sender = FileSender(transmitter.frame_capacity, options.repair)
    kind = waveform_sample_type(path, options.sample_type)
    rate = sample_rate(options)
    if not (source.is_file() or is_stream(source)):
        raise FileNotFoundError(
            f"{source} is a folder; send an archive of it" if source.is_dir() else f"no file at {source}"
        )
    length = source.stat().st_size if source != STDIN else 0
    sender.check_length(length)
    frame, frame_samples = transmitter.mode.frame, PERIOD * transmitter.oversampling
    expected = math.ceil(length / sender.symbol_size * (1 + sender.repair) * frame_samples)
    if not is_stream(path):
        check_new_waveform(path, (*SIGMF_PAIR, *RAW_SUFFIXES), [source], options.overwrite)
        check_room(path, expected * kind.size, "pipe it to the radio with -, or raise --qam-order")

    count = 0
    with ExitStack() as stack:
        file = stack.enter_context(opened_stream(source, "rb"))
        bar = stack.enter_context(
            tqdm(total=expected or None, unit="sample", unit_scale=True, disable=None, leave=False, delay=1)
        )

        def blocks() -> Iterator[np.ndarray]:
            nonlocal count
            for block in transmitter.send(sender.packets(file)):
                yield block
                count += len(block)
                bar.update(len(block))

        if is_stream(path):
            with opened_stream(path, "wb") as output:
                if output.isatty():
                    raise ValueError("standard output is a terminal; pipe the samples to a radio")
                output.writelines(map(kind.encode, blocks()))
        else:
            settings = LinkSettings(frame, "radio", transmitter.oversampling, options.rolloff, rate)
            write_waveform(path, blocks(), (0,), kind, rate, settings.as_json())
    print(
        f"Sent {sender.length:,} bytes in {int(count // frame_samples):,} frames of {transmitter.mode}: "
        f"{count:,} {kind.name} samples, or {count / rate:.3g} s at {rate:,.0f} samples a second.",
        file=sys.stderr,
    )


def _rate(given: float | str) -> float:
    try:
        return float(Fraction(given))
    except (ValueError, ArithmeticError):
        raise ValueError(f"--code-rate must be such as 0.5 or 2/3; got {given!r}") from None
