"""Tensors that are worked out once, and then used on any device and in either precision."""

import functools
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Generic

import torch
from torch import Tensor
from torch.autograd import forward_ad

from unfolded_jpnce._core.batching import Record, map_tensors
from unfolded_jpnce._core.movable import moved
from unfolded_jpnce._core.tracing import is_traced

# Of each kind: enough for a few links at once.
_REMEMBERED_CONSTANTS = 32


class _Call(threading.local):
    constants: dict[object, Any] | None = None


_CALL = _Call()


def is_eager(*tensors: Tensor) -> bool:
    """Whether these are plain CPU tensors, of which no derivative, trace or graph is being recorded."""
    if torch.is_grad_enabled() or is_traced() or forward_ad._current_level >= 0:
        return False
    return all(type(tensor) is Tensor and tensor.is_cpu for tensor in tensors)


def constant(make: Callable[..., Record]) -> Callable[..., Record]:
    """Remember ``make(*settings, dtype, device)``, and call it as ``(*settings, like)``.

    Tensors that are not eager may belong to a stream or a graph, so those are kept only :func:`for_one_call`.
    Callers must not change the result.
    """
    remembered = functools.lru_cache(_REMEMBERED_CONSTANTS)(make)

    def get(*arguments: Any) -> Record:
        *settings, like = arguments
        given = *settings, like.dtype, like.device
        if is_eager(like):
            return remembered(*given)
        if (kept := _CALL.constants) is None:
            return make(*given)
        if (key := (make, torch.is_inference_mode_enabled(), *given)) not in kept:
            kept[key] = make(*given)
        return kept[key]

    return functools.wraps(make)(get)


@contextmanager
def for_one_call() -> Iterator[None]:
    outer, _CALL.constants = _CALL.constants, {}
    try:
        yield
    finally:
        _CALL.constants = outer


class Constants(Generic[Record]):
    """Keeps a copy of ``record`` for each kind of tensor that it has met. Callers must not change them."""

    def __init__(self, record: Record) -> None:
        self.original = record
        self._copies: dict[tuple[torch.device, torch.dtype], Record] = {}

    def like(self, tensor: Tensor) -> Record:
        kind = tensor.device, torch.float64 if tensor.dtype.to_real() == torch.float64 else torch.float32
        if (found := self._copies.get(kind)) is not None:
            return found
        # Tensors of inference mode could not serve a later call that records gradients.
        with torch.inference_mode(False):
            found = map_tensors(lambda part: moved(part, *kind, copy=True), self.original)
        # Those of a trace hold no data.
        if type(tensor) is Tensor and not is_traced():
            self._copies[kind] = found
        return found
