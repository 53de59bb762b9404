"""WAV files with I and Q as their two channels, as SDR programs record them."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from unfolded_jpnce.io.stored import Capture, Stored, reading

WAVE_SUFFIXES = (".wav", ".wave", ".rf64", ".w64")
# A program that writes to a pipe states about the largest size that it can.
_UNKNOWN_SIZE = 0x7FFF0000


def is_wave(path: Path) -> bool:
    with path.open("rb") as file:
        return re.match(rb"(?s)(RIFF|RIFX|RF64)....WAVE", file.read(12)) is not None


def read_wave(path: Path) -> Capture:
    import soundfile

    # Given an open file, libsndfile needs to understand neither the name nor the suffix.
    with reading(path), path.open("rb") as file:
        info = soundfile.info(file)
    if info.channels == 1:
        raise ValueError(f"{path} has one channel, so it is real-valued; I and Q are needed as two")
    if info.channels > 2:
        raise ValueError(f"{path} has {info.channels} channels; save the two of I and Q to a file")
    # libsndfile reads what is there, and only logs that more was promised.
    stated = re.search(r"(?m)^data : (\d+) \(should be (\d+)\)", info.extra_info)
    if stated and int(stated[2]) < int(stated[1]) < _UNKNOWN_SIZE:
        raise ValueError(
            f"{path} is cut off: it has {int(stated[2]):,} of its {int(stated[1]):,} bytes of samples"
        )
    part, whole = ("float64", np.complex128) if info.subtype == "DOUBLE" else ("float32", np.complex64)

    def read(index: tuple[Any, ...]) -> NDArray[Any]:
        start, stop, _ = index[0].indices(info.frames)
        with reading(path), path.open("rb") as file:
            return soundfile.read(file, start=start, stop=stop, dtype=part)[0].view(whole)[:, 0]

    return Capture(Stored((info.frames,), np.dtype(whole), read), [path], sample_rate=float(info.samplerate))
