"""Results as containers that torch can look into: for ``vmap``, ``torch.export`` and ``DataLoader``."""

import dataclasses
import json
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any, get_args

from torch import Tensor
from torch.utils import _pytree as pytree
from torch.utils.data._utils.collate import collate, default_collate_fn_map

# The names of a result's children, and its other members with their values.
Context = tuple[tuple[str, ...], tuple[tuple[str, Any], ...]]


def register_result(kind: type) -> None:
    """Tensors and nested results are its children. Settings, and members that are ``None``, are not."""
    pytree.register_pytree_node(
        kind,
        _flatten,
        partial(_unflatten, kind),
        flatten_with_keys_fn=_flatten_with_keys,
        to_dumpable_context=lambda context: json.dumps(context[0]),
        from_dumpable_context=json.loads,
    )
    # A saved program names it a dict, which a process without this package can build. Registering it under
    # that name would instead make every saved dict load as this class.
    saved = pytree.SUPPORTED_SERIALIZED_TYPES
    saved[kind] = saved[kind]._replace(serialized_type_name=saved[dict].serialized_type_name)
    default_collate_fn_map[kind] = _collate


def _flatten(result: Any) -> tuple[list[Any], Context]:
    children: dict[str, Any] = {}
    settings: dict[str, Any] = {}
    for field in dataclasses.fields(result):
        if field.init:
            value = getattr(result, field.name)
            (children if _is_child(field.type, value) else settings)[field.name] = value
    return list(children.values()), (tuple(children), tuple(settings.items()))


def _is_child(annotation: object, value: object) -> bool:
    if isinstance(value, Tensor) or type(value) in default_collate_fn_map and dataclasses.is_dataclass(value):
        return True
    # A map over the leaves may have put anything in a tensor's place.
    return value is not None and Tensor in (annotation, *get_args(annotation))


def _flatten_with_keys(result: Any) -> tuple[list[tuple[Any, Any]], Context]:
    children, context = _flatten(result)
    return list(zip(map(pytree.GetAttrKey, context[0]), children, strict=True)), context


def _unflatten(kind: type, children: Iterable[Any], context: Context) -> Any:
    return kind(**dict(zip(context[0], children, strict=True)), **dict(context[1]))


def _collate(results: Sequence[Any], *, collate_fn_map: Any) -> Any:
    """Each tensor gets a new first axis. What is no tensor must be the same in all."""
    children, contexts = zip(*map(_flatten, results), strict=True)
    for result, context in zip(results, contexts, strict=True):
        if type(result) is not type(results[0]):
            raise TypeError(f"a {type(results[0]).__name__} and a {type(result).__name__} make no batch")
        if context != contexts[0]:
            first, other = dict(contexts[0][1]), dict(context[1])
            names = [name for name in first | other if first.get(name, ...) != other.get(name, ...)]
            raise ValueError(f"results that differ in {' and '.join(names)} make no batch")
    stacked = [collate(parts, collate_fn_map=collate_fn_map) for parts in zip(*children, strict=True)]
    return _unflatten(type(results[0]), stacked, contexts[0])
