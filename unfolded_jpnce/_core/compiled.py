"""The way from torch to the compiled kernels: when they apply, and how they are called."""

import functools
import importlib
import os
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.autograd import forward_ad

Result = TypeVar("Result")

ENABLED = os.environ.get("UNFOLDED_JPNCE_KERNELS") != "0"
# Of each kind: enough for a few links at once.
_REMEMBERED_CONSTANTS = 32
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
    bound_kernel(name, arguments)(0, count)


def bound_kernel(name: str, arguments: Sequence[object]) -> Callable[[int, int], None]:
    """To be called with the first and the last frame to work on."""
    given = [_as_array(part) if isinstance(part, Tensor) else part for part in arguments]
    return lambda first, last: _kernel(name)(first, last, *given)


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
