"""Telling our own modules from those that a user has swapped or is watching."""

from torch import nn
from torch.nn.modules import module as registry


def is_as_shipped(module: nn.Module) -> bool:
    """Whether it and all within it are ours and unwatched, so that nothing depends on how they are called."""
    if registry._global_forward_hooks or registry._global_forward_pre_hooks:
        return False
    for part in module.modules():
        kind = type(part)
        is_ours = kind.__module__.startswith("unfolded_jpnce.") or kind in (nn.ModuleList, nn.Identity)
        if not is_ours or part._forward_hooks or part._forward_pre_hooks or "forward" in vars(part):
            return False
    return True
