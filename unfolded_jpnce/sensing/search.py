"""The path search on a burst: from the best of its starts, with a second look at the weakest targets."""

from dataclasses import dataclass, replace

import torch
from scipy.special import gammainccinv
from torch import Tensor

from unfolded_jpnce._core.batching import choose, put, select
from unfolded_jpnce._core.numerics import energy
from unfolded_jpnce.channel_models.specular.fit import Fit, fit_gains
from unfolded_jpnce.channel_models.specular.model import Paths
from unfolded_jpnce.channel_models.specular.moves import without_weakest
from unfolded_jpnce.channel_models.specular.refinement import refine
from unfolded_jpnce.channel_models.specular.search import PathSearch, ScoredPaths
from unfolded_jpnce.estimators.diagnosis import FLAG_FALSE_ALARM
from unfolded_jpnce.sensing.acquisition import starts, wanders, with_tracked_phase
from unfolded_jpnce.sensing.burst import BurstModel

# The strongest few targets show which start is the best.
_TRIAL_ITERATIONS = 4
# Enough for σ² to settle.
_SETTLING_STEPS = 6
# What explains this many thresholds is beyond doubt.
_CERTAIN = 3


@dataclass(frozen=True)
class _Outcome:
    best: ScoredPaths
    done: Tensor


def find_targets(
    search: PathSearch, model: BurstModel, burst: Tensor, nothing: Paths
) -> tuple[BurstModel, Fit, Tensor]:
    """Also the model without any clutter that is not there, and whether each search ended by itself."""
    unbeaten = ScoredPaths(nothing, torch.full_like(nothing.phase[:, 0], torch.inf))
    outcome = _Outcome(unbeaten, nothing.present[:, 0])
    trial = replace(search, max_iterations=_TRIAL_ITERATIONS)
    for start, wanted in starts(model, burst, nothing):
        outcome = _searched(trial, model, burst, start, wanted, outcome)
    start, wanted = outcome.best.paths, ~outcome.done
    outcome = choose(wanted, _Outcome(unbeaten, wanted), outcome)
    outcome = _searched(search, model, burst, start, wanted, outcome)
    if model.has_common_phase(paths := outcome.best.paths):
        signal = fit_gains(model, burst, paths.resized(search.slots_in_use(paths))).signal
        start = with_tracked_phase(paths, signal, burst, search.learn_phase_noise)
        has_slipped = wanders(start.phase - paths.phase) & start.phase.any(-1)
        outcome = _searched(search, model, burst, start, has_slipped, outcome)
    paths = outcome.best.paths.resized(search.slots_in_use(outcome.best.paths))
    fit = _verified(search, model, burst, _settled(search, model, burst, paths))
    if model.static_clutter:
        model, fit = _without_false_clutter(search, model, burst, fit)
    return model, fit, outcome.done


def _without_false_clutter(
    search: PathSearch, model: BurstModel, burst: Tensor, fit: Fit
) -> tuple[BurstModel, Fit]:
    """Noise that was fitted as clutter would seem to tell the phase's slope from the Dopplers."""
    most, noise = float(gammainccinv(model.copies.shape[1], FLAG_FALSE_ALARM)), fit.paths.noise_variance
    has_clutter = (energy(fit.signal - fit.paths.gains @ fit.atoms) > _CERTAIN * most * noise)[:, 0]
    if has_clutter.all():
        return model, fit
    bare = replace(model, has_clutter=has_clutter)
    without = _settled(search, bare, burst, fit.paths)
    has_clutter = has_clutter | (search.cost(bare, without) > search.cost(model, fit) + most)
    without = replace(without, paths=replace(without.paths, noise_variance=noise))
    return replace(model, has_clutter=has_clutter), choose(has_clutter, fit, without)


def _searched(
    search: PathSearch, model: BurstModel, burst: Tensor, start: Paths, wanted: Tensor, outcome: _Outcome
) -> _Outcome:
    """The better of ``outcome`` and a search from ``start``."""
    if not len(rows := wanted.nonzero()[:, 0]):
        return outcome
    best, _, done = search.run(select(model, rows), burst[rows], select(start, rows), warm=True)
    old = select(outcome, rows)
    return put(outcome, rows, choose(best.cost < old.best.cost, _Outcome(best, done), old))


def _settled(search: PathSearch, model: BurstModel, burst: Tensor, paths: Paths) -> Fit:
    return refine(model, burst, fit_gains(model, burst, paths), _SETTLING_STEPS, search.learn_phase_noise)[0]


def _verified(search: PathSearch, model: BurstModel, burst: Tensor, fit: Fit) -> Fit:
    """The search may credit a new target with what σ² gained by settling meanwhile."""
    is_open = torch.ones_like(fit.paths.present[:, 0])
    while True:
        fewer, worth = without_weakest(fit, 0)
        if not len(rows := (is_open & (worth < _CERTAIN * search.threshold)).nonzero()[:, 0]):
            return fit
        own, old = select(model, rows), select(fit, rows)
        new = _settled(search, own, burst[rows], select(fewer, rows))
        is_better = search.cost(own, new) < search.cost(own, old)
        fit, is_open = put(fit, rows, choose(is_better, new, old)), is_open.index_put((rows,), is_better)
