"""A stored array as a recording, or as aligned frames."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from unfolded_jpnce._core.checks import check_choice
from unfolded_jpnce.io.stored import Stored

LAYOUTS = ("rows", "columns")
_BLOCK_SAMPLES = 2**16


def vector_length(array: Stored) -> int | None:
    """The length of an array with at most one axis longer than 1."""
    size = math.prod(array.shape)
    return size if size == max(array.shape) else None


def read_vector(array: Stored, start: int, stop: int) -> NDArray[Any]:
    axis = int(np.argmax(array.shape))
    return array.read(tuple(slice(start, stop) if a == axis else 0 for a in range(len(array.shape))))


def vector_blocks(array: Stored) -> Iterator[NDArray[Any]]:
    for start in range(0, math.prod(array.shape), _BLOCK_SAMPLES):
        yield read_vector(array, start, start + _BLOCK_SAMPLES)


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
