"""Expectation propagation with the symbols, the channel and the phase in one Gaussian model."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Generic, Protocol, TypeVar

import torch
from torch import Tensor

from unfolded_jpnce._core.batching import choose, in_chunks, iterate, select
from unfolded_jpnce._core.numerics import energy, phasor
from unfolded_jpnce._core.scaling import noise_floor
from unfolded_jpnce._core.wiener import learned_phase_noise
from unfolded_jpnce.link.qam import axis_alphabet
from unfolded_jpnce.receiver.beliefs import Gaussian, level_spacing, next_sites, on_constellation
from unfolded_jpnce.receiver.dense_solver import DenseSolver, with_known_symbols
from unfolded_jpnce.receiver.gaussian_model import GaussianModel, LinearChannel, Solution, Solver
from unfolded_jpnce.receiver.layout import Layout
from unfolded_jpnce.receiver.tree_search import likeliest_symbols

Channel = TypeVar("Channel")

# Of the data's power. Unknown symbols over less noise than this are more than float32 can factor.
_LEAST_NOISE = 1e-5
# Symbols have settled when about this share of them is expected to be wrong.
_SETTLED_DOUBT = 1e-3
# Below this doubt the channel is found, and a run sheds its softness this many times as fast.
_LOCKED_DOUBT, _LOCKED_PACE = 0.04, 4.0
# In squared spacings: sure enough to hold a search's symbols together while the channel follows them.
_SEARCHED_VARIANCE = 0.0125
# The share of a full step that a learned σ² takes while symbols are unknown.
_PHASE_NOISE_RATE = 0.5


@dataclass(frozen=True)
class Schedule:
    """How fast a run commits itself.

    Attributes:
        rounds: The most rounds.
        damping: The share of each step that the sites take.
        softness: The least ratio of a belief's variance to its cavity's in the first round.
        soft_rounds: The rounds over which that falls to 0, unless the symbols lock sooner.
        noise_rate: The share of a full step that the noise level takes.
        noise_bias: The noise level is drawn to this multiple of its estimate.
    """

    rounds: int
    damping: float
    softness: float
    soft_rounds: int
    noise_rate: float = 0.5
    noise_bias: float = 1.0

    def within(self, rounds: int) -> "Schedule":
        """The same course, hurried if it is longer than ``rounds``."""
        share = min(1, rounds / self.rounds)
        return replace(self, rounds=min(rounds, self.rounds), soft_rounds=math.ceil(share * self.soft_rounds))


@dataclass(frozen=True)
class LinkState(Generic[Channel]):
    """What is believed of each frame's link: its channel, phase ``(B, N)``, and two variances ``(B, 1)``."""

    channel: Channel
    phase: Tensor
    noise_variance: Tensor
    phase_noise_variance: Tensor | None


@dataclass(frozen=True)
class State(Generic[Channel]):
    """A run between two rounds.

    Attributes:
        received: The unit-norm frames ``(B, N)``.
        symbols: Where the model is linearised ``(B, 2S)``.
        sites: The Gaussian stand-ins for the constellation.
        cavity: What the frame says of each symbol.
        doubt: The symbols' mean variance over the squared spacing, near their error rate ``(B,)``.
        softness: What is left of the schedule's ``(B, 1)``.
    """

    received: Tensor
    link: LinkState[Channel]
    symbols: Tensor
    sites: Gaussian
    cavity: Gaussian
    doubt: Tensor
    softness: Tensor


class ChannelPrior(Protocol[Channel]):
    def linearised(
        self, channel: Channel, copies: Tensor
    ) -> tuple[LinearChannel, Callable[[Solution], Channel]]:
        """Given the sent signal at every lag ``(B, L, N)``. Also returns the way to the next channel."""


@dataclass(frozen=True)
class Propagation(Generic[Channel]):
    """The rounds of one channel model.

    Attributes:
        stop_early: Whether frames leave as they settle, which reads the host.
        chunk_size: The frames that a round works at a time.
    """

    layout: Layout
    prior: ChannelPrior[Channel]
    solver: Solver
    learn_phase_noise: bool
    stop_early: bool
    chunk_size: int

    def start(self, received: Tensor, link: LinkState[Channel]) -> State[Channel]:
        unknown = Gaussian.unknown(len(received), self.layout.num_symbols, received)
        ones = torch.ones_like(link.phase[:, :1])
        return State(received, link, unknown.mean, unknown, unknown, ones[:, 0], ones)

    def run(self, state: State[Channel], schedule: Schedule) -> tuple[State[Channel], Tensor]:
        """The state when the symbols have settled, and the rounds that took; infinite if they did not."""

        def step(state: State[Channel], _: int) -> tuple[State[Channel], Tensor]:
            stepped = self._in_chunks(lambda part: self._round(part, schedule), state)
            # One round with firm symbols confirms them, and takes the others' doubt out of each cavity.
            return stepped, state.doubt.maximum(stepped.doubt) < _SETTLED_DOUBT

        state = replace(state, softness=torch.full_like(state.softness, schedule.softness))
        state, rounds, settled = iterate(state, step, lambda state: state, schedule.rounds, self.stop_early)
        return state, rounds.to(state.doubt.dtype).masked_fill(~settled, math.inf)

    def searched(self, state: State[Channel], width: int) -> State[Channel]:
        """With the symbols set to the best that a tree search finds. The solver must be the dense one."""
        solver, order = self.solver, self.layout.frame.qam_order
        assert isinstance(solver, DenseSolver)

        def work(part: State[Channel]) -> State[Channel]:
            solution = solver(self.model(part)[0])
            root, levels = solution.symbol_root, axis_alphabet(order, part.symbols)[0]
            found = likeliest_symbols(solution.symbol_mean, root @ root.mT, part.sites, levels, width)
            sites = Gaussian(found, torch.full_like(found, _SEARCHED_VARIANCE * level_spacing(order) ** 2))
            return choose(solution.cost.isfinite(), replace(part, symbols=found, sites=sites), part)

        return self._in_chunks(work, state)

    def refitted(
        self, state: State[Channel], steps: int, learn: bool = True
    ) -> tuple[LinkState[Channel], Tensor]:
        """The link if the state's symbols are taken as known, and the negative log evidence ``(B,)``."""

        # The states carry the cost in the place of their doubt.
        def work(part: State[Channel]) -> State[Channel]:
            model, updated = self.model(part)
            solution = with_known_symbols(model)
            link = self._learned(part.link, updated(solution), solution, float(learn), float(learn))
            link = choose(solution.cost.isfinite(), link, part.link)
            return replace(part, link=link, doubt=solution.cost.nan_to_num(math.inf, math.inf))

        for _ in range(steps):
            state = self._in_chunks(work, state)
        return state.link, state.doubt

    def model(self, state: State[Channel]) -> tuple[GaussianModel, Callable[[Solution], Channel]]:
        link = state.link
        linear, updated = self.prior.linearised(
            link.channel, self.layout.copies(self.layout.signal(state.symbols))
        )
        derotated = state.received * phasor(-link.phase)
        variances = link.noise_variance, link.phase_noise_variance
        return GaussianModel(derotated, linear, state.symbols, state.sites, link.phase, *variances), updated

    def _round(self, state: State[Channel], schedule: Schedule) -> State[Channel]:
        order, (model, updated) = self.layout.frame.qam_order, self.model(state)
        solution = self.solver(model)
        belief = on_constellation(solution.cavity, order)
        variance = belief.variance.mean(-1, keepdim=True)
        if self.solver.shares_variance:
            belief = replace(belief, variance=variance)
        doubt = 2 * variance[:, 0] / level_spacing(order) ** 2
        settled = doubt < _SETTLED_DOUBT
        sites = choose(
            settled,
            next_sites(state.sites, solution.cavity, belief, damping=1),
            next_sites(state.sites, solution.cavity, belief, schedule.damping, state.softness),
        )
        link = self._learned(
            state.link,
            updated(solution),
            solution,
            schedule.noise_rate,
            _PHASE_NOISE_RATE,
            schedule.noise_bias,
        )
        link = replace(
            link, noise_variance=link.noise_variance.clamp_min(_LEAST_NOISE * self.layout.data_power)
        )
        pace = torch.ones_like(doubt).masked_fill(doubt < _LOCKED_DOUBT, _LOCKED_PACE).unsqueeze(-1)
        softness = state.softness - pace * schedule.softness / schedule.soft_rounds
        stepped = State(state.received, link, belief.mean, sites, solution.cavity, doubt, softness)
        # More noise mends a factorisation that broke down.
        noisier = replace(state.link, noise_variance=4 * state.link.noise_variance)
        return choose((solution.cost + doubt).isfinite(), stepped, replace(state, link=noisier))

    def _learned(
        self,
        link: LinkState[Channel],
        channel: Channel,
        solution: Solution,
        noise_rate: float,
        phase_noise_rate: float,
        noise_bias: float = 1.0,
    ) -> LinkState[Channel]:
        """MacKay's steps: each variance moves towards its term's energy over the freedom that it took."""
        noise, variance = link.noise_variance, link.phase_noise_variance
        found = 2 * energy(solution.residual).unsqueeze(-1) / solution.noise_freedom.clamp_min(1)
        noise = (noise * (noise_bias * found / noise) ** noise_rate).clamp_min(noise_floor(link.phase))
        if self.learn_phase_noise and variance is not None:
            found = learned_phase_noise(solution.phase, solution.phase_freedom)
            variance = variance * (found / variance) ** phase_noise_rate
        return LinkState(channel, solution.phase, noise, variance)

    def _in_chunks(
        self, work: Callable[[State[Channel]], State[Channel]], state: State[Channel]
    ) -> State[Channel]:
        return in_chunks(lambda rows: work(select(state, rows)), len(state.received), self.chunk_size)
