"""A user's file of received samples, in any of the formats."""

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from unfolded_jpnce._core.checks import check_choice, check_number
from unfolded_jpnce.io.arrays import ARRAY_SUFFIXES, Stored, read_variables
from unfolded_jpnce.io.samples import RAW_SUFFIXES, SampleType, sample_stream
from unfolded_jpnce.io.sigmf_file import SIGMF_SUFFIXES, read_sigmf

LAYOUTS = ("rows", "columns")


@dataclass(frozen=True)
class Capture:
    """``received``, and whatever else its file says.

    Attributes:
        variables: The names of all arrays in the file, for formats that name them.
    """

    received: Stored
    files: list[Path]
    reference: Stored | None = None
    sample_rate: float | None = None
    c1: float | None = None
    variables: list[str] = field(default_factory=list)


def open_capture(path: Path, sample_type: str | None = None) -> Capture:
    """``sample_type`` is that of a raw IQ file whose suffix does not tell."""
    suffix = path.suffix.lower()
    if not path.is_file():
        raise FileNotFoundError(f"no file at {path}")
    if path.stat().st_size == 0:
        raise ValueError(f"{path} is empty")
    if suffix in (*SIGMF_SUFFIXES, *ARRAY_SUFFIXES) and sample_type is not None:
        raise ValueError(f"--sample-type is for raw IQ files; {path} states its own")
    if suffix in SIGMF_SUFFIXES:
        stream, sample_rate, files = read_sigmf(path)
        return Capture(stream, files, sample_rate=sample_rate)
    if suffix in ARRAY_SUFFIXES:
        found, names = read_variables(path, ("received", "reference", "sample_rate", "c1"))
        rate, c1 = (scalar_in(path, name, found.get(name)) for name in ("sample_rate", "c1"))
        reference = _samples(path, "reference", found, names) if "reference" in found else None
        received = _samples(path, "received", found, names)
        return Capture(received, [path], reference, rate, c1, [] if suffix == ".npy" else names)
    if sample_type is None and suffix not in RAW_SUFFIXES:
        raise ValueError(
            f"cannot tell the format of {path} from its suffix; use .npz, .npy, .mat or SigMF, or give "
            "--sample-type if it is raw IQ"
        )
    kind = SampleType.parse(sample_type or RAW_SUFFIXES[suffix])
    return Capture(sample_stream(path, kind, [(0, path.stat().st_size)]), [path])


def open_reference(path: Path) -> Stored:
    if not path.is_file():
        raise FileNotFoundError(f"no reference file at {path}")
    return _samples(path, "reference", *read_variables(path, ("reference",)))


def vector_length(array: Stored) -> int | None:
    """The length of an array with at most one axis longer than 1."""
    size = math.prod(array.shape)
    return size if size == max(array.shape) else None


def read_vector(array: Stored, start: int, stop: int) -> NDArray[Any]:
    axis = int(np.argmax(array.shape))
    return array.read(tuple(slice(start, stop) if a == axis else 0 for a in range(len(array.shape))))


def as_tensor(values: NDArray[Any], like: Tensor) -> Tensor:
    native = np.array(values, np.complex128 if like.dtype == torch.complex128 else np.complex64, order="C")
    return torch.from_numpy(native).to(like.device)


@dataclass(frozen=True)
class FrameArray:
    """Frames along the last axis (rows) or the first (columns) of an array."""

    array: Stored
    layout: str

    @classmethod
    def arrange(cls, array: Stored, lengths: list[int], layout: str | None, source: str) -> "FrameArray":
        """Find the layout in which frames have one of ``lengths``; ``source`` says what they come from."""
        if layout is not None:
            check_choice("--layout", layout, LAYOUTS)
        options = [cls(array, name) for name in LAYOUTS[: len(array.shape)] if layout in (None, name)]
        fitting = [option for option in options or [cls(array, "rows")] if option.length in lengths]
        if not fitting:
            in_layout = f" as {layout}" if layout else ""
            raise ValueError(f"received has shape {array.shape}, which{in_layout} does not fit {source}")
        if len(fitting) > 1:
            raise ValueError(
                f"received has shape {array.shape}, so it is ambiguous whether frames are its rows or "
                "its columns; settle it with --layout rows or --layout columns"
            )
        return fitting[0]

    @property
    def length(self) -> int:
        return self.array.shape[-1 if self.layout == "rows" else 0]

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.array.shape[:-1] if self.layout == "rows" else self.array.shape[1:]

    def read(self, start: int, stop: int) -> NDArray[Any]:
        """Frames ``start`` to ``stop`` of the flattened batch, as rows."""
        batch, everything = self.batch_shape, slice(None)
        if not batch:
            return self.array.whole()[None]
        inner = max(1, math.prod(batch[1:]))
        first = start // inner
        index = (slice(first, -(-stop // inner)), *[everything] * (len(batch) - 1))
        if self.layout == "rows":
            block = self.array.read((*index, everything))
        else:
            block = np.moveaxis(self.array.read((everything, *index)), 0, -1)
        return block.reshape(-1, self.length)[start - first * inner : stop - first * inner]


def _samples(path: Path, name: str, found: dict[str, Stored], names: list[str]) -> Stored:
    if name not in found:
        raise ValueError(f"{path} has no variable {name!r}; it holds: {', '.join(names) or 'nothing'}")
    array = found[name]
    if array.dtype.kind not in "fiuc" or not array.shape:
        raise ValueError(
            f"{name} in {path} must be an array of complex numbers, got {array.dtype} {array.shape}"
        )
    # A reference may be real: MATLAB drops an imaginary part that is all zero.
    if array.dtype.kind != "c" and name == "received":
        raise ValueError(f"{name} in {path} is real-valued ({array.dtype}); complex IQ samples are needed")
    return array


def scalar_in(path: Path, name: str, array: Stored | None) -> float | None:
    if array is None:
        return None
    if math.prod(array.shape) != 1 or array.dtype.kind not in "fiu":
        raise ValueError(f"{name} in {path} must be one real number")
    return check_number(f"{name} in {path}", array.whole().item())
