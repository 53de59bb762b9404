"""The processes of a sweep: one, or as many as ``torchrun`` starts, on any number of hosts."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, TypeVar

import torch
import torch.distributed as dist

Value = TypeVar("Value")


@dataclass(frozen=True)
class Workers:
    rank: int = 0
    count: int = 1
    local_rank: int = 0

    def gather(self, value: Value) -> list[Value]:
        """Every worker's ``value``, in rank order, on every worker."""
        if self.count == 1:
            return [value]
        values: list[Any] = [None] * self.count
        dist.all_gather_object(values, value)
        return values

    def place(self, device: torch.device) -> torch.device:
        """Share the GPUs of a host out among its workers."""
        if device.type == "cuda" and device.index is None:
            return torch.device("cuda", self.local_rank % torch.cuda.device_count())
        return device


@contextmanager
def launched_workers() -> Iterator[Workers]:
    if int(os.environ.get("WORLD_SIZE", "1")) == 1:
        yield Workers()
        return
    # Only small records travel, so Gloo serves GPUs too. A worker may wait for a slow chunk.
    dist.init_process_group("gloo", timeout=timedelta(hours=12))
    try:
        yield Workers(dist.get_rank(), dist.get_world_size(), int(os.environ.get("LOCAL_RANK", "0")))
    finally:
        dist.destroy_process_group()
