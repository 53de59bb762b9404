"""What every reader gives: arrays that stay in their file until they are indexed."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from unfolded_jpnce._core.checks import DEFAULT_MEMORY_LIMIT, check_memory


@dataclass(frozen=True)
class Stored:
    """An array that is read only as far as it is indexed, by a slice or a number for each axis."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    read: Callable[[tuple[Any, ...]], NDArray[Any]]

    @classmethod
    def of(cls, array: NDArray[Any]) -> "Stored":
        return cls(array.shape, array.dtype, lambda index: array[index])

    def whole(self) -> NDArray[Any]:
        check_memory("a variable", 16 * math.prod(self.shape), DEFAULT_MEMORY_LIMIT, "make it smaller")
        return np.asarray(self.read((slice(None),) * len(self.shape)))

    def at(self, axis: int, position: int) -> "Stored":
        """Without ``axis``."""
        shape = self.shape[:axis] + self.shape[axis + 1 :]
        return Stored(shape, self.dtype, lambda index: self.read((*index[:axis], position, *index[axis:])))

    def deinterleaved(self, channels: int) -> "Stored":
        """A vector whose ``channels`` take turns, as ``(samples, channels)``."""
        if self.shape[0] % channels:
            raise ValueError(f"{self.shape[0]:,} samples do not divide among {channels} channels")
        length = self.shape[0] // channels

        def read(index: tuple[Any, ...]) -> NDArray[Any]:
            start, stop, _ = index[0].indices(length)
            return self.read((slice(channels * start, channels * stop),)).reshape(-1, channels)[:, index[1]]

        return Stored((length, channels), self.dtype, read)

    def changed(self, change: Callable[[NDArray[Any]], NDArray[Any]]) -> "Stored":
        """With ``change`` applied to each value as it is read."""
        return Stored(
            self.shape, change(np.zeros(1, self.dtype)).dtype, lambda index: change(self.read(index))
        )


@dataclass(frozen=True)
class Capture:
    """``received``, and whatever else its file says.

    Attributes:
        variables: The names of all arrays in the file, for formats that can hold a reference too.
        taken_from: Where ``received`` is in the file, if that had to be inferred.
        gaps: For each drop that the recorder marked, the first sample after it and how many are missing.
        settings: Those of the link, if ``simulate`` stored them.
        is_raw: Nothing in the file says what its bytes are.
        num_antennas: With more than one, an axis of ``received`` is theirs.
    """

    received: Stored
    files: list[Path]
    reference: Stored | None = None
    sample_rate: float | None = None
    c1: float | None = None
    variables: list[str] = field(default_factory=list)
    taken_from: str | None = None
    gaps: list[tuple[int, int]] = field(default_factory=list)
    settings: object = None
    is_raw: bool = False
    num_antennas: int = 1

    @property
    def num_samples(self) -> int:
        """Of one antenna."""
        return math.prod(self.received.shape) // self.num_antennas


class Refusal(ValueError):
    """A reason that needs no explaining, which :func:`reading` lets through."""


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever a library raises on a damaged file into one message."""
    try:
        yield
    except Refusal:
        raise
    except Exception as error:
        raise ValueError(
            f"cannot read {path}: it is cut off, damaged or not a {path.suffix} file ({error})"
        ) from error


def check_unpacked_size(path: Path, size: float, remedy: str) -> None:
    if size > DEFAULT_MEMORY_LIMIT:
        raise Refusal(
            f"{path} unpacks to {size / 2**20:,.0f} MiB or more, over the limit of "
            f"{DEFAULT_MEMORY_LIMIT / 2**20:,.0f} MiB; {remedy}"
        )


def check_loaded_size(path: Path, size: float) -> None:
    check_unpacked_size(path, size, "save it as .npy, MATLAB v7.3 or SigMF, which are read a block at a time")
