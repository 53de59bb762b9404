"""The search over paths on a CPU, where a kernel takes each frame from its start to its end."""

from dataclasses import replace

import torch
from torch import Tensor

from unfolded_jpnce._core.compiled import run_kernel
from unfolded_jpnce._core.kernels.settings import SearchSettings
from unfolded_jpnce.paths import candidates
from unfolded_jpnce.paths.model import PathModel, Paths


def search_compiled(
    model: PathModel, received: Tensor, start: Paths, warm: bool, rules: SearchSettings, prices: Tensor
) -> tuple[Paths, Tensor, Tensor, Tensor]:
    """The best paths, their cost, the rounds taken, and whether each search ended by itself."""
    noise, variance = start.noise_variance, start.phase_noise_variance
    variances = torch.cat((noise, torch.zeros_like(noise) if variance is None else variance), -1)
    members = {
        name: getattr(start, name).clone(memory_format=torch.contiguous_format)
        for name in ("gains", "delays", "dopplers", "present", "phase")
    }
    outcomes = noise.new_empty(len(received), 3)
    run_kernel(
        "search.search_paths",
        len(received),
        *(
            candidates.kernel_settings(model),
            rules,
            warm,
            model.copies,
            *candidates.search_axes(model),
            prices,
        ),
        *(received, *members.values(), variances, outcomes),
    )
    found = replace(
        start,
        **members,
        noise_variance=variances[:, :1],
        phase_noise_variance=None if variance is None else variances[:, 1:],
    )
    return found, outcomes[:, 0], outcomes[:, 1].long(), outcomes[:, 2] > 0
