"""Interleaved IQ bytes, in the sample types that SigMF, UHD and SoapySDR name."""

import re
import tempfile
import weakref
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from unfolded_jpnce.io.stored import Stored

RAW_SUFFIXES = {
    **dict.fromkeys((".cf32", ".fc32", ".cfile", ".iq", ".raw", ".bin", ".dat", ""), "cf32"),
    **dict.fromkeys((".cf64", ".fc64"), "cf64"),
    **dict.fromkeys((".ci32", ".cs32"), "ci32"),
    **dict.fromkeys((".ci16", ".cs16", ".sc16"), "ci16"),
    **dict.fromkeys((".ci8", ".cs8", ".sc8"), "ci8"),
    ".cu16": "cu16",
    ".cu8": "cu8",
}
# Of UHD's example programs, GNU Radio and NumPy.
_OTHER_NAMES = {
    **dict.fromkeys(("float", "gr_complex", "complex64"), "cf32"),
    **dict.fromkeys(("double", "complex128"), "cf64"),
    "short": "ci16",
}
_KINDS = {"cf": "f", "fc": "f", "ci": "i", "cs": "i", "sc": "i", "cu": "u"}
_BITS = {"f": ("32", "64"), "i": ("8", "16", "32"), "u": ("8", "16", "32")}


@dataclass(frozen=True)
class SampleType:
    """Integers stand for the range ±1."""

    component: np.dtype[Any]

    @classmethod
    def parse(cls, name: str) -> "SampleType":
        """From a name such as ``cf32_le``, ``sc16`` or ``CS16``; without a byte order it is little-endian."""
        plain = name.strip().lower()
        match = re.fullmatch(r"([a-z]{1,2})(\d+)(?:_([lb])e)?", _OTHER_NAMES.get(plain, plain))
        if match and match[1] in ("rf", "ri", "ru", "f", "s", "u"):
            raise ValueError(f"the samples are real-valued ({name}); complex IQ samples are needed")
        if match and match[1] in _KINDS and match[2] in ("4", "12"):
            raise ValueError(f"{name} packs its samples across bytes; have the radio's driver give ci16")
        if not match or match[1] not in _KINDS or match[2] not in _BITS[_KINDS[match[1]]]:
            raise ValueError(
                f"unknown sample type {name!r}; use cf32, cf64, ci8, ci16, ci32, cu8, cu16 or cu32, with _le "
                "or _be for the byte order, or a name of UHD or SoapySDR such as sc16 or CS16"
            )
        return cls(np.dtype(f"{'>' if match[3] == 'b' else '<'}{_KINDS[match[1]]}{int(match[2]) // 8}"))

    @property
    def name(self) -> str:
        order = {"|": "", "<": "_le", ">": "_be"}[self.component.str[0]]
        return f"c{self.component.kind}{8 * self.component.itemsize}{order}"

    @property
    def size(self) -> int:
        return 2 * self.component.itemsize

    @property
    def is_integer(self) -> bool:
        return self.component.kind != "f"

    @property
    def complex_type(self) -> np.dtype[Any]:
        return np.dtype(np.complex128 if self.component.itemsize == 8 else np.complex64)

    def join(self, in_phase: NDArray[Any], quadrature: NDArray[Any]) -> NDArray[Any]:
        with np.errstate(invalid="ignore"):
            values = np.stack((in_phase, quadrature), -1).astype(np.float64, order="C")
        # No converter has 64 bits: those are plain numbers, in Python's default type.
        if self.is_integer and self.component.itemsize < 8:
            values = values / self._full_scale - (self.component.kind == "u")
        return values.view(np.complex128)[..., 0].astype(self.complex_type)

    def decode(self, data: bytes) -> NDArray[Any]:
        if not self.is_integer:
            return np.frombuffer(data, self.complex_type.newbyteorder(self.component.byteorder)).astype(
                self.complex_type
            )
        values = np.frombuffer(data, self.component)
        return self.join(values[::2], values[1::2])

    def encode(self, samples: NDArray[Any]) -> bytes:
        values = np.ascontiguousarray(samples, np.complex128).view(np.float64)
        if self.is_integer:
            limits = np.iinfo(self.component)
            values = np.rint((values + (self.component.kind == "u")) * self._full_scale).clip(
                limits.min, limits.max
            )
        return values.astype(self.component).tobytes()

    @property
    def _full_scale(self) -> float:
        return float(2 ** (8 * self.component.itemsize - 1))


class Spool:
    """A file with no name, for what had to be unpacked or parsed. It goes when nothing refers to it."""

    def __init__(self) -> None:
        self.file: IO[bytes] = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self.file.close)


def read_bytes(source: Path | Spool, spans: Sequence[tuple[int, int]]) -> bytes:
    def read(file: IO[bytes]) -> bytes:
        return b"".join(file.read(stop - file.seek(start)) for start, stop in spans)

    if isinstance(source, Spool):
        return read(source.file)
    with source.open("rb") as file:
        return read(file)


def sample_stream(
    path: Path, kind: SampleType, spans: Sequence[tuple[int, int]], spool: Spool | None = None
) -> Stored:
    """The byte ranges ``spans`` of a file, or of the ``spool`` made from it, end to end as one array."""
    size = spool.file.seek(0, 2) if spool else path.stat().st_size
    for start, stop in spans:
        if not 0 <= start <= stop <= size or (stop - start) % kind.size:
            raise ValueError(
                f"{path} is cut off, or its samples are not {kind.name}: its data do not end on a "
                f"whole sample of {kind.size} bytes"
            )
    edges = np.cumsum([0, *(stop - start for start, stop in spans)])
    length = int(edges[-1]) // kind.size

    def read(index: tuple[Any, ...]) -> NDArray[Any]:
        first, last, _ = (kind.size * value for value in index[0].indices(length))
        pieces = []
        for span in np.flatnonzero((edges[1:] > first) & (edges[:-1] < last)).tolist():
            shift = spans[span][0] - edges[span]
            pieces.append((shift + max(first, edges[span]), shift + min(last, edges[span + 1])))
        return kind.decode(read_bytes(spool or path, pieces))

    return Stored((length,), kind.complex_type, read)
