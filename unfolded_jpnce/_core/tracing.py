"""What a call may do under ``torch.compile``, ``torch.export`` and ``torch.func``."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

import torch
from torch import Tensor
from torch._C import _functorch as functorch

Function = TypeVar("Function", bound=Callable[..., Any])
_VIEW_WRITES = ("slice_scatter", "select_scatter", "diagonal_scatter", "as_strided_scatter")


def is_traced() -> bool:
    """Whether one of them is at work. Nothing may then be kept for a later call, or left to a thread."""
    return (
        torch.compiler.is_compiling() or torch._C._is_tracing() or torch._C._are_functorch_transforms_active()
    )


def may_need_gradient(tensor: Tensor) -> bool:
    """``vmap`` hides ``requires_grad``, and an exported program may later be given inputs that have it."""
    return tensor.requires_grad or is_traced()


def is_readable(tensor: Tensor) -> bool:
    """Whether the host can read its values. For that the compiler ends a graph, and begins another."""
    if torch.compiler.is_dynamo_compiling():
        return True
    while functorch.is_functorch_wrapped_tensor(tensor) and not functorch.is_batchedtensor(tensor):
        tensor = functorch.get_unwrapped(tensor)
    return not (tensor.is_meta or torch.compiler.is_compiling() or functorch.is_batchedtensor(tensor))


def check_can_stop(flags: Tensor) -> None:
    if not is_readable(flags):
        raise ValueError(
            "stopping early reads the frames' values, which torch.export, vmap and the meta device do not "
            "give; use early_stop=False, or for an estimator tolerance=0"
        )


def run_while_compiling(function: Function) -> Function:
    """``torch.compiler.assume_constant_result``, without the seconds that importing the compiler takes."""
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


def writes_into_complex_views(graph: torch.fx.Graph) -> bool:
    writes = {getattr(torch.ops.aten, name).default for name in _VIEW_WRITES}
    return any(node.target in writes and node.meta["val"].is_complex() for node in graph.nodes)


@run_while_compiling
def keep_complex_writes_in_order() -> bool:
    """Inductor makes a write into a view in place, and for a complex one may run it after its readers.

    The gradient of every slice is such a write, and comes out wrong. So graphs that have one skip that
    step; all others compile as before.
    """
    from torch._inductor.fx_passes import reinplace

    if (step := reinplace.canonicalize_view_scatter_ops).__module__ != __name__:
        reinplace.canonicalize_view_scatter_ops = lambda graph: (
            None if writes_into_complex_views(graph) else step(graph)
        )
    return True


class _UnlockedProperty(functools.cached_property[Any]):
    """Before Python 3.12 ``cached_property`` takes a lock, which the compiler cannot follow."""

    def __get__(self, instance: object, owner: type | None = None) -> Any:
        if instance is None:
            return self
        setattr(instance, str(self.attrname), value := self.func(instance))
        return value


if TYPE_CHECKING:
    cached_property = functools.cached_property
else:
    cached_property = _UnlockedProperty
