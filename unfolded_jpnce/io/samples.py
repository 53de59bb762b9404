"""Interleaved IQ bytes, in the sample types that SigMF names."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from unfolded_jpnce.io.arrays import Stored

RAW_SUFFIXES = {
    **dict.fromkeys((".cf32", ".fc32", ".cfile", ".iq", ".raw", ".bin", ".dat", ""), "cf32"),
    **dict.fromkeys((".cf64", ".fc64"), "cf64"),
    **dict.fromkeys((".ci16", ".cs16", ".sc16"), "ci16"),
    **dict.fromkeys((".ci8", ".cs8", ".sc8"), "ci8"),
    ".cu8": "cu8",
}


@dataclass(frozen=True)
class SampleType:
    """Integers stand for the range ±1."""

    component: np.dtype[Any]

    @classmethod
    def parse(cls, name: str) -> "SampleType":
        """From a name such as ``cf32_le``; without a byte order it is little-endian."""
        match = re.fullmatch(r"([cr])(f32|f64|[iu](?:8|16|32))(?:_([lb])e)?", name)
        if match is None:
            raise ValueError(
                f"unknown sample type {name!r}; use cf32, cf64, ci8, ci16, ci32, cu8, cu16 or cu32, "
                "with _le or _be for the byte order"
            )
        if match[1] == "r":
            raise ValueError(f"the samples are real-valued ({name}); complex IQ samples are needed")
        return cls(np.dtype(f"{'>' if match[3] == 'b' else '<'}{match[2][0]}{int(match[2][1:]) // 8}"))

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

    def decode(self, data: bytes) -> NDArray[Any]:
        with np.errstate(invalid="ignore"):
            values = np.frombuffer(data, self.component).astype(np.float64)
        if self.is_integer:
            values = values / self._full_scale - (self.component.kind == "u")
        return values.view(np.complex128).astype(self.complex_type)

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


def sample_stream(path: Path, kind: SampleType, spans: Sequence[tuple[int, int]]) -> Stored:
    """The byte ranges ``spans`` of a file, end to end, as one array of samples."""
    for start, stop in spans:
        if stop < start or (stop - start) % kind.size or stop > path.stat().st_size:
            raise ValueError(
                f"{path} is cut off, or its samples are not {kind.name}: its data do not end on a "
                f"whole sample of {kind.size} bytes"
            )
    edges = np.cumsum([0, *(stop - start for start, stop in spans)])
    length = int(edges[-1]) // kind.size

    def read(index: tuple[Any, ...]) -> NDArray[Any]:
        first, last, _ = (kind.size * value for value in index[0].indices(length))
        pieces = []
        with path.open("rb") as file:
            for span in np.flatnonzero((edges[1:] > first) & (edges[:-1] < last)).tolist():
                begin, end = max(first, edges[span]), min(last, edges[span + 1])
                file.seek(spans[span][0] + begin - edges[span])
                pieces.append(file.read(end - begin))
        return kind.decode(b"".join(pieces))

    return Stored((length,), kind.complex_type, read)
