"""The paper's fixed steps on a CPU, where one kernel takes each frame through all four."""

from dataclasses import replace

import torch

from unfolded_jpnce._core.compiled import constant, run_kernel
from unfolded_jpnce._core.kernels.settings import IterationSettings
from unfolded_jpnce._core.sample_posterior import SamplePosterior, blank_posterior
from unfolded_jpnce._core.wiener import wiener_modes
from unfolded_jpnce.sbl import hyperparameters
from unfolded_jpnce.sbl.grid import curvature_loading
from unfolded_jpnce.sbl.state import SBLState


def iterated(state: SBLState, phase_rank: int | None, resolution: float) -> SBLState | None:
    """The next state, or ``None`` if the kernel does not apply to this one."""
    old, received = state.posterior, state.received
    if type(old) is not SamplePosterior:
        return None
    own = state.dictionary.dopplers, state.prior_variance, state.noise_precision, state.phase
    given = received, state.phase_noise_variance, old.prior_variance, old.noise_precision
    moments = old.mean, old.variance, old.determination, old.signal
    if not state.dictionary.suits_kernels(*own, *given, *moments):
        return None
    dopplers, prior, precision, phase = (part.clone(memory_format=torch.contiguous_format) for part in own)
    dictionary, (count, length) = replace(state.dictionary, dopplers=dopplers), received.shape
    new = blank_posterior(dictionary, received, prior, precision, keep_precision=True)
    # A user's own step may have left any shape in the state, and a kernel would read past its end.
    found = *old.for_kernels, prior, old.prior_variance, phase, precision, old.noise_precision
    wanted = *new.for_kernels, new.mean, new.mean, received, received[:, :1], received[:, :1]
    if len(dopplers) != count or any(a.shape != b.shape for a, b in zip(found, wanted, strict=True)):
        return None
    rules = IterationSettings(
        hyperparameters.SPARSITY_RATE,
        length - state.num_held_out + hyperparameters.NOISE_SHAPE - 1,
        hyperparameters.NOISE_RATE,
        *hyperparameters.VARIANCE_RANGE,
        *hyperparameters.PRECISION_RANGE,
        curvature_loading(phase.dtype),
        resolution / 2,
    )
    run_kernel(
        "paper_iteration.paper_iterations",
        count,
        rules,
        _modes(length, phase_rank if phase_rank and phase_rank < length else 0, phase),
        *dictionary.for_kernels(length),
        *(received, state.phase_noise_variance.expand(count, 1)[:, 0]),
        *(old.for_kernels, old.prior_variance, old.noise_precision[:, 0]),
        *((dopplers, prior, precision[:, 0], phase), new.for_kernels),
    )
    return replace(
        state,
        dictionary=dictionary,
        prior_variance=prior,
        noise_precision=precision,
        phase=phase,
        posterior=new,
    )


@constant
def _modes(length: int, rank: int, dtype: torch.dtype, device: torch.device) -> tuple[torch.Tensor, ...]:
    """Sample by sample, and their precisions. The kernel takes none for all."""
    modes, precisions = wiener_modes(length, rank, torch.empty(0, dtype=dtype, device=device))
    return modes.T.contiguous(), precisions
