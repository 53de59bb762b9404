"""A stored array as a recording, or as aligned frames."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from unfolded_jpnce._core.antennas import MOST_ANTENNAS
from unfolded_jpnce._core.checks import check_choice
from unfolded_jpnce.io.stored import Stored

LAYOUTS = ("rows", "columns")
_BLOCK_SAMPLES = 2**16


def vector_length(array: Stored, num_antennas: int = 1) -> int | None:
    """The length of an array that is one vector, or one for each antenna."""
    length = max(array.shape)
    return (
        length
        if math.prod(array.shape) == num_antennas * length and num_antennas in (1, *array.shape)
        else None
    )


def read_vector(array: Stored, start: int, stop: int) -> NDArray[Any]:
    """With a row for each antenna, if there are several."""
    axis = int(np.argmax(array.shape))
    index = (
        slice(start, stop) if a == axis else slice(None) if size > 1 else 0
        for a, size in enumerate(array.shape)
    )
    values = array.read(tuple(index))
    return values.T if math.prod(array.shape[axis + 1 :]) > 1 else values


def vector_blocks(array: Stored, size: int = _BLOCK_SAMPLES) -> Iterator[NDArray[Any]]:
    for start in range(0, max(array.shape), size):
        yield read_vector(array, start, start + size)


def as_tensor(values: NDArray[Any], like: Tensor) -> Tensor:
    native = np.array(values, np.complex128 if like.dtype == torch.complex128 else np.complex64, order="C")
    return torch.from_numpy(native).to(like.device)


@dataclass(frozen=True)
class FrameArray:
    """Frames along the last axis (rows) or the first (columns) of an array, perhaps of several antennas."""

    array: Stored
    layout: str
    antenna_axis: int | None = None

    @classmethod
    def arrange(cls, array: Stored, lengths: list[int], layout: str | None, source: str) -> "FrameArray":
        """Find the layout in which frames have one of ``lengths``; ``source`` says what they come from."""
        if layout is not None:
            check_choice("--layout", layout, LAYOUTS)
        options = [cls(array, name) for name in LAYOUTS[: len(array.shape)] if layout in (None, name)]
        fitting = [option for option in options or [cls(array, "rows")] if option.length in lengths]
        if not fitting:
            has_antennas = len(array.shape) == 2 and 1 < min(array.shape) <= MOST_ANTENNAS
            hint = f". If it records antennas, give --num-antennas {min(array.shape)}" * has_antennas
            in_layout = f" as {layout}" if layout else ""
            raise ValueError(
                f"received has shape {array.shape}, which{in_layout} does not fit {source}" + hint
            )
        if len(fitting) > 1:
            raise ValueError(
                f"received has shape {array.shape}, so it is ambiguous whether frames are its rows or "
                "its columns; settle it with --layout rows or --layout columns"
            )
        return fitting[0]

    def with_antennas(self, count: int) -> "FrameArray":
        """Their axis is the one next to the samples', or else the only one of their number."""
        if count == 1:
            return self
        shape = self.array.shape
        others = range(len(shape) - 2, -1, -1) if self.layout == "rows" else range(1, len(shape))
        fitting = [axis for axis in others if shape[axis] == count]
        if not fitting or len(fitting) > 1 and fitting[0] != others[0]:
            raise ValueError(
                f"received has shape {shape}, in which {'several axes fit' if fitting else 'no axis fits'} "
                f"{count} antennas; put theirs next to that of the samples"
            )
        return replace(self, antenna_axis=fitting[0])

    def alike(self, other: Stored) -> "FrameArray | None":
        """``other`` as one frame for each of these, with or without an antenna axis; None if it is not."""
        shape, axis = self.array.shape, self.antenna_axis
        if other.shape == shape or axis is not None and other.shape == (*shape[:axis], 1, *shape[axis + 1 :]):
            return replace(self, array=other)
        return FrameArray(other, self.layout) if other.shape == self._antenna(0).array.shape else None

    def _antenna(self, index: int) -> "FrameArray":
        return (
            self
            if self.antenna_axis is None
            else FrameArray(self.array.at(self.antenna_axis, index), self.layout)
        )

    @property
    def length(self) -> int:
        return self.array.shape[-1 if self.layout == "rows" else 0]

    @property
    def batch_shape(self) -> tuple[int, ...]:
        shape = self._antenna(0).array.shape
        return shape[:-1] if self.layout == "rows" else shape[1:]

    def read(self, start: int, stop: int) -> NDArray[Any]:
        """Frames ``start`` to ``stop`` of the flattened batch, as rows; ``(B, A, N)`` with antennas."""
        if self.antenna_axis is not None:
            antennas = range(self.array.shape[self.antenna_axis])
            return np.stack([self._antenna(index).read(start, stop) for index in antennas], 1)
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
