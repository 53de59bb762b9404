"""The way from torch to the compiled kernels: when they apply, and how they are called."""

import functools
import importlib
import math
import os
import time
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.autograd import forward_ad

from unfolded_jpnce._core.threads import check_interruption, idle_cores, in_threads

Result = TypeVar("Result")

ENABLED = os.environ.get("UNFOLDED_JPNCE_KERNELS") != "0"
# Of each kind: enough for a few links at once.
_REMEMBERED_CONSTANTS = 32
# A thread's share of a kernel should outlast its waking, and end before Ctrl-C seems ignored [s].
_LEAST_SECONDS, _MOST_SECONDS = 2.5e-4, 2.0
# In each kernel's last call.
_SECONDS_A_FRAME: dict[str, float] = {}
# For each thread, since frames differ in their work. Kernels in lanes work on this many frames at once.
_PIECES, _LANES, _IN_LANES = 4, 8, ("posterior.", "joint_step.", "paper_iteration.")
_PRECISIONS = {
    dtype: pair
    for pair in ((torch.float32, torch.complex64), (torch.float64, torch.complex128))
    for dtype in pair
}


def is_compiled(*tensors: Tensor) -> bool:
    """Whether kernels may work on these: plain CPU tensors of one precision, with no derivative wanted."""
    if torch.is_grad_enabled() or forward_ad._current_level >= 0 or not ENABLED:
        return False
    if torch.compiler.is_compiling() or torch._C._is_tracing() or torch._C._are_functorch_transforms_active():
        return False
    dtypes = _PRECISIONS.get(tensors[0].dtype, ())
    for tensor in tensors:  # noqa: SIM110, as a generator would cost as much as the rest
        if type(tensor) is not Tensor or tensor.dtype not in dtypes or not tensor.is_cpu:
            return False
    return True


def constant(make: Callable[..., Result]) -> Callable[..., Result]:
    """Remember ``make(*settings, dtype, device)``, and call it as ``(*settings, like)``.

    Only where kernels apply: elsewhere a tensor may belong to a stream, a trace or a graph. Callers must
    not change the result.
    """
    remembered = functools.lru_cache(_REMEMBERED_CONSTANTS)(make)

    def get(*arguments: Any) -> Result:
        *settings, like = arguments
        return (remembered if is_compiled(like) else make)(*settings, like.dtype, like.device)

    return functools.wraps(make)(get)


def run_kernel(name: str, count: int, *arguments: object) -> None:
    """Call ``module.function`` on ``count`` frames. It writes into the arguments that are made for it."""
    given = _as_arrays(arguments)

    def work(first: int, size: int) -> None:
        start, last = time.perf_counter(), min(first + size, count)
        _kernel(name)(first, last, *given)
        _SECONDS_A_FRAME[name] = (time.perf_counter() - start) / max(last - first, 1)

    group, first = _LANES if name.startswith(_IN_LANES) else 1, 0
    while first < count:
        # A kernel cannot be interrupted, so a long one takes its frames in turns.
        check_interruption()
        seconds = _SECONDS_A_FRAME.get(name, _MOST_SECONDS) + 1e-9
        share = min(count - first, group * math.ceil(idle_cores() * _MOST_SECONDS / seconds / group))
        threads = int(min(idle_cores(), share, share * seconds / _LEAST_SECONDS))
        if threads <= 1:
            work(first, share)
        else:
            size = group * math.ceil(share / (group * threads * _PIECES))
            starts = range(first, first + share, size)
            in_threads(functools.partial(work, size=size), starts, threads)
            share = len(starts) * size
        first += share


def _as_arrays(arguments: tuple[object, ...]) -> tuple[object, ...]:
    """Within plain tuples too. A named one holds settings."""
    return tuple(
        _as_array(part) if isinstance(part, Tensor) else _as_arrays(part) if type(part) is tuple else part
        for part in arguments
    )


def _as_array(tensor: Tensor) -> object:
    try:
        return tensor.contiguous().numpy()
    except RuntimeError:
        # A conjugate that torch has put off. Asking first would cost every call more than this does.
        return tensor.contiguous().numpy(force=True)


@functools.cache
def _kernel(name: str) -> Callable[..., None]:
    # Loading numba takes half a second, which a GPU, a training step or --help should not pay.
    module, function = name.split(".")
    return getattr(importlib.import_module(f"unfolded_jpnce._core.kernels.{module}"), function)
