"""WAV files with I and Q as their two channels, as SDR programs record them."""

import io
import re
import warnings
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from unfolded_jpnce.io.samples import read_bytes
from unfolded_jpnce.io.stored import Capture, Stored, reading

WAVE_SUFFIXES = (".wav", ".wave", ".rf64", ".w64")
# A program that writes to a pipe states about the largest size that it can, with a sign or without.
_UNKNOWN_SIZES = (range(0x7FFF0000, 0x80010000), range(0xFFFF0000, 2**32), range(2**62, 2**64))
# Of I and Q together. A compressed type has no such size.
_SAMPLE_BYTES = {"PCM_U8": 2, "PCM_16": 4, "PCM_24": 6, "PCM_32": 8, "FLOAT": 8, "DOUBLE": 16}
# W64 counts a chunk's own header in its size, and may count padding that was never written.
_W64_HEADER, _W64_PADDING = 24, 7


def is_wave(path: Path) -> bool:
    with path.open("rb") as file:
        return re.match(rb"(?s)(RIFF|RIFX|RF64)....WAVE", file.read(12)) is not None


def read_wave(path: Path) -> Capture:
    import soundfile

    # Given an open file, libsndfile needs to understand neither the name nor the suffix.
    with reading(path), path.open("rb") as file, soundfile.SoundFile(file) as info:
        first, log = file.tell(), info.extra_info
    if info.channels == 1:
        raise ValueError(f"{path} has one channel, so it is real-valued; I and Q are needed as two")
    if info.channels > 2:
        raise ValueError(f"{path} has {info.channels} channels; save the two of I and Q to a file")
    _check_not_cut(path, first, log, _W64_HEADER * (info.format == "W64"))
    # libsndfile reads W64 to its end by itself.
    width = _SAMPLE_BYTES.get(info.subtype) if info.format in ("WAV", "WAVEX", "RF64") else None
    count = info.frames
    if width is not None:
        count = (_end_of_samples(path, first + count * width, info.endian == "BIG") - first) // width
    if count > info.frames:
        warnings.warn(
            f"the header of {path} states {info.frames:,} samples, but it holds {count:,}; all are read",
            stacklevel=1,
        )
    part, whole = ("float64", np.complex128) if info.subtype == "DOUBLE" else ("float32", np.complex64)

    def read(index: tuple[Any, ...]) -> NDArray[Any]:
        start, stop, _ = index[0].indices(count)
        with reading(path), path.open("rb") as file:
            source: IO[bytes] = file
            options: dict[str, Any] = {"start": start, "stop": stop}
            if width is not None and count > info.frames:
                source = io.BytesIO(read_bytes(path, [(first + start * width, first + stop * width)]))
                options = {name: getattr(info, name) for name in ("samplerate", "channels", "subtype")}
                options |= {"format": "RAW", "endian": "BIG" if info.endian == "BIG" else "LITTLE"}
            return soundfile.read(source, dtype=part, **options)[0].view(whole)[:, 0]

    return Capture(Stored((count,), np.dtype(whole), read), [path], sample_rate=float(info.samplerate))


def _check_not_cut(path: Path, first: int, log: str, header: int) -> None:
    """libsndfile reads what is there, and only logs the size that was promised."""
    stated = re.search(r"(?m)^(?:data|  Data size) : (\d+)\b", log)
    size, held = int(stated[1]) - header if stated else 0, path.stat().st_size - first
    if held < size - _W64_PADDING * bool(header) and not any(size in unknown for unknown in _UNKNOWN_SIZES):
        raise ValueError(f"{path} is cut off: it has {held:,} of its {size:,} bytes of samples")


def _end_of_samples(path: Path, stated: int, big_endian: bool) -> int:
    """Only other chunks may follow them. A size is stale if its recorder was stopped, and wraps at 4 GiB."""
    size = path.stat().st_size
    with path.open("rb") as file:
        for end in range(stated, size, 2**32):
            file.seek(end)
            while re.fullmatch(rb"(?s)[\w ]{4}....", header := file.read(8)):
                length = int.from_bytes(header[4:], "big" if big_endian else "little")
                if size <= file.seek(length + length % 2, io.SEEK_CUR) <= size + 1:
                    return end
    return size
