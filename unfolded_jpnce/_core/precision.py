"""Full floating-point precision inside our calls, whatever the host program has set.

The estimators invert covariances that span 70 dB. TF32, autocast or a 16-bit default dtype leave
them with 10 bits or fewer, and nothing in the result shows it.
"""

import functools
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

from unfolded_jpnce._core.batching import tensors_in
from unfolded_jpnce._core.constants import for_one_call
from unfolded_jpnce._core.tracing import is_exported

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
_DEVICE_TYPES = ("cpu", "cuda")
# Libraries keep their reduced precision for matrices that fill a tile.
_PROBE_SIZE = 128
_INEXACT_PRODUCTS = (
    "this program needs matrix products at full precision: run it outside autocast, "
    "and after torch.set_float32_matmul_precision('highest')"
)


class _SharedSettings:
    """Torch keeps these for the whole process, so only the last call to leave restores them."""

    def __init__(self) -> None:
        self._lock, self._calls, self._undo = threading.RLock(), 0, ExitStack()

    @contextmanager
    def at_full_precision(self) -> Iterator[None]:
        with self._lock:
            _widen_default_dtype(self._undo)
            _use_exact_products(self._undo)
            self._calls += 1
        try:
            yield
        finally:
            with self._lock:
                self._calls -= 1
                if self._calls == 0:
                    self._undo.close()


class _Nesting(threading.local):
    inside = False


_SETTINGS, _NESTING = _SharedSettings(), _Nesting()


@contextmanager
def full_precision() -> Iterator[None]:
    """Turn off TF32, autocast and a 16-bit default dtype, and put them back afterwards.

    The library's own calls do this by themselves. It is for code of yours that works on their states.

    Example:
        >>> import torch, unfolded_jpnce as uj
        >>> with torch.autocast("cpu"), uj.full_precision():
        ...     (torch.eye(2) @ torch.eye(2)).dtype
        torch.float32
    """
    with _SETTINGS.at_full_precision(), ExitStack() as stack:
        for device_type in filter(torch.is_autocast_enabled, _DEVICE_TYPES):
            stack.enter_context(torch.autocast(device_type, enabled=False))
        yield


def at_full_precision(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run ``function`` under :func:`full_precision`, and any backward pass through its result too."""

    @functools.wraps(function)
    def guarded(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if torch.compiler.is_dynamo_compiling():
            # A graph cannot change the settings, so the call runs between two graphs.
            return torch.compiler.disable(guarded)(*args, **kwargs)
        nested, _NESTING.inside = _NESTING.inside, True
        try:
            with full_precision(), nullcontext() if nested else for_one_call():
                result = function(*args, **kwargs)
        finally:
            _NESTING.inside = nested
        if not nested and torch.is_grad_enabled():
            for tensor in tensors_in(result):
                if tensor.grad_fn is not None:
                    tensor.grad_fn.register_prehook(_guard_backward_pass)
        return result

    return guarded


def assert_exact_products(like: Tensor) -> None:
    """An exported program has no :func:`full_precision`, so each run first tries a product of its own."""
    if is_exported():
        identity = torch.eye(_PROBE_SIZE, dtype=like.real.dtype, device=like.device)
        # TF32 keeps 10 bits, and rounds every entry to a whole number.
        probe = identity + (1 + 2**-12)
        torch._assert_async(((probe @ identity - probe).abs() < 2**-16).all(), _INEXACT_PRODUCTS)


def _guard_backward_pass(_: tuple[Tensor, ...]) -> None:
    if any(map(torch.is_autocast_enabled, _DEVICE_TYPES)):
        # The engine sets autocast anew for every node, so a hook cannot turn it off.
        warnings.warn(
            "backward() was called under autocast, which spoils the gradients of unfolded_jpnce; "
            "call it outside the autocast block",
            RuntimeWarning,
            stacklevel=1,
        )
    # If the pass fails, the engine drops this callback, and that too restores the settings.
    hold = ExitStack()
    hold.enter_context(_SETTINGS.at_full_precision())
    torch.autograd.Variable._execution_engine.queue_callback(hold.close)


def _widen_default_dtype(undo: ExitStack) -> None:
    if (default := torch.get_default_dtype()).itemsize < torch.float32.itemsize:
        undo.callback(torch.set_default_dtype, default)
        torch.set_default_dtype(torch.float32)


def _use_exact_products(undo: ExitStack) -> None:
    """From torch 2.9 each backend has a setting beside the older global one; both are kept."""
    if hasattr(torch.backends, "fp32_precision"):
        backends: tuple[Any, ...] = (torch.backends.cuda.matmul, torch.backends.mkldnn.matmul)  # type: ignore[attr-defined]
        if all(backend.fp32_precision in ("none", "ieee") for backend in backends):
            return
        for backend in backends:
            undo.callback(_restore_backend, backend, backend.fp32_precision)
            # The global setting refuses to be read while a backend contradicts it.
            backend.fp32_precision = "ieee"
    if (setting := torch.get_float32_matmul_precision()) != "highest":
        undo.callback(torch.set_float32_matmul_precision, setting)
        torch.set_float32_matmul_precision("highest")


def _restore_backend(backend: Any, setting: str) -> None:
    # A setting that was inherited must stay inherited.
    backend.fp32_precision = "none"
    if backend.fp32_precision != setting:
        backend.fp32_precision = setting
