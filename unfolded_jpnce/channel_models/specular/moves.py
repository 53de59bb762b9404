"""What a search tries next: to add a path, to drop one, or to merge two."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from unfolded_jpnce._core.batching import choose
from unfolded_jpnce._core.numerics import energy
from unfolded_jpnce.channel_models.specular import candidates
from unfolded_jpnce.channel_models.specular.evidence import NEIGHBOUR_DISTANCE
from unfolded_jpnce.channel_models.specular.fit import Fit
from unfolded_jpnce.channel_models.specular.model import PathModel, Paths

# A candidate this far below the threshold is still tried [nats]: other missing paths swell the
# noise that it is measured against.
LOOKAHEAD = 2.5
# While over this share of the frame is unexplained, many may be missing, and the lookahead doubles.
POOR_FIT = 0.05
# Paths this many cells apart correlate by over a third, and may be one path fitted twice.
MERGE_DISTANCE = 0.7


@dataclass(frozen=True)
class Move:
    """The next set of paths, and which one change, if any, led to it ``(B,)``."""

    proposal: Paths
    added: Tensor
    dropped: Tensor
    merged: Tensor


def next_move(
    model: PathModel,
    fit: Fit,
    threshold: float,
    discount: float,
    max_paths: int,
    may_add: Tensor,
    settled: Tensor,
) -> Move:
    """Add the best candidate if it is promising; else drop a weak path; else, once settled, merge.

    A path next to another needs ``discount`` less than the ``threshold``.
    """
    paths = fit.paths
    candidate = candidates.best_candidate(model.turned(paths), fit.residual, paths)
    adding = (
        may_add & _is_promising(candidate, fit, threshold, discount) & (paths.present.sum(-1) < max_paths)
    )
    fewer, worth = without_weakest(fit, discount)
    dropping = ~adding & (worth < threshold)
    with_merged, distance = candidates.with_closest_merged(paths)
    merging = ~adding & ~dropping & settled & (distance < MERGE_DISTANCE)
    fewer = choose(merging, with_merged, choose(dropping, fewer, paths)).resized(max_paths)
    return Move(candidates.with_candidate(fewer, candidate, adding).packed(), adding, dropping, merging)


def _is_promising(candidate: candidates.Candidate, fit: Fit, threshold: float, discount: float) -> Tensor:
    paths = fit.paths
    distance = torch.hypot(paths.delays - candidate.delay, paths.dopplers - candidate.doppler)
    is_neighbour = ((distance < NEIGHBOUR_DISTANCE) & paths.present).any(-1)
    lookahead = LOOKAHEAD * (1 + (energy(fit.residual).mean(1) > POOR_FIT))
    return candidate.score > threshold - lookahead - discount * is_neighbour


def without_weakest(fit: Fit, discount: float) -> tuple[Paths, Tensor]:
    """The paths less the one with the least evidence, and that evidence ``(B,)`` [nats]."""
    paths = fit.paths
    close = candidates.separations(paths) < NEIGHBOUR_DISTANCE
    worths = fit.explained / paths.noise_variance + discount * (close.any(1) | close.any(2))
    worth, weakest = worths.masked_fill(~paths.present, math.inf).min(-1, keepdim=True)
    return replace(paths, present=paths.present.scatter(-1, weakest, False)), worth[:, 0]
