"""A user's samples, as one array or as a driver's blocks."""

from collections.abc import Iterable, Iterator

import numpy as np
from torch import Tensor

from unfolded_jpnce._core.checks import warn_if_detached
from unfolded_jpnce.radio.filters import Samples

Recording = Tensor | np.ndarray | Iterable[Tensor | np.ndarray]


def checked_blocks(taker: object, samples: Recording, antennas: int, size: int = 2**16) -> Iterator[Samples]:
    """Each ``(A, samples)``, and no longer than ``size``, so that a whole recording is never copied."""
    rows, wanted = ((antennas,), f"array of {antennas} rows") if antennas > 1 else ((), "vector")
    for block in [samples] if isinstance(samples, Tensor | np.ndarray) else samples:
        warn_if_detached(taker, block)
        values = block.numpy(force=True) if isinstance(block, Tensor) else block
        is_array = isinstance(values, np.ndarray)
        if not is_array or values.dtype.kind != "c" or not values.ndim or values.shape[:-1] != rows:
            got = f"{values.dtype} {values.shape}" if is_array else type(values).__name__
            raise TypeError(f"samples must be a complex {wanted}, or blocks that each are one; got {got}")
        for first in range(0, values.shape[-1], size):
            # A copy: a radio's driver fills the same buffer again.
            with np.errstate(invalid="ignore"):
                copy = np.array(values[..., first : first + size], complex, ndmin=2, order="C")
            yield copy
