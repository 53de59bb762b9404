"""Argument checks whose messages name the argument and the fix."""

import math
import numbers
import warnings
from collections.abc import Collection

import numpy as np
import torch
from torch import Tensor

COMPLEX_DTYPES = (torch.complex64, torch.complex128)
# What a small laptop or GPU can spare.
DEFAULT_MEMORY_LIMIT = 2 * 2**30


def check_integer(name: str, value: object, minimum: int, maximum: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a whole number, got {value!r}")
    _check_range(name, int(value), minimum, maximum)
    return int(value)


def check_number(name: str, value: object, minimum: float = -math.inf, maximum: float = math.inf) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        remedy = "; where each frame may have its own, give a torch.Tensor" * isinstance(value, np.ndarray)
        raise TypeError(f"{name} must be a real number, got {value!r}{remedy}")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, got {value}")
    _check_range(name, float(value), minimum, maximum)
    return float(value)


def check_positive(name: str, value: object, maximum: float = math.inf) -> float:
    number = check_number(name, value, maximum=maximum)
    if number <= 0:
        raise ValueError(f"{name} must be above 0, got {value}")
    return number


def check_choice(name: str, value: object, choices: Collection[object]) -> None:
    if value not in list(choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}")


def check_signal(name: str, value: object, length: int | None = None) -> Tensor:
    """Require a complex tensor of shape ``(..., length)``."""
    value = check_tensor(name, value)
    if value.dtype not in COMPLEX_DTYPES:
        raise TypeError(
            f"{name} must be complex64 or complex128, got {value.dtype}; "
            "join I and Q with torch.complex(i, q)"
        )
    if value.is_mps:
        raise ValueError(f"{name} is on Apple's MPS, which has no float64; move it with {name}.cpu()")
    if value.ndim == 0 or length not in (None, value.shape[-1]):
        raise ValueError(
            f"{name} must have shape (..., {length or 'N'}): one frame of num_subcarriers "
            f"samples on the last axis, prefix removed; got {tuple(value.shape)}"
        )
    return value.resolve_conj()


def generator_device(generator: object) -> torch.device:
    if not isinstance(generator, torch.Generator):
        kind = f"{type(generator).__module__.split('.')[0]}.{type(generator).__name__}"
        raise TypeError(f"generator must be a torch.Generator, got {kind}")
    return generator.device


def warn_if_detached(caller: object, *inputs: object) -> None:
    """For a call that takes decisions, so that no gradient passes through it."""
    if torch.is_grad_enabled() and any(getattr(part, "requires_grad", False) for part in inputs):
        warnings.warn(
            f"{type(caller).__name__} has no gradients, so its result is detached from its input. The "
            "unfolded models and the detectors have them; if you need none, detach() the input",
            stacklevel=2,
        )


class OverMemoryLimit(ValueError):
    """A call was refused for the memory that it would need."""


def check_memory(subject: str, needed: float, limit: int, remedy: str) -> None:
    if needed > limit:
        raise OverMemoryLimit(
            f"{subject} needs about {needed / 2**20:,.0f} MiB of memory, over the limit of "
            f"{limit / 2**20:,.0f} MiB; {remedy}"
        )


def _check_range(name: str, value: float, minimum: float, maximum: float) -> None:
    if value < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {value}")
    if value > maximum:
        raise ValueError(f"{name} must be at most {maximum}, got {value}")


def as_bits(name: str, value: object) -> Tensor:
    """A tensor as it is, so that the host reads nothing; or a NumPy array of zeros and ones."""
    if isinstance(value, np.ndarray) and value.ndim:
        return check_bits(name, value, value.shape[-1])
    return check_tensor(name, value)


def check_bits(name: str, value: object, length: int) -> Tensor:
    """Require zeros and ones of shape ``(..., length)``, in torch or NumPy. This reads the host."""
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        # Torch takes neither a reversed nor a read-only array, and compares few unsigned types.
        value = torch.from_numpy(np.where((value == 0) | (value == 1), value, 2).astype(np.uint8))
    bits = _check_rows(name, value, length)
    if bits.is_complex() or not ((bits == 0) | (bits == 1)).all():
        raise ValueError(f"{name} must hold only zeros and ones; unpack bytes with numpy.unpackbits")
    return bits


def check_llr(name: str, value: object, length: int) -> Tensor:
    """Require real LLRs of shape ``(..., length)``."""
    llr = _check_rows(name, value, length)
    if llr.dtype not in (torch.float32, torch.float64):
        raise TypeError(f"{name} must be float32 or float64, as log P(1)/P(0); got {llr.dtype}")
    return llr


def _check_rows(name: str, value: object, length: int) -> Tensor:
    rows = check_tensor(name, value)
    if rows.shape[-1:] != (length,):
        raise ValueError(f"{name} must have shape (..., {length}), got {tuple(rows.shape)}")
    return rows


def check_tensor(name: str, value: object) -> Tensor:
    if not isinstance(value, Tensor):
        raise TypeError(
            f"{name} must be a torch.Tensor, got {type(value).__name__}; "
            f"convert it with torch.as_tensor({name})"
        )
    return value
