"""Where a hypothesis might be missing a path, and where it might hold one path twice."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from unfolded_jpnce._core.batching import chunk_length
from unfolded_jpnce._core.constants import constant
from unfolded_jpnce._core.numerics import add_diagonal, power, total_energy
from unfolded_jpnce._core.scaling import noise_floor
from unfolded_jpnce._jit.dispatch import accelerated, run_kernel
from unfolded_jpnce.channel_models.specular.kernel_settings import PathSettings
from unfolded_jpnce.channel_models.specular.model import PathModel, Paths
from unfolded_jpnce.linalg.cholesky import inverse_factor
from unfolded_jpnce.link.pulse import PULSES, SLOPE_STEP

# A path between two points of this grid loses at most 0.2 dB in Doppler and 0.4 dB in delay.
DOPPLER_OVERSAMPLING, DELAY_OVERSAMPLING = 4, 3
# The search reaches this far past max_doppler, so that a path just outside is fitted and flagged.
DOPPLER_OVERHANG = 0.5
# However near a path, an atom counts as this new: the sinc model of the overlap is no more exact.
_LEAST_NOVELTY = 0.01
# The kernels match each Doppler of the grid in turn, and beyond this many an FFT is the faster.
_MOST_COMPILED_DOPPLERS = 512
# A burst has so many Dopplers that its delays are taken a block at a time.
_CPU_BLOCK_BYTES = 32 * 2**20


@dataclass(frozen=True)
class Candidate:
    """A new path for each frame ``(B, 1)``, and what it promises to add to the log-likelihood ``(B,)``."""

    delay: Tensor
    doppler: Tensor
    score: Tensor


def search_axes(model: PathModel) -> tuple[Tensor, Tensor]:
    """The delays ``(D,)`` and the Dopplers ``(V,)`` at which new paths are looked for."""
    per_sample = DELAY_OVERSAMPLING if model.pulse.is_continuous else 1
    reach = math.floor((model.max_doppler + DOPPLER_OVERHANG) * DOPPLER_OVERSAMPLING) * model.has_doppler
    delays = _steps(0, math.ceil(model.max_delay * per_sample), per_sample, model.copies)
    return delays, _steps(-reach, reach, DOPPLER_OVERSAMPLING, model.copies)


@constant
def _steps(first: int, last: int, per_cell: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.arange(first, last + 1, dtype=dtype.to_real(), device=device) / per_cell


def suits_kernels(model: PathModel) -> bool:
    return (
        type(model) is PathModel and 2 * DOPPLER_OVERSAMPLING * model.max_doppler <= _MOST_COMPILED_DOPPLERS
    )


def kernel_settings(model: PathModel) -> PathSettings:
    pulse, floor = model.pulse, noise_floor(model.copies)
    of_pulse = (None, *PULSES).index(pulse.shape), pulse.lags[0], pulse.rolloff, SLOPE_STEP
    return PathSettings(*map(float, (*of_pulse, model.max_delay, model.max_doppler, _LEAST_NOVELTY, floor)))


def _best_by_kernel(model: PathModel, residual: Tensor, paths: Paths | None = None) -> Candidate | None:
    if not suits_kernels(model):
        return None
    known, found = paths or Paths.none(residual, 0, 0), residual.real.new_empty(len(residual), 3)
    given = kernel_settings(model), model.copies, *search_axes(model), residual
    run_kernel(
        __name__, "best_candidates", len(found), *given, known.delays, known.dopplers, known.present, found
    )
    return Candidate(found[:, :1], found[:, 1:2], found[:, 2])


@accelerated(_best_by_kernel)
def best_candidate(model: PathModel, residual: Tensor, paths: Paths | None = None) -> Candidate:
    """Search the residual ``(B, A, N)`` by FFT on an oversampled grid.

    Beside one of ``paths`` only the part of an atom that is new counts. Without that, paths that
    crowd within a cell of one another are missed or miscounted.
    """
    delays, dopplers = search_axes(model)
    match = model.matches(
        residual, delays, len(dopplers) // 2, DOPPLER_OVERSAMPLING if model.has_doppler else 1
    )
    if paths is not None:
        match = match / _novelty(paths, delays, dopplers)
    peak, cell = match.flatten(1).max(-1, keepdim=True)
    samples = residual.shape[1] * model.num_samples
    share = peak[:, 0] / total_energy(residual).clamp_min(noise_floor(residual) * samples)
    score = -samples * (1 - share).clamp_min(1e-6).log()
    return Candidate(delays[cell // len(dopplers)], dopplers[cell % len(dopplers)], score)


def _novelty(paths: Paths, delays: Tensor, dopplers: Tensor) -> Tensor:
    """The share ``(B, D, V)`` of each grid atom outside the paths' span, for an ideal reference."""

    def likeness(delays: Tensor, dopplers: Tensor) -> tuple[Tensor, Tensor]:
        in_delay = (delays - paths.delays.unsqueeze(-1)).sinc() * paths.present.unsqueeze(-1)
        return in_delay, (dopplers - paths.dopplers.unsqueeze(-1)).sinc()

    gram = torch.mul(*likeness(paths.delays.unsqueeze(1), paths.dopplers.unsqueeze(1)))
    root, _ = inverse_factor(add_diagonal(gram * paths.present.unsqueeze(1), _LEAST_NOVELTY / 10))
    in_delay, in_doppler = likeness(delays, dopplers)
    block = chunk_length(delays, 2 * in_doppler.numel() * in_doppler.itemsize, _CPU_BLOCK_BYTES)
    spanned = [
        (root.mT @ (own.unsqueeze(-1) * in_doppler.unsqueeze(-2)).flatten(2)).square().sum(1)
        for own in in_delay.split(block, -1)
    ]
    return (1 - torch.cat(spanned, -1)).clamp_min(_LEAST_NOVELTY).unflatten(1, (len(delays), -1))


def with_candidate(paths: Paths, candidate: Candidate, where: Tensor) -> Paths:
    """Put the candidate in the first free slot of the frames ``where``."""
    free = ~paths.present
    slot = free & (free.cumsum(-1) == 1) & where.unsqueeze(-1)
    return replace(
        paths,
        delays=torch.where(slot, candidate.delay, paths.delays),
        dopplers=torch.where(slot, candidate.doppler, paths.dopplers),
        present=paths.present | slot,
    )


def distances(paths: Paths, others: Paths) -> Tensor:
    """The distance ``(B, K, K')`` from each path to each of ``others`` [cells]; infinite for empty slots."""
    distance = torch.hypot(
        paths.delays.unsqueeze(-1) - others.delays.unsqueeze(1),
        paths.dopplers.unsqueeze(-1) - others.dopplers.unsqueeze(1),
    )
    return distance.masked_fill(~(paths.present.unsqueeze(-1) & others.present.unsqueeze(1)), math.inf)


def separations(paths: Paths) -> Tensor:
    """The distance from each path to each later one; infinite elsewhere."""
    distance = distances(paths, paths)
    return distance + torch.full_like(distance[0], math.inf).tril()


def with_closest_merged(paths: Paths) -> tuple[Paths, Tensor]:
    """Replace the closest two paths by one between them; also return their distance."""
    slots = torch.arange(paths.gains.shape[-1], device=paths.gains.device)
    distance, pair = separations(paths).flatten(1).min(-1, keepdim=True)
    kept, removed = slots == pair // len(slots), slots == pair % len(slots)
    weight = (power(paths.gains).sum(1) + 1e-30) * (kept | removed)
    weight = weight / weight.sum(-1, keepdim=True)

    def between(values: Tensor) -> Tensor:
        origin = (values * kept).sum(-1, keepdim=True)
        return values + kept * (weight * (values - origin)).sum(-1, keepdim=True)

    merged = replace(
        paths,
        delays=between(paths.delays),
        dopplers=between(paths.dopplers),
        present=paths.present & ~removed,
    )
    return merged, distance[:, 0]
