"""What GNU Radio's File Meta Sink writes: samples in segments, each with a header in or beside the file."""

import re
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from unfolded_jpnce.io.samples import SampleType, sample_stream
from unfolded_jpnce.io.stored import Capture, Refusal, reading

# Of the fixed part of a header. The stream's other tags follow it.
_HEADER_BYTES = 149
# By the number of GNU Radio's file type; a "long" is taken by its item size.
_KINDS = {0: "i", 1: "i", 2: "i", 3: "i", 4: "i", 5: "f", 6: "f"}
# The tags of GNU Radio's serialised values (PMT).
_CONSTANTS = {0: True, 1: False, 6: None}
_NUMBERS = {3: ">i", 4: ">d", 11: ">Q", 13: ">q"}
_SYMBOL, _PAIRS, _TUPLE = 2, (7, 9), 12


def gnuradio_files(path: Path) -> tuple[Path, Path] | None:
    """The file with the headers and that with the samples, if ``path`` is either."""
    for headers in (path, path.with_name(f"{path.name}.hdr")):
        if headers.is_file():
            with headers.open("rb") as file:
                head = file.read(_HEADER_BYTES)
            if re.match(rb"[\x07\x09]\x07\x02\x00", head) and b"\x02\x00\x07rx_rate" in head:
                return headers, headers.with_suffix("") if headers.suffix == ".hdr" else headers
    return None


def read_gnuradio(headers: Path, data: Path, sample_type: SampleType | None) -> Capture:
    """``sample_type`` overrides the headers, whose type is only what the user told the sink."""
    if not data.is_file():
        raise FileNotFoundError(f"{headers} holds only headers, and the samples in {data} are missing")
    spans: list[tuple[int, int]] = []
    gaps, count, first, previous = [], 0, None, None
    with reading(headers):
        for header, start, stop in _segments(headers, data):
            first = first or header
            if any(header[key] != first[key] for key in ("type", "size", "cplx", "rx_rate")) and count:
                raise Refusal(f"{data} changes its sample rate or type at sample {count:,}; split it there")
            first = first if count else header
            if previous is not None and count:
                seconds = sum(
                    now - then for now, then in zip(header["rx_time"], previous["rx_time"], strict=True)
                )
                missing = round(seconds * header["rx_rate"]) - (spans[-1][1] - spans[-1][0]) // header["size"]
                # Until a radio states the time, the sink counts from 0.
                if missing > 0 and not (previous["rx_time"][0] < 10**6 < seconds):
                    gaps.append((count, missing))
            spans.append((start, stop))
            count, previous = count + (stop - start) // header["size"], header
        assert first is not None
        name = f"{'c' if first['cplx'] else 'r'}{_KINDS[first['type']]}{_bits(first)}"
    rate = float(first["rx_rate"]) if first["rx_rate"] > 0 else None
    stream = sample_stream(data, sample_type or SampleType.parse(name), spans)
    return Capture(stream, [headers, data], sample_rate=rate, gaps=gaps)


def _bits(header: dict[str, Any]) -> int:
    return {0: 8, 1: 16, 2: 32, 5: 32, 6: 64}.get(header["type"], 4 * header["size"])


def _segments(headers: Path, data: Path) -> Iterator[tuple[dict[str, Any], int, int]]:
    """Each header, and the bytes of its samples."""
    inline, size, position, stop = headers == data, data.stat().st_size, 0, 0
    with headers.open("rb") as file:
        while position < (end := headers.stat().st_size):
            file.seek(position)
            header, rest = {}, _value(file)
            while rest is not None:
                (key, value), rest = rest
                header[key] = value
            if header["strt"] < _HEADER_BYTES or header["size"] < 1:
                raise ValueError("a header states an impossible size")
            position += header["strt"]
            start = position if inline else stop
            stop = start + header["bytes"]
            file.seek(position)
            # A sink that is killed has not yet filled in the size of its last segment.
            is_last = file.read(4)[1:] != b"\x07\x02\x00" if inline else position >= end
            if header["bytes"] == 0 and is_last:
                yield header, start, start + (size - start) // header["size"] * header["size"]
                return
            position = stop if inline else position
            yield header, start, stop


def _value(file: IO[bytes]) -> Any:
    def number(layout: str) -> Any:
        return struct.unpack(layout, file.read(struct.calcsize(layout)))[0]

    tag = number("B")
    if tag in _CONSTANTS:
        return _CONSTANTS[tag]
    if tag in _NUMBERS:
        return number(_NUMBERS[tag])
    if tag == _SYMBOL:
        return file.read(number(">H")).decode()
    if tag in _PAIRS or tag == _TUPLE:
        return tuple(_value(file) for _ in range(number(">I") if tag == _TUPLE else 2))
    raise ValueError(f"a header holds a value of the unknown type {tag}")
