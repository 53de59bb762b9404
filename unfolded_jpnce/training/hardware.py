"""The devices and processes of a training run."""

import os
from typing import Any

import torch.distributed as dist
from lightning.pytorch.accelerators import MPSAccelerator


def accelerator_with_float64(requested: Any) -> Any:
    """Lightning's choice, but never Apple's MPS: it has no float64, which the simulation needs."""
    if requested == "auto":
        return "cpu" if MPSAccelerator.is_available() else requested
    is_mps = requested == "mps" or isinstance(requested, MPSAccelerator)
    if is_mps or requested == "gpu" and MPSAccelerator.is_available():
        raise ValueError(
            "Apple's MPS cannot train this estimator, since it has no float64; use --trainer.accelerator cpu"
        )
    return requested


def launched_processes(devices: Any, num_nodes: int) -> tuple[Any, int]:
    """``devices`` and ``num_nodes`` such that the processes which ``torchrun`` started train one model."""
    if not (dist.is_available() and dist.is_torchelastic_launched()):
        return devices, num_nodes
    local = int(os.environ["LOCAL_WORLD_SIZE"])
    hosts = int(os.environ["WORLD_SIZE"]) // local
    if str(devices) in ("1", "auto", "-1"):
        devices = local
    # A list, or its text, names the GPUs; Lightning checks its length.
    if str(devices).isdigit() and int(devices) != local or num_nodes not in (1, hosts):
        raise ValueError(
            f"torchrun started {local} processes on each of {hosts} hosts, but the trainer is set to "
            f"devices={devices} and num_nodes={num_nodes}; leave both out"
        )
    return devices, hosts
