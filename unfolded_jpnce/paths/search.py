"""A local search over sets of paths: add, drop or merge one, refine all, keep the best evidence."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from unfolded_jpnce._core.batching import choose, iterate
from unfolded_jpnce._core.numerics import energy
from unfolded_jpnce.paths import candidates
from unfolded_jpnce.paths.evidence import count_cost
from unfolded_jpnce.paths.fit import Fit, Paths, fit_gains, refine
from unfolded_jpnce.paths.linearisation import PathModel

_STEPS_PER_ROUND = 3
# A candidate this far below the threshold is still tried: other missing paths may be masking it.
# It is doubled while more than the share _POOR_FIT of the frame is unexplained.
_LOOKAHEAD, _POOR_FIT = 2.5, 0.05
# Few places lie this close to a known path, so a path there needs less evidence.
_NEIGHBOUR_DISTANCE, _NEIGHBOUR_DISCOUNT = 0.9, 4.0
_MERGE_DISTANCE = 0.7
# Rounds in a row without better evidence.
_MISSES_TO_STOP_ADDING, _MISSES_TO_STOP = 4, 6
_PHASE_NOISE_RESTART = 0.02


@dataclass(frozen=True)
class Found:
    """The best hypothesis so far, and its negative log evidence ``(B,)`` [nats]."""

    paths: Paths
    cost: Tensor


@dataclass(frozen=True)
class _State:
    received: Tensor
    model: PathModel
    proposal: Paths
    misses: Tensor
    misses_if_vain: Tensor
    best: Found


@dataclass(frozen=True)
class PathSearch:
    """The settings of a search.

    Attributes:
        threshold: The price of a path [nats].
        tolerance: A fit has settled when a step gains less than this [nats]; 0 runs every round.
    """

    threshold: float
    max_rounds: int
    tolerance: float
    learn_phase_noise: bool

    def run(
        self, model: PathModel, received: Tensor, start: Paths, warm: bool = False
    ) -> tuple[Found, Tensor, Tensor]:
        """Search from ``start``, which holds no path unless ``warm``.

        Returns the result, the rounds taken and whether each frame finished by itself.
        """
        nothing = replace(
            Paths.none(received, start.gains.shape[-1], 0), phase_noise_variance=start.phase_noise_variance
        )
        cost = torch.full_like(received.real[:, 0], model.length * (1 - math.log(model.length)))
        every = torch.ones_like(cost, dtype=torch.bool)
        if not warm:
            start = candidates.with_candidate(start, candidates.best_candidate(model, received), every)
        state = _State(received, model, start, every * 0, every * 0, Found(nothing, cost))

        def step(state: _State, index: int) -> tuple[_State, Tensor]:
            slots = self.slots_in_use(state.proposal)
            return self._round(state, slots if warm else min(slots, index + 1))

        return iterate(state, step, lambda state: state.best, self.max_rounds, self.tolerance > 0)

    def slots_in_use(self, paths: Paths) -> int:
        """How many slots of packed ``paths`` need work; all of them where the host must not read."""
        return max(1, int(paths.present.sum(-1).max())) if self.tolerance > 0 else paths.gains.shape[-1]

    def _round(self, state: _State, slots: int) -> tuple[_State, Tensor]:
        model, received, best = state.model, state.received, state.best
        fit = fit_gains(model, received, state.proposal.resized(slots))
        fit, unrest = refine(model, received, fit, _STEPS_PER_ROUND, self.learn_phase_noise)
        paths = fit.paths.resized(state.proposal.gains.shape[-1])
        count = fit.paths.present.sum(-1).to(unrest.dtype)
        neighboured = candidates.separations(fit.paths) < _NEIGHBOUR_DISTANCE
        price = count_cost(count, self.threshold, model.parameters_per_path, model.length)
        cost = fit.surprise() + price - _NEIGHBOUR_DISCOUNT * neighboured.any(1).sum(-1)
        improvement = best.cost - cost
        best = choose(improvement > 0, Found(paths, cost), best)
        misses = torch.where(improvement > 1, 0, (state.misses + 1).maximum(state.misses_if_vain))

        candidate = candidates.best_candidate(model, fit.residual, fit.paths)
        adding = self._worth_trying(candidate, fit)
        adding = adding & (misses < _MISSES_TO_STOP_ADDING) & (count < paths.gains.shape[-1])
        spare, weakest = self._spare_evidence(fit, neighboured.any(1) | neighboured.any(2)).min(
            -1, keepdim=True
        )
        dropping = (spare[:, 0] < 0) & (~adding | (misses == 0) & (spare[:, 0] < -self.threshold / 2))
        settled = unrest < self.tolerance
        merged, distance = candidates.with_closest_merged(fit.paths)
        merging = ~adding & ~dropping & settled & (distance < _MERGE_DISTANCE)

        dropped = dropping.unsqueeze(-1) & (torch.arange(slots, device=cost.device) == weakest)
        proposal = choose(merging, merged, replace(fit.paths, present=fit.paths.present & ~dropped))
        proposal = candidates.with_candidate(proposal.resized(paths.gains.shape[-1]), candidate, adding)
        if self.learn_phase_noise and proposal.phase_noise_variance is not None:
            # An estimate that fell to zero while paths were missing would take long to grow back.
            restart = _PHASE_NOISE_RESTART * proposal.noise_variance * adding.unsqueeze(-1)
            proposal = replace(proposal, phase_noise_variance=proposal.phase_noise_variance.maximum(restart))
        idle = ~(adding | dropping | merging) & settled
        done = idle | (misses >= _MISSES_TO_STOP) | (~proposal.present).all(-1)
        # After a drop or a merge that gained nothing, adding would only go round in a circle.
        if_vain = dropping * _MISSES_TO_STOP_ADDING + merging * _MISSES_TO_STOP
        return _State(received, model, proposal.packed(), misses, if_vain, best), done

    def _worth_trying(self, candidate: candidates.Candidate, fit: Fit) -> Tensor:
        paths = fit.paths
        distance = torch.hypot(paths.delays - candidate.delay, paths.dopplers - candidate.doppler)
        near = ((distance < _NEIGHBOUR_DISTANCE) & paths.present).any(-1)
        lookahead = _LOOKAHEAD * (1 + (energy(fit.residual) > _POOR_FIT))
        return candidate.score > self.threshold - lookahead - _NEIGHBOUR_DISCOUNT * near

    def _spare_evidence(self, fit: Fit, neighboured: Tensor) -> Tensor:
        """What each path explains beyond its price [nats]."""
        spare = fit.explained / fit.paths.noise_variance - self.threshold + _NEIGHBOUR_DISCOUNT * neighboured
        return spare.masked_fill(~fit.paths.present, math.inf)
