"""The memory and the launches of one call, which are counted and not timed."""

from collections.abc import Callable
from itertools import accumulate
from typing import Any

import torch
from torch.profiler import DeviceType, ProfilerActivity, profile
from torch.utils._python_dispatch import TorchDispatchMode


def peak_bytes(call: Callable[[], object], device: torch.device) -> int:
    """The most that the call's tensors take at once, by the device's allocator."""
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
        before = torch.cuda.memory_allocated(device)
        call()
        return torch.cuda.max_memory_allocated(device) - before
    with torch.autograd.profiler.profile(profile_memory=True) as trace:
        # Recording the operations too would take three times as long.
        torch.autograd._enable_record_function(False)
        try:
            call()
        finally:
            torch.autograd._enable_record_function(True)
    assert trace.kineto_results is not None
    changes = [event for event in trace.kineto_results.events() if event.name() == "[memory]"]
    changes.sort(key=lambda event: event.start_ns())
    return max(accumulate((event.nbytes() for event in changes), initial=0))


def launches(call: Callable[[], object], device: torch.device) -> int:
    """A GPU's kernels and copies; elsewhere torch's operations, less the views."""
    if device.type == "cuda":
        with profile(activities=[ProfilerActivity.CUDA]) as trace:
            call()
        return sum(event.device_type == DeviceType.CUDA for event in trace.events())
    with _Operations() as operations:
        call()
    return operations.count


class _Operations(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, function: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.count += not function.is_view
        return function(*args, **(kwargs or {}))
