"""One iteration of expectation propagation, and the rule that ends a trial."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Generic, Protocol

import torch
from torch import Tensor

from unfolded_jpnce._core.batching import choose, in_chunks, iterate, on_accelerator, select
from unfolded_jpnce._core.numerics import phasor
from unfolded_jpnce._core.scaling import noise_floor
from unfolded_jpnce.inference.wiener import PHASE_NOISE_RANGE, learned_phase_noise
from unfolded_jpnce.link.qam import axis_alphabet
from unfolded_jpnce.receiver.beliefs import Gaussian, level_spacing, on_constellation, prior_sites
from unfolded_jpnce.receiver.layout import Layout
from unfolded_jpnce.receiver.propagation import annealing
from unfolded_jpnce.receiver.propagation.dense_solver import (
    DenseSolver,
    negative_log_evidence,
    with_known_symbols,
)
from unfolded_jpnce.receiver.propagation.gaussian_model import GaussianModel, LinearChannel, Solution, Solver
from unfolded_jpnce.receiver.propagation.learned_schedule import LearnedSchedule, Situation, TrialKind
from unfolded_jpnce.receiver.propagation.schedule import IterationValues, PriorPace, Schedule, Start
from unfolded_jpnce.receiver.propagation.state import Channel, LinkState, State
from unfolded_jpnce.receiver.propagation.tree_search import likeliest_symbols

# Of the data's power. Unknown symbols over less noise than this are more than float32 can factor.
_LEAST_NOISE = 1e-5
# This much more noise lets a factorisation through that broke down.
_NOISE_RISE = 4.0
# In squared spacings: sure enough to hold a search's symbols together while the channel follows them.
_SEARCHED_VARIANCE = 0.0125

Update = Callable[[Solution, PriorPace], Channel]


class ChannelPrior(Protocol[Channel]):
    @property
    def learning_share(self) -> float | None:
        """The share of its usual steps that the prior takes, if it has any to take."""

    def linearised(self, channel: Channel, copies: Tensor) -> tuple[LinearChannel, Update[Channel]]:
        """Given the sent signal at every lag ``(B, L, N)``. Also returns the way to the next channel."""


@dataclass(frozen=True)
class _Refit(Generic[Channel]):
    link: LinkState[Channel]
    cost: Tensor


@dataclass(frozen=True)
class Propagation(Generic[Channel]):
    """Expectation propagation under one channel prior.

    Attributes:
        stop_early: Whether frames leave as they settle, which reads the host.
        chunk_size: The frames that an iteration works at a time.
        learned: Corrects the values of every iteration.
    """

    layout: Layout
    prior: ChannelPrior[Channel]
    solver: Solver
    learn_phase_noise: bool
    stop_early: bool
    chunk_size: int
    learned: LearnedSchedule | None = None

    def for_trial(self, prior: ChannelPrior[Channel], start: Start) -> "Propagation[Channel]":
        return replace(self, prior=prior, learned=self.learned if start.is_learnable else None)

    def first_state(
        self, received: Tensor, link: LinkState[Channel], prior_llr: Tensor | None = None
    ) -> State[Channel]:
        unknown = Gaussian.unknown(len(received), self.layout.num_symbols, received)
        sites = unknown if prior_llr is None else self.first_sites(prior_llr)
        ones = torch.ones_like(link.phase[:, :1])
        return State(received, link, sites.mean, sites, unknown, ones[:, 0], ones, prior_llr)

    def first_sites(self, llr: Tensor) -> Gaussian:
        sites = prior_sites(llr, self.layout.frame.qam_order)
        if not self.solver.shares_variance:
            return sites
        return replace(sites, variance=sites.variance.mean(-1, keepdim=True).expand_as(sites.mean))

    def run(self, state: State[Channel], schedule: Schedule) -> tuple[State[Channel], Tensor]:
        """The state when the symbols have settled, and the iterations that took; infinite if they did not."""

        def step(state: State[Channel], index: int) -> tuple[State[Channel], Tensor]:
            stepped = self._in_chunks(partial(self._iteration, schedule, index), state)
            return stepped, annealing.has_converged(state, stepped)

        state = self._begun(state, schedule)
        state, taken, done = iterate(state, step, lambda state: state, schedule.rounds, self.stop_early)
        settled = done & (state.mean_variance < annealing.SETTLED_VARIANCE)
        return state, taken.to(state.symbols.dtype).masked_fill(~settled, math.inf)

    def each_iteration(self, state: State[Channel], schedule: Schedule) -> Iterator[State[Channel]]:
        """The state after every iteration, settled or not."""
        state = self._begun(state, schedule)
        for index in range(schedule.rounds):
            state = self._in_chunks(partial(self._iteration, schedule, index), state)
            yield state

    def _iteration(self, schedule: Schedule, index: int, state: State[Channel]) -> State[Channel]:
        """Solve the Gaussian model, match the symbols' moments, and step the link."""
        (model, updated), order = self.model(state), self.layout.frame.qam_order
        solution = self.solver(model)
        values, cavity, learned = schedule.values(state.variance_floor), solution.cavity, None
        if self.learned is not None:
            now = Situation.of(index, self.layout, state, model.channel.taps, solution)
            values, cavity = learned, _ = self.learned(self._kind(schedule), now)

        posterior = on_constellation(cavity, order, state.prior_llr)
        symbols, variance = posterior.mean, annealing.mean_variance(posterior, order)
        settled, matched = variance < annealing.SETTLED_VARIANCE, (cavity, posterior)
        if learned is not None:
            symbols, matched = learned.widened(state, cavity, posterior, settled, order)
        if self.solver.shares_variance:
            matched = annealing.with_one_variance(*matched)
        sites = annealing.annealed_sites(state.sites, *matched, values, settled)
        floor = annealing.lowered_floor(state.variance_floor, variance, schedule)

        link = self._next_link(state.link, updated, solution, values, _LEAST_NOISE * self.layout.data_power)
        stepped = State(state.received, link, symbols, sites, cavity, variance, floor, state.prior_llr)
        sound = (variance + link.noise_variance[:, 0]).isfinite() & ~solution.failed
        if self.stop_early and not on_accelerator(sound) and sound.all():
            return stepped
        noisier = replace(state.link, noise_variance=_NOISE_RISE * state.link.noise_variance)
        return choose(sound, stepped, replace(state, link=noisier))

    def model(self, state: State[Channel]) -> tuple[GaussianModel, Update[Channel]]:
        link, sent = state.link, self.layout.signal(state.symbols)
        linear, updated = self.prior.linearised(link.channel, self.layout.copies(sent))
        derotated = state.received * phasor(-link.phase).unsqueeze(1)
        variances = link.noise_variance, link.phase_noise_variance
        return GaussianModel(derotated, linear, state.symbols, state.sites, link.phase, *variances), updated

    def searched(self, state: State[Channel], width: int) -> State[Channel]:
        """With the symbols set to the best that a tree search finds. The solver must be the dense one."""
        solver, order = self.solver, self.layout.frame.qam_order
        assert isinstance(solver, DenseSolver)

        def work(part: State[Channel]) -> State[Channel]:
            mean, covariance, failed = solver.symbol_posterior(self.model(part)[0])
            levels = axis_alphabet(order, part.symbols)[0]
            found = likeliest_symbols(mean, covariance, part.sites, levels, width)
            sites = Gaussian(found, torch.full_like(found, _SEARCHED_VARIANCE * level_spacing(order) ** 2))
            return choose(failed, part, replace(part, symbols=found, sites=sites))

        return self._in_chunks(work, state)

    def refitted(
        self, received: Tensor, link: LinkState[Channel], symbols: Tensor | None, steps: int
    ) -> tuple[LinkState[Channel], Tensor]:
        """The link if ``symbols`` are known, and the negative log evidence ``(B,)``.

        With no symbols it is fitted to the pilots, and keeps its variances.
        """
        rate = float(symbols is not None)
        values = IterationValues(noise_rate=rate, phase_noise_rate=rate)

        def work(rows: slice) -> _Refit[Channel]:
            state = self.first_state(received[rows], select(link, rows))
            state = state if symbols is None else replace(state, symbols=symbols[rows])
            for _ in range(steps):
                model, updated = self.model(state)
                solution, found = with_known_symbols(model)
                cost = negative_log_evidence(model, found)
                stepped = self._next_link(state.link, updated, solution, values)
                state = replace(state, link=choose(cost.isfinite(), stepped, state.link))
            return _Refit(state.link, cost)

        refit = in_chunks(work, len(received), self.chunk_size)
        return refit.link, refit.cost

    def _begun(self, state: State[Channel], schedule: Schedule) -> State[Channel]:
        link, floor = state.link, torch.full_like(state.variance_floor, schedule.softness)
        if self.learned is not None:
            noise = self.learned.first_noise(self._kind(schedule), link.noise_variance)
            link = replace(link, noise_variance=noise)
        return replace(state, link=link, variance_floor=floor)

    def _kind(self, schedule: Schedule) -> TrialKind:
        frame, learning = self.layout.frame, self.prior.learning_share
        return TrialKind(schedule, frame.qam_order, frame.pilot_share, self.solver.shares_variance, learning)

    def _next_link(
        self,
        link: LinkState[Channel],
        updated: Update[Channel],
        solution: Solution,
        values: IterationValues,
        least_noise: float = 0,
    ) -> LinkState[Channel]:
        """MacKay's steps move the noise level and σ² towards their terms' energy over their freedom."""
        noise, variance = link.noise_variance, link.phase_noise_variance
        noise = noise * (values.noise_bias * solution.noise_variance / noise) ** values.noise_rate
        if self.learn_phase_noise and variance is not None:
            shown = values.phase_noise_bias * learned_phase_noise(solution.phase, solution.phase_freedom)
            variance = (variance * (shown / variance) ** values.phase_noise_rate).clamp(*PHASE_NOISE_RANGE)
        noise = noise.clamp_min(max(least_noise, noise_floor(link.phase)))
        return LinkState(updated(solution, values.prior), solution.phase, noise, variance)

    def _in_chunks(
        self, work: Callable[[State[Channel]], State[Channel]], state: State[Channel]
    ) -> State[Channel]:
        if len(state.received) <= self.chunk_size:
            return work(state)
        return in_chunks(lambda rows: work(select(state, rows)), len(state.received), self.chunk_size)
