"""What a call may do under ``torch.export`` and ``torch.func``."""

import torch
from torch import Tensor
from torch._C import _functorch as functorch


def is_exported() -> bool:
    """Whether this thread is being recorded as a program, on tensors without data."""
    fake = torch._C._TorchDispatchModeKey.FAKE
    return torch.compiler.is_compiling() and torch._C._get_dispatch_mode(fake) is not None


def is_traced() -> bool:
    """Nothing may then be kept for a later call, or left to a thread."""
    if torch.compiler.is_dynamo_compiling():
        return True
    return is_exported() or torch._C._is_tracing() or torch._C._are_functorch_transforms_active()


def may_need_gradient(tensor: Tensor) -> bool:
    """``vmap`` hides ``requires_grad``, and an exported program may later be given inputs that have it."""
    return tensor.requires_grad or is_traced()


def is_readable(tensor: Tensor) -> bool:
    """Whether the host can read its values."""
    while functorch.is_functorch_wrapped_tensor(tensor) and not functorch.is_batchedtensor(tensor):
        tensor = functorch.get_unwrapped(tensor)
    return not (tensor.is_meta or is_exported() or functorch.is_batchedtensor(tensor))


def check_can_stop(flags: Tensor) -> None:
    if not is_readable(flags):
        raise ValueError(
            "stopping early reads the frames' values, which torch.export, vmap and the meta device do not "
            "give; use early_stop=False, or for an estimator tolerance=0"
        )
