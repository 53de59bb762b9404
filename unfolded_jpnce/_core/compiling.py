"""A model's call as one operation in the graphs of ``torch.compile``.

Inductor generates no code for complex numbers, needs a minute for each of our layers, and loses track of
views of complex tensors, so that values and gradients come out wrong. The operation runs the model as it is.
"""

import copy
import functools
import inspect
import warnings
import weakref
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any, TypeVar, cast

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_flatten, tree_leaves, tree_unflatten

from unfolded_jpnce._core.modules import is_as_shipped
from unfolded_jpnce._core.precision import full_precision

Function = TypeVar("Function", bound=Callable[..., Any])

# An operation takes only tensors and plain values, so it knows a model by its id and a method by its name.
_MODELS: weakref.WeakValueDictionary[int, nn.Module] = weakref.WeakValueDictionary()
_METHODS: dict[str, Callable[..., Any]] = {}
# Attributes, since the compiler reads a dict once and would miss what is added while it works.
_LAYOUTS = SimpleNamespace()


def one_operation(forward: Function) -> Function:
    """For the ``forward`` of a model with ``num_antennas``, on frames and on rows that go with them."""
    method, names = forward.__qualname__, tuple(inspect.signature(forward).parameters)[1:]
    _METHODS[method] = forward

    @functools.wraps(forward)
    def call(model: Any, *args: Any, **kwargs: Any) -> Any:
        if not torch.compiler.is_dynamo_compiling():
            return forward(model, *args, **kwargs)
        if torch.is_grad_enabled() and not _can_run_again(model):
            return torch.compiler.disable(forward)(model, *args, **kwargs)
        if set(kwargs) - set(names[len(args) :]):
            raise TypeError(f"{method} takes {names}, each once; got {tuple(kwargs)} by name")
        given = *args, *(kwargs.get(name) for name in names[len(args) :])
        inputs = [tensor for tensor in given if tensor is not None]
        frames, rank = inputs[0], max(0, inputs[0].ndim - (1 if model.num_antennas == 1 else 2))
        tree, members = getattr(_LAYOUTS, _layout_name(model, method, rank, *inputs))
        blanks = [frames.detach().new_empty((*frames.shape[:rank], *s), dtype=kind) for s, kind in members]
        return tree_unflatten(_call(id(model), method, inputs, list(model.parameters()), blanks), tree)

    return cast(Function, call)


def _run_while_compiling(function: Function) -> Function:
    """``torch.compiler.assume_constant_result``, without the seconds that importing the compiler takes."""
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


@_run_while_compiling
def _can_run_again(model: nn.Module) -> bool:
    """A user's own step may draw random numbers, or learn tensors that are not among the parameters."""
    return is_as_shipped(model)


@_run_while_compiling
def _layout_name(model: nn.Module, method: str, rank: int, frames: Tensor, *rows: Tensor) -> str:
    """One frame shows the result's members, with their shapes and dtypes."""
    _MODELS[id(model)] = model
    one = frames.new_zeros(frames.shape[rank:]), *(row.new_zeros(row.shape[-1:]) for row in rows)
    # On a copy, so that the model still has its warnings to give.
    with torch.no_grad(), warnings.catch_warnings(action="ignore"):
        leaves, tree = tree_flatten(_METHODS[method](copy.copy(model), *one))
    layout, known = (tree, tuple((tuple(leaf.shape), leaf.dtype) for leaf in leaves)), vars(_LAYOUTS)
    name = next((name for name in known if known[name] == layout), f"layout_{len(known)}")
    known.setdefault(name, layout)
    return name


class _Method(nn.Module):
    """``functional_call`` calls a whole module, with its hooks and its subclass's ``forward``."""

    def __init__(self, model: int, method: str) -> None:
        super().__init__()
        if model not in _MODELS:
            raise RuntimeError(f"the model of {method} is gone; keep it, or export it with strict=False")
        self.model, self.method = _MODELS[model], _METHODS[method]

    def forward(self, *inputs: Tensor) -> list[Tensor]:
        return tree_leaves(self.method(self.model, *inputs))

    def with_weights(self, inputs: list[Tensor], weights: list[Tensor]) -> list[Tensor]:
        names = (name for name, _ in self.named_parameters())
        return torch.func.functional_call(self, dict(zip(names, weights, strict=True)), tuple(inputs))


@contextmanager
def _as_an_ordinary_call() -> Iterator[None]:
    """An operation may be entered below the dispatcher's keys for autograd and for lazy conjugates."""
    with torch.inference_mode(False), torch._C._ForceDispatchKeyGuard(*_keys_of_a_new_thread()):
        yield


@functools.cache
def _keys_of_a_new_thread() -> list[Any]:
    readers = torch._C._dispatch_tls_local_include_set, torch._C._dispatch_tls_local_exclude_set
    with ThreadPoolExecutor(1) as thread:
        return [thread.submit(read).result() for read in readers]


@torch.library.custom_op("unfolded_jpnce::call", mutates_args=())
def _call(
    model: int, method: str, inputs: list[Tensor], weights: list[Tensor], blanks: list[Tensor]
) -> list[Tensor]:
    bound = _Method(model, method)
    # Swapping the weights takes time, and other threads would see it.
    are_its_own = list(map(Tensor.data_ptr, bound.parameters())) == list(map(Tensor.data_ptr, weights))
    with _as_an_ordinary_call(), torch.no_grad():
        leaves = bound(*inputs) if are_its_own else bound.with_weights(inputs, weights)
        return [torch.empty_like(blank).copy_(leaf) for blank, leaf in zip(blanks, leaves, strict=True)]


@torch.library.custom_op("unfolded_jpnce::gradients", mutates_args=())
def _gradients(
    model: int, method: str, inputs: list[Tensor], weights: list[Tensor], given: list[Tensor]
) -> list[Tensor]:
    """Of the inputs and the weights. The call is run again, as under activation checkpointing."""

    def call(inputs: list[Tensor], weights: list[Tensor]) -> list[Tensor]:
        return list(filter(_is_continuous, _Method(model, method).with_weights(inputs, weights)))

    with _as_an_ordinary_call(), full_precision():
        found = tree_leaves(torch.func.vjp(call, inputs, weights)[1](given))
        return [
            torch.empty_like(like).copy_(part) for like, part in zip(inputs + weights, found, strict=True)
        ]


def _is_continuous(tensor: Tensor) -> bool:
    return tensor.is_floating_point() or tensor.is_complex()


def _keep_for_backward(ctx: Any, inputs: tuple[Any, ...], output: list[Tensor]) -> None:
    model, method, tensors, weights, _ = inputs
    ctx.names, ctx.count, ctx.continuous = (model, method), len(tensors), list(map(_is_continuous, output))
    ctx.save_for_backward(*tensors, *weights)


def _backward(ctx: Any, gradients: list[Tensor]) -> tuple[Any, ...]:
    saved, count = list(ctx.saved_tensors), ctx.count
    given = [part for part, wanted in zip(gradients, ctx.continuous, strict=True) if wanted]
    found = _gradients(*ctx.names, saved[:count], saved[count:], given)
    return None, None, found[:count], found[count:], [None] * len(gradients)


_call.register_fake(lambda *given: list(map(torch.empty_like, given[-1])))
_call.register_autograd(_backward, setup_context=_keep_for_backward)
_gradients.register_fake(lambda _, __, inputs, weights, ___: list(map(torch.empty_like, inputs + weights)))
