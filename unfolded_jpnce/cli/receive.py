"""``unfolded-jpnce receive``."""

import sys
from collections.abc import Iterable, Sequence
from contextlib import closing, nullcontext
from functools import partial
from itertools import count
from pathlib import Path
from typing import IO

import numpy as np
import torch
from jsonargparse import ArgumentParser, Namespace

from unfolded_jpnce._core.atomic import atomic_path
from unfolded_jpnce.cli.help import add_help
from unfolded_jpnce.cli.options import add_flag, new_parser, parse, usable_device
from unfolded_jpnce.cli.presets import LinkSettings, add_pulse_arguments, given_options, sample_rate
from unfolded_jpnce.cli.reception import Progress, what_is_missing, why_it_is_missing
from unfolded_jpnce.cli.source import with_antennas
from unfolded_jpnce.io.capture import open_capture
from unfolded_jpnce.io.frame_array import vector_blocks, vector_length
from unfolded_jpnce.io.output import check_destination
from unfolded_jpnce.io.pipes import SamplePipe, is_pipe, is_stream, opened_stream
from unfolded_jpnce.io.samples import RAW_SUFFIXES, SampleType
from unfolded_jpnce.io.stored import Capture
from unfolded_jpnce.packets.file_assembly import FileAssembler
from unfolded_jpnce.packets.receiver import BLOCK_SAMPLES, PacketReceiver
from unfolded_jpnce.packets.store import PacketStore
from unfolded_jpnce.packets.transmitter import PacketTransmitter
from unfolded_jpnce.radio import preset
from unfolded_jpnce.radio.filters import Samples

_NOT_WHOLE, _INTERRUPTED = 3, 130
# Each takes its own memory, and the search for frames is not shared.
_USUAL_PROCESSES = 4


def _parser() -> ArgumentParser:
    parser = new_parser(
        "receive", "Get back the file that `send` sent. It exits with 0 only if that is whole."
    )
    parser.usage = "%(prog)s RECORDING --output FILE [options]"
    add_help(
        parser,
        ["rx.cf32 --oversampling 2 --output photo.jpg", "- --oversampling 2 --sample-type cu8 --output -"],
        "--output --oversampling --sample-type --sample-rate --frequency-offset --swap-iq --overwrite",
    )
    parser.add_argument(
        "file", type=str, metavar="RECORDING", help="Any that `decode` reads; - or a pipe is raw IQ."
    )
    parser.add_argument("--output", type=str, required=True, help="The file to write; - is standard output.")
    add_pulse_arguments(parser)
    add = partial(add_flag, parser)
    add(
        "sample_type", str | None, "Of raw IQ, such as cu8, ci8 or ci16; by default from the suffix, or cf32."
    )
    add(
        "sample_rate",
        float | None,
        "The radio's [Hz]; by default the file's, or 960 kS/s times --oversampling.",
    )
    add("frequency_offset", float, "The channel's centre in the recording [subcarrier spacings].", 0.0)
    add(
        "max_frequency_offset",
        float,
        "The largest offset from that centre [subcarrier spacings].",
        float(preset.MAX_FREQUENCY_OFFSET),
    )
    add("variable", str | None, "The array or column with the samples, or two as I,Q.")
    add("recording", str | None, "Which of a SigMF archive's recordings to read.")
    add("num_antennas", int | None, "Antennas on one oscillator that a file holds; SigMF says so itself.")
    add("processes", int | None, "To share the decoding; by default one a core, up to 4.")
    add("device", str, "cpu, cuda or cuda:INDEX.", "cpu")
    parser.add_argument("--swap_iq", "--swap-iq", action="store_true", help="Undo a swap of I and Q.")
    parser.add_argument("--overwrite", action="store_true", help="Replace a file that exists.")
    return parser


def run(arguments: Sequence[str]) -> None:
    options, capture = _opened(_parser(), arguments)
    source, path = Path(options.file), Path(options.output)
    if not is_stream(path):
        check_destination(path, None, capture.files if capture else [])
        if path.exists() and not options.overwrite:
            raise FileExistsError(f"{path} exists; --overwrite replaces it")
    receiver = _receiver(options, capture)
    progress = Progress(receiver, sample_rate(options))
    blocks: Iterable[Samples]
    if capture is None:
        kind = SampleType.parse(options.sample_type or RAW_SUFFIXES.get(source.suffix.lower(), "cf32"))
        blocks = pipe = SamplePipe(source, kind, BLOCK_SAMPLES)
    else:
        blocks = vector_blocks(capture.received, BLOCK_SAMPLES)
    blocks = map(np.conj, blocks) if options.swap_iq else blocks
    # Loading the kernels is no part of the receiver's speed, and a pipe's samples can wait for it.
    list(PacketReceiver(2).receive(PacketTransmitter(2).send(b"")))
    with (
        closing(PacketStore()) as store,
        opened_stream(path, "wb") if is_stream(path) else nullcontext() as output,
    ):
        assembler, code = FileAssembler(store), _NOT_WHOLE
        try:
            _listen(receiver, progress.watched(blocks), assembler, output)
        except KeyboardInterrupt:
            code = _INTERRUPTED
        progress.finish()
        if not assembler.is_whole or code == _INTERRUPTED and output is not None:
            cause = _kept_and_explained(assembler, path, receiver, code == _INTERRUPTED)
            print(f"error: {cause or progress.diagnosis(capture is None or capture.is_raw)}", file=sys.stderr)
            raise SystemExit(code)
        if output is None:
            with atomic_path(path) as scratch, scratch.open("wb") as file:
                file.writelines(assembler.stream())
    print(f"Received {assembler.streamed:,} bytes in {receiver.mode}; their checksum holds.", file=sys.stderr)
    if capture is None:
        pipe.drain()


def _receiver(options: Namespace, capture: Capture | None) -> PacketReceiver:
    device = usable_device(options.device)
    usual = min(_USUAL_PROCESSES, torch.get_num_threads()) if device.type == "cpu" else 1
    return PacketReceiver(
        **{
            name: options[name]
            for name in ("oversampling", "rolloff", "frequency_offset", "max_frequency_offset")
        },
        num_antennas=capture.num_antennas if capture else 1,
        device=device,
        processes=usual if options.processes is None else options.processes,
    )


def _opened(parser: ArgumentParser, arguments: Sequence[str]) -> tuple[Namespace, Capture | None]:
    """Flags override the settings that a file holds. A pipe has no capture."""
    given = given_options(parser, arguments)
    path = Path(given.file)
    if is_pipe(path) or not path.is_file():
        # --print_config needs no file, and ends here.
        options = parse(parser, arguments)
        if is_pipe(path):
            if options.variable or options.recording or (options.num_antennas or 1) != 1:
                raise ValueError("a pipe holds one antenna's raw IQ; save anything else as a file first")
            return options, None
    capture = open_capture(
        path, given.get("sample_type"), given.get("variable"), given.get("recording"), may_be_cut=True
    )
    capture = with_antennas(capture, given.get("num_antennas"), None)
    if vector_length(capture.received, capture.num_antennas) is None:
        raise ValueError(f"{path} holds an array of the shape {capture.received.shape}, and not a recording")
    if capture.taken_from:
        print(f"Reading the samples from {capture.taken_from!r}.", file=sys.stderr)
    parser.set_defaults(sample_rate=capture.sample_rate)
    if capture.settings is not None:
        stored = LinkSettings.from_json(capture.settings, path)
        parser.set_defaults(rolloff=stored.rolloff, oversampling=stored.oversampling_at(capture.sample_rate))
    return parse(parser, arguments), capture


def _listen(
    receiver: PacketReceiver, blocks: Iterable[Samples], assembler: FileAssembler, output: IO[bytes] | None
) -> None:
    """Until the file is whole, or the samples end."""
    with closing(receiver.batches(blocks)) as batches:
        for packets in batches:
            assembler.add(packets)
            if output is not None:
                output.writelines(assembler.stream())
                output.flush()
            if assembler.is_whole or assembler.is_spoilt:
                return


def _kept_and_explained(
    assembler: FileAssembler, path: Path, receiver: PacketReceiver, interrupted: bool
) -> str | None:
    """Keep what there is of the file under a name that is free. ``None`` if no file was heard of."""
    if (shortfall := assembler.shortfall()) is None:
        return None
    sentences = [
        "the file is not whole.",
        what_is_missing(shortfall),
        "It was interrupted." if interrupted else why_it_is_missing(shortfall, receiver.summary),
    ]
    if assembler.is_spoilt:
        sentences.append("The bytes that were written are not to be trusted.")
    if shortfall.kept:
        stem = Path("received") if is_stream(path) else path
        names = (stem.with_name(f"{stem.name}.partial{number or ''}") for number in count())
        name = next(name for name in names if not name.exists())
        with atomic_path(name) as scratch, scratch.open("wb") as file:
            assembler.write_partial(file)
        sentences.append(f"What came is in {name}, unverified, with zeros in its gaps.")
    return " ".join(sentences)
