"""Results that change device and precision as a tensor does."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Self, TypeVar, cast

import torch
from torch import Tensor

from unfolded_jpnce._core.batching import map_tensors
from unfolded_jpnce._core.checks import COMPLEX_DTYPES, check_choice
from unfolded_jpnce._core.pytrees import register_result
from unfolded_jpnce._core.summarised import Facts, Summarised, layout

Target = torch.dtype | torch.device | str | int | Tensor | None
Method = TypeVar("Method", bound=Callable[..., Any])


def moved(tensor: Tensor, device: Target, precision: Target, **options: Any) -> Tensor:
    """Complex values stay complex and real ones real; counts, flags and bits keep their types."""
    kind = None
    if isinstance(precision, torch.dtype) and (tensor.is_complex() or tensor.is_floating_point()):
        kind = precision.to_complex() if tensor.is_complex() else precision.to_real()
    return tensor.to(device=cast(Any, device), dtype=kind, **options)


def _in_any_order(to: Method) -> Method:
    """Name each positional argument by its type, as ``Tensor.to`` does."""

    @functools.wraps(to)
    def named(self: object, *targets: Target, **options: Any) -> Any:
        for target in targets:
            if isinstance(target, Tensor):
                options.update(dtype=target.dtype, device=target.device)
            elif target is not None:
                name = {torch.dtype: "dtype", bool: "non_blocking"}.get(type(target), "device")
                if name in options:
                    raise TypeError(f"to() was given {name} twice: {options[name]!r} and {target!r}")
                options[name] = target
        return to(self, **options)

    return cast(Method, named)


class Movable(Summarised):
    """What all results share: they move as a tensor does, are pytrees, and print as a short summary."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        register_result(cls)

    def _facts(self) -> Facts:
        """Each tensor's shape, and the kind of each nested result."""
        members = {field.name: getattr(self, field.name) for field in dataclasses.fields(cast(Any, self))}
        return {
            name: layout(value) if isinstance(value, Tensor) else type(value).__name__
            for name, value in members.items()
            if isinstance(value, Tensor | Movable)
        }

    @_in_any_order
    def to(
        self, dtype: Target = None, device: Target = None, *, non_blocking: bool = False, copy: bool = False
    ) -> Self:
        """On another device, in another precision, or like another tensor; give them in any order.

        A dtype names a precision: complex members stay complex, real ones real, and counts, flags
        and bits keep their types.
        """
        precisions = (*COMPLEX_DTYPES, torch.float32, torch.float64)
        check_choice("dtype", dtype, (None, *precisions))
        return map_tensors(
            lambda part: moved(part, device, dtype, non_blocking=non_blocking, copy=copy), self
        )

    def cpu(self) -> Self:
        """On the CPU."""
        return map_tensors(Tensor.cpu, self)

    def cuda(self, device: torch.device | str | int | None = None, non_blocking: bool = False) -> Self:
        """On a CUDA device."""
        return map_tensors(lambda tensor: tensor.cuda(device, non_blocking), self)

    def pin_memory(self) -> Self:
        """In page-locked memory, as a ``DataLoader`` asks for."""
        return map_tensors(lambda tensor: tensor.contiguous().pin_memory(), self)

    def detach(self) -> Self:
        """Without gradients."""
        return map_tensors(Tensor.detach, self)
