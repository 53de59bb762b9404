"""One trial of each channel model: from its initialisation, through the iterations, to a hypothesis."""

import math
from dataclasses import dataclass, replace
from typing import cast

import torch
from torch import Tensor

from unfolded_jpnce._core.batching import in_chunks, select
from unfolded_jpnce.channel_models.specular import candidates
from unfolded_jpnce.channel_models.specular.model import Paths
from unfolded_jpnce.estimators.fast import FastJPNCE
from unfolded_jpnce.link.qam import bits_per_symbol, num_axes
from unfolded_jpnce.receiver.beliefs import bit_llrs, mean_levels, nearest_levels
from unfolded_jpnce.receiver.joint.from_unfolded import Unfolded
from unfolded_jpnce.receiver.joint.hypotheses import Hypothesis
from unfolded_jpnce.receiver.joint.patches import corrected
from unfolded_jpnce.receiver.propagation.diffuse import Diffuse, DiffuseChannel
from unfolded_jpnce.receiver.propagation.guided import Guided, GuidedChannel
from unfolded_jpnce.receiver.propagation.loop import Propagation
from unfolded_jpnce.receiver.propagation.schedule import FromUnfolded, Start
from unfolded_jpnce.receiver.propagation.specular import SpecularChannel, as_link, as_paths
from unfolded_jpnce.receiver.propagation.state import Channel, LinkState, State
from unfolded_jpnce.receiver.result import rescaled

# For 4-QAM; each further bit of an axis takes one more. Symbols with their own variances lock more easily.
_TRUSTED_ITERATIONS = {"own": 7, "shared": 10}
# A wider search finds the symbols of few more frames, at a cost that grows with it.
_SEARCH_WIDTH = 256
# The first step learns the noise level beside the known symbols, and the second gives the evidence.
_EVIDENCE_STEPS = 2
# A path that the search finds within this many cells of a known one is that path, refined.
_SAME_PATH = 0.3
# Two paths within this many cells can fade together, and then mimic a wrong symbol.
_CROWDED = 0.5
# A learned σ² starts from this drift over one frame [rad²]. A larger one would rival the Dopplers.
_FIRST_DRIFT = 0.03
# What the few steps of learning its prior add to a diffuse channel's evidence [nats].
_DIFFUSE_PENALTY = 8.0
# A learned schedule ends less sure than the fixed one, to which the weighing of trials and the
# calibration are fitted. This factor on their LLRs gives the least cross-entropy.
_LEARNED_SURENESS = 1.4
# The unfolded receiver's LLRs count this much in the first sites, so that its errors can be undone.
_UNFOLDED_WEIGHT = 0.25
# A diffuse channel is fitted to those symbols in this many steps, from this share of the data as noise.
_UNFOLDED_STEPS, _UNFOLDED_NOISE = 3, 0.1


@dataclass(frozen=True)
class SpecularTrials:
    loop: Propagation[Paths]
    prior: SpecularChannel
    estimator: FastJPNCE
    unfolded: Unfolded | None

    def begin(
        self, received: Tensor, start: Start, best: LinkState[Paths] | None, prior_llr: Tensor | None
    ) -> tuple[Propagation[Paths], State[Paths]]:
        """The loop of this trial, and the state before its first iteration."""
        none, llr = self.estimator.no_paths(received), _first_llr(self.unfolded, start, received, prior_llr)
        if llr is not None:
            link = as_link(self.searched(received, llr, none, warm=False))
        elif start.resume and best is not None:
            noise = best.noise_variance.clamp_min(start.noise_share * self.loop.layout.data_power)
            link = replace(best, noise_variance=noise)
        else:
            link = self.prior.from_pilots(received, none, start)
        prior = replace(self.prior, threshold=self.prior.search.threshold - start.relief)
        return self.loop.for_trial(prior, start), _first_state(self.loop, received, link, llr, prior_llr)

    def run(
        self, received: Tensor, start: Start, best: LinkState[Paths], prior_llr: Tensor | None
    ) -> tuple[Hypothesis, LinkState[Paths], Tensor]:
        """The bits, the link, and whether its paths are apart and were all known to the iterations."""
        state, taken = _propagated(*self.begin(received, start, best, prior_llr), start)
        llr = _last_llr(self.loop, state)
        link, cost = self.given_bits(received, llr, as_paths(state.link))
        known = (candidates.distances(link.channel, state.link.channel) < _SAME_PATH).any(-1)
        crowded = (candidates.distances(link.channel, link.channel) < _CROWDED).sum(-1) > 1
        clear = (known & ~crowded | ~link.channel.present).all(-1)
        return Hypothesis.of(llr, cost, state.cavity.mean, taken, prior_llr), link, clear

    def searched(self, received: Tensor, llr: Tensor, paths: Paths, warm: bool) -> Paths:
        """The estimator's own search, with the data as known as ``llr`` makes them."""
        layout, search = self.loop.layout, self.prior.search
        signal = layout.signal(mean_levels(llr, layout.frame.qam_order).mean)
        if not warm:
            search = replace(search, max_iterations=min(search.max_iterations, paths.gains.shape[-1] + 1))

        def work(rows: slice) -> Paths:
            model = self.estimator.model(signal[rows])
            return search.run(model, received[rows], select(paths, rows), warm)[0].paths

        return in_chunks(work, len(received), self.estimator.frames_per_chunk(received))

    def given_bits(self, received: Tensor, llr: Tensor, paths: Paths) -> tuple[LinkState[Paths], Tensor]:
        """The link that these bits show, searching from ``paths``, and the cost of the frame with them."""
        link = as_link(self.searched(received, llr, paths, warm=True))
        _, cost = _with_decisions(self.loop, received, link, llr, _EVIDENCE_STEPS)
        return link, cost + self.prior.penalty(link.channel)


@dataclass(frozen=True)
class DiffuseTrials:
    """The loop has the ``coarse`` modes, which suffice to detect; with known symbols the ``fine`` serve."""

    loop: Propagation[Diffuse]
    coarse: DiffuseChannel
    fine: DiffuseChannel
    phase_noise_variance: float | None
    unfolded: Unfolded | None

    @property
    def with_known_symbols(self) -> Propagation[Diffuse]:
        return replace(self.loop, prior=self.fine)

    def unknown(self, received: Tensor, start: Start) -> LinkState[Diffuse]:
        """Before anything is received. All of the data count as noise."""
        layout, variance = self.loop.layout, self.phase_noise_variance
        phase = torch.zeros_like(received.real[:, 0])
        variance = _FIRST_DRIFT / layout.frame.num_subcarriers if variance is None else variance
        channel, column = self.fine.unknown(received, start.profile_fall), torch.ones_like(phase[:, :1])
        return LinkState(channel, phase, layout.data_power * column, variance * column if variance else None)

    def begin(
        self, received: Tensor, start: Start, best: LinkState[Diffuse] | None, prior_llr: Tensor | None
    ) -> tuple[Propagation[Diffuse], State[Diffuse]]:
        """The loop of this trial, and the state before its first iteration."""
        link, llr = self.unknown(received, start), _first_llr(self.unfolded, start, received, prior_llr)
        link = replace(link, channel=self.coarse.adopted(link.channel))
        if start.resume and best is not None:
            link = replace(link, channel=replace(link.channel, prior=best.channel.prior))
        if llr is None:
            link, _ = self.loop.refitted(received, link, None, 1)
            link = replace(link, noise_variance=start.noise_share * link.noise_variance)
        else:
            link = replace(link, noise_variance=_UNFOLDED_NOISE * link.noise_variance)
            symbols = mean_levels(llr, self.loop.layout.frame.qam_order).mean
            link, _ = self.loop.refitted(received, link, symbols, _UNFOLDED_STEPS)
        slowed = self.loop.for_trial(replace(self.coarse, learning_share=start.learning), start)
        return slowed, _first_state(self.loop, received, link, llr, prior_llr)

    def run(
        self, received: Tensor, start: Start, best: LinkState[Diffuse] | None, prior_llr: Tensor | None
    ) -> tuple[Hypothesis, LinkState[Diffuse]]:
        state, taken = _propagated(*self.begin(received, start, best, prior_llr), start)
        llr = _last_llr(self.loop, state)
        link, cost = self.given_bits(received, llr, state.link)
        return Hypothesis.of(llr, cost, state.cavity.mean, taken, prior_llr), link

    def guided(
        self, received: Tensor, start: Start, link: LinkState[Guided]
    ) -> tuple[Hypothesis, LinkState[Guided]]:
        """A trial from the guides and the variances in ``link``."""
        prior = GuidedChannel(replace(self.coarse, learning_share=start.learning))
        # The learned schedule has never seen a guide.
        loop = replace(cast(Propagation[Guided], self.loop), prior=prior, learned=None)
        with_data = replace(link, noise_variance=link.noise_variance + loop.layout.data_power)
        fitted = replace(loop.refitted(received, with_data, None, 1)[0], noise_variance=link.noise_variance)
        state, taken = _propagated(loop, loop.first_state(received, fitted), start)
        llr = _last_llr(loop, state)
        link, cost = _with_decisions(loop, received, state.link, llr, _EVIDENCE_STEPS)
        return Hypothesis.of(llr, cost + _DIFFUSE_PENALTY, state.cavity.mean, taken), link

    def given_bits(
        self, received: Tensor, llr: Tensor, link: LinkState[Diffuse], steps: int = _EVIDENCE_STEPS
    ) -> tuple[LinkState[Diffuse], Tensor]:
        """The link that these bits show, starting from ``link``, and the cost of the frame with them."""
        link = replace(link, channel=self.fine.adopted(link.channel))
        link, cost = _with_decisions(self.with_known_symbols, received, link, llr, steps)
        return link, cost + _DIFFUSE_PENALTY


def trusted_iterations(loop: Propagation[Channel]) -> int:
    """Symbols that settle within this many iterations are right; later ones may fit a wrong channel."""
    usual = _TRUSTED_ITERATIONS["shared" if loop.solver.shares_variance else "own"]
    order = loop.layout.frame.qam_order
    fixed = usual + bits_per_symbol(order) // num_axes(order) - 1
    # A learned schedule settles twice as fast, on wrong symbols too.
    return fixed if loop.learned is None else math.ceil(fixed / 2)


def _first_llr(
    unfolded: Unfolded | None, start: Start, received: Tensor, prior_llr: Tensor | None
) -> Tensor | None:
    return unfolded.llr(received, prior_llr) if unfolded and isinstance(start, FromUnfolded) else None


def _first_state(
    loop: Propagation[Channel],
    received: Tensor,
    link: LinkState[Channel],
    llr: Tensor | None,
    prior_llr: Tensor | None,
) -> State[Channel]:
    state, order = loop.first_state(received, link, prior_llr), loop.layout.frame.qam_order
    if llr is None:
        return state
    sites = loop.first_sites(rescaled(llr, _UNFOLDED_WEIGHT, prior_llr))
    return replace(state, symbols=mean_levels(llr, order).mean, sites=sites)


def _propagated(
    loop: Propagation[Channel], state: State[Channel], start: Start
) -> tuple[State[Channel], Tensor]:
    state, taken = loop.run(state, start.schedule)
    if loop.solver.shares_variance:
        state, patchy = corrected(loop, state, taken > trusted_iterations(loop))
        return state, taken.masked_fill(patchy, math.inf)
    if start.after_search is None:
        return state, taken
    state, more = loop.run(loop.searched(state, _SEARCH_WIDTH), start.after_search)
    return state, taken.clamp_max(start.schedule.rounds) + more


def _last_llr(loop: Propagation[Channel], state: State[Channel]) -> Tensor:
    llr = bit_llrs(state.cavity, loop.layout.frame.qam_order, state.prior_llr)
    return llr if loop.learned is None else rescaled(llr, _LEARNED_SURENESS, state.prior_llr)


def _with_decisions(
    loop: Propagation[Channel], received: Tensor, link: LinkState[Channel], llr: Tensor, steps: int
) -> tuple[LinkState[Channel], Tensor]:
    order = loop.layout.frame.qam_order
    return loop.refitted(received, link, nearest_levels(mean_levels(llr, order).mean, order), steps)
