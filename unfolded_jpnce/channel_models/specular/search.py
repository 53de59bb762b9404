"""A local search over sets of paths: add, drop or merge one, refine all, keep the best evidence."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from unfolded_jpnce._core.batching import choose, iterate
from unfolded_jpnce._core.tracing import check_can_stop
from unfolded_jpnce._jit.dispatch import accelerated, run_kernel
from unfolded_jpnce.channel_models.specular import candidates, moves, refinement
from unfolded_jpnce.channel_models.specular.evidence import (
    NEIGHBOUR_DISCOUNT,
    NEIGHBOUR_DISTANCE,
    count_penalty,
)
from unfolded_jpnce.channel_models.specular.fit import GAIN_VARIANCE, Fit, fit_gains
from unfolded_jpnce.channel_models.specular.kernel_settings import SearchSettings
from unfolded_jpnce.channel_models.specular.model import PathModel, Paths
from unfolded_jpnce.channel_models.specular.moves import Move, next_move
from unfolded_jpnce.channel_models.specular.refinement import refine
from unfolded_jpnce.inference.wiener import PHASE_NOISE_RANGE

# From a quarter-cell grid, Gauss-Newton is close enough after three steps to judge the next move.
_STEPS_PER_ITERATION = 3
# An iteration that gains less evidence than this has stalled [nats].
_LEAST_PROGRESS = 1.0
# Stalled iterations in a row: a few let the search get past paths that mask one another, and two more
# let it drop or merge what it added in vain.
_STALLS_TO_STOP_ADDING, _STALLS_TO_STOP = 4, 6
# A learned σ² that fell to zero while paths were missing would take long to grow back, so each new
# path lifts it to this share of the noise variance.
_PHASE_NOISE_RESTART = 0.02


@dataclass(frozen=True)
class ScoredPaths:
    """A set of paths, and its negative log evidence ``(B,)`` [nats]."""

    paths: Paths
    cost: Tensor


@dataclass(frozen=True)
class _State:
    received: Tensor
    model: PathModel
    proposal: Paths
    stalls: Tensor
    stalls_if_in_vain: Tensor
    best: ScoredPaths


@dataclass(frozen=True)
class PathSearch:
    """The settings of a search.

    Attributes:
        threshold: The penalty of a path [nats].
        tolerance: A fit has settled when a step gains less than this [nats]; 0 runs every iteration.
        favours_neighbours: Whether a path next to another needs less evidence. That lowers a channel's
            error, and raises the false alarms.
    """

    threshold: float
    max_iterations: int
    tolerance: float
    learn_phase_noise: bool
    favours_neighbours: bool = True

    @property
    def discount(self) -> float:
        return NEIGHBOUR_DISCOUNT * self.favours_neighbours

    @accelerated(lambda *given, **named: _search_by_kernel(*given, **named))
    def run(
        self, model: PathModel, received: Tensor, start: Paths, warm: bool = False
    ) -> tuple[ScoredPaths, Tensor, Tensor]:
        """Search ``received (B, A, N)`` from ``start``, which holds no path unless ``warm``.

        Returns the result, the iterations taken and whether each frame finished by itself.
        """
        nothing = replace(
            Paths.none(received, start.gains.shape[-1], 0, model.num_samples),
            phase_noise_variance=start.phase_noise_variance,
        )
        samples = received.shape[1] * model.num_samples
        cost = torch.full_like(start.phase[:, 0], samples * (1 - math.log(model.num_samples)))
        every = torch.ones_like(cost, dtype=torch.bool)
        if not warm:
            start = candidates.with_candidate(start, candidates.best_candidate(model, received), every)
        state = _State(received, model, start, every * 0, every * 0, ScoredPaths(nothing, cost))

        def step(state: _State, index: int) -> tuple[_State, Tensor]:
            slots = self.slots_in_use(state.proposal)
            return self._iteration(state, slots if warm else min(slots, index + 1))

        return iterate(state, step, lambda state: state.best, self.max_iterations, self.tolerance > 0)

    def slots_in_use(self, paths: Paths) -> int:
        """How many slots of packed ``paths`` need work; all of them where the host must not read."""
        if self.tolerance == 0:
            return paths.gains.shape[-1]
        check_can_stop(paths.present)
        return max(1, int(paths.present.sum(-1).max()))

    def _iteration(self, state: _State, slots: int) -> tuple[_State, Tensor]:
        """Refine the proposal, keep it if it is the best so far, and propose the next."""
        model, max_paths = state.model, state.proposal.gains.shape[-1]
        fit = fit_gains(model, state.received, state.proposal.resized(slots))
        fit, last_change = refine(model, state.received, fit, _STEPS_PER_ITERATION, self.learn_phase_noise)
        best, stalls = _judged(state, ScoredPaths(fit.paths.resized(max_paths), self.cost(model, fit)))
        settled = last_change < self.tolerance
        may_add = stalls < _STALLS_TO_STOP_ADDING
        move = next_move(model, fit, self.threshold, self.discount, max_paths, may_add, settled)
        idle = settled & ~(move.added | move.dropped | move.merged)
        done = idle | (stalls >= _STALLS_TO_STOP) | (~move.proposal.present).all(-1)
        # After a drop or a merge that gained nothing, adding would only go round in a circle.
        if_in_vain = move.dropped * _STALLS_TO_STOP_ADDING + move.merged * _STALLS_TO_STOP
        return _State(state.received, model, self._restarted(move), stalls, if_in_vain, best), done

    def penalty(self, model: PathModel, count: Tensor, frames: Tensor) -> Tensor:
        parameters = model.parameters_per_path(frames.shape[1])
        return count_penalty(count, self.threshold, parameters, frames.shape[1] * model.num_samples)

    def cost(self, model: PathModel, fit: Fit) -> Tensor:
        """The negative log evidence ``(B,)`` [nats]."""
        penalty = self.penalty(model, fit.paths.present.sum(-1).to(fit.explained.dtype), fit.signal)
        neighbours = (candidates.separations(fit.paths) < NEIGHBOUR_DISTANCE).any(1).sum(-1)
        return fit.negative_log_likelihood(model) + penalty - self.discount * neighbours

    def _restarted(self, move: Move) -> Paths:
        paths = move.proposal
        if not self.learn_phase_noise or paths.phase_noise_variance is None:
            return paths
        least = _PHASE_NOISE_RESTART * paths.noise_variance * move.added.unsqueeze(-1)
        return replace(paths, phase_noise_variance=paths.phase_noise_variance.maximum(least))


def _judged(state: _State, new: ScoredPaths) -> tuple[ScoredPaths, Tensor]:
    """The better of ``new`` and the best so far, and the stalled iterations in a row."""
    progress = state.best.cost - new.cost
    stalls = torch.where(progress > _LEAST_PROGRESS, 0, (state.stalls + 1).maximum(state.stalls_if_in_vain))
    return choose(progress > 0, new, state.best), stalls


def _search_by_kernel(
    search: PathSearch, model: PathModel, received: Tensor, start: Paths, warm: bool = False
) -> tuple[ScoredPaths, Tensor, Tensor] | None:
    """Frames part ways at every step, so on a CPU one at a time is several times as fast as a batch."""
    if not candidates.suits_kernels(model):
        return None
    noise, variance = start.noise_variance, start.phase_noise_variance
    variances = torch.cat((noise, torch.zeros_like(noise) if variance is None else variance), -1)
    members = {
        name: getattr(start, name).clone(memory_format=torch.contiguous_format)
        for name in ("gains", "delays", "dopplers", "present", "phase")
    }
    counts, outcomes = torch.arange(start.gains.shape[-1] + 1).to(noise), noise.new_empty(len(received), 3)
    settings = candidates.kernel_settings(model), _rules(search), warm
    given = model.copies, *candidates.search_axes(model), search.penalty(model, counts, received), received
    run_kernel(
        __name__, "search_paths", len(received), *settings, *given, *members.values(), variances, outcomes
    )
    noise, variance = variances[:, :1], None if variance is None else variances[:, 1:]
    found = Paths(**members, noise_variance=noise, phase_noise_variance=variance)
    return ScoredPaths(found, outcomes[:, 0]), outcomes[:, 1].long(), outcomes[:, 2] > 0


def _rules(search: PathSearch) -> SearchSettings:
    rules = {
        "threshold": search.threshold,
        "max_iterations": search.max_iterations,
        "tolerance": search.tolerance,
        "learn_phase_noise": search.learn_phase_noise,
        "least_phase_noise": PHASE_NOISE_RANGE[0],
        "most_phase_noise": PHASE_NOISE_RANGE[1],
        "gain_variance": GAIN_VARIANCE,
        "first_damping": refinement.FIRST_DAMPING,
        "damping_rise": refinement.DAMPING_RISE,
        "damping_fall": refinement.DAMPING_FALL,
        "fewest_free_samples": refinement.FEWEST_FREE_SAMPLES,
        "steps_per_iteration": _STEPS_PER_ITERATION,
        "least_progress": _LEAST_PROGRESS,
        "stalls_to_stop_adding": _STALLS_TO_STOP_ADDING,
        "stalls_to_stop": _STALLS_TO_STOP,
        "phase_noise_restart": _PHASE_NOISE_RESTART,
        "neighbour_distance": NEIGHBOUR_DISTANCE,
        "neighbour_discount": search.discount,
        "lookahead": moves.LOOKAHEAD,
        "poor_fit": moves.POOR_FIT,
        "merge_distance": moves.MERGE_DISTANCE,
    }
    # All of one type, so that the kernel is compiled once.
    return SearchSettings(**{name: float(value) for name, value in rules.items()})
