"""Decoding the uncertain frames of a burst again, with the channel that the other frames show."""

import math
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from unfolded_jpnce._core.batching import Record, choose, in_chunks, map_tensors, select
from unfolded_jpnce._core.numerics import phasor
from unfolded_jpnce.channel_models.diffuse.prior import FROM_KNOWN_FRAMES, DiffusePrior
from unfolded_jpnce.channel_models.specular.model import Paths
from unfolded_jpnce.link.qam import map_bits
from unfolded_jpnce.receiver.beliefs import as_complex
from unfolded_jpnce.receiver.joint import initialisations
from unfolded_jpnce.receiver.joint.hypotheses import Hypothesis
from unfolded_jpnce.receiver.joint.retries import Progress, Retries, with_trial
from unfolded_jpnce.receiver.joint.trials import DiffuseTrials, trusted_iterations
from unfolded_jpnce.receiver.layout import Layout
from unfolded_jpnce.receiver.propagation.diffuse import Diffuse
from unfolded_jpnce.receiver.propagation.guided import Guided
from unfolded_jpnce.receiver.propagation.specular import as_link
from unfolded_jpnce.receiver.propagation.state import LinkState
from unfolded_jpnce.receiver.result import expected_ber
from unfolded_jpnce.receiver.tracking.bursts import Preamble
from unfolded_jpnce.receiver.tracking.neighbours import Neighbours, unexplained_share

# Wrong decisions shrink and bend a fitted channel by about five times their rate, in amplitude.
_BIAS_PER_SQUARED_BER = 25.0
# Steps of learning the prior from known frames in each sweep.
_SOUNDING_STEPS = 2
# The innovation is given this share of what the guides leave of the frames' own estimates. The rest of
# that is those estimates' error.
_INNOVATION_SHARE = 0.3
# Until data have been decided with a preamble's help, it is taken to hold all but this of the channel.
_FIRST_INNOVATION = 0.01
# The iterations that a trial alone spends on finding the channel.
_HEAD_START = 4
# Where the guides leave less than this share of the channel, other initialisations have nothing more to find.
_PERSISTENT = 0.1
# Beyond this error rate the frame is not one of its neighbours' kind.
_NOISY_BER = 0.1
# For each real symbol [nats]. A trial that only moves between sets of wrong bits gains less.
_LEAST_GAIN = 0.1


class _KnownSignals(Layout):
    """Takes a frame's samples in the place of its symbols, so that a preamble may hold anything."""

    def signal(self, symbols: Tensor) -> Tensor:
        return as_complex(symbols)


@dataclass(frozen=True)
class _Advised:
    """Frames, and the initialisation that their neighbours give them."""

    progress: Progress
    link: LinkState[Guided]
    prior: DiffusePrior
    unexplained: Tensor


@dataclass(frozen=True)
class _Resumed:
    progress: Progress
    link: LinkState[Paths]


@dataclass(frozen=True)
class _Tracked:
    """Frames after the sweeps, and as they were before."""

    progress: Progress
    alone: Progress


@dataclass(frozen=True)
class Tracking:
    """The sweeps over ``num_bursts`` bursts of equal length, whose frames lie burst after burst.

    Attributes:
        usable: Which frames are finite and not silent ``(B,)``.
        trusted: Which were done alone.
    """

    retries: Retries
    num_bursts: int
    usable: Tensor
    preamble: Preamble | None
    trusted: Tensor

    def swept(self, progress: Progress) -> Progress:
        """A frame that only its like can confirm is left as it was, for the retries that it has alone."""
        trials, sounded = self.retries.diffuse, None
        persistent = torch.zeros_like(progress.done)
        alone = progress = replace(
            progress, hypotheses=progress.hypotheses.with_room(2 * len(initialisations.GUIDED))
        )
        independent = self._independent(progress)
        for sweep, start in enumerate(initialisations.GUIDED):
            wanted = self.usable & independent & ~progress.done
            if self.retries.read_host and not wanted.any():
                break
            if not self.retries.diffuse_first:
                progress = self._with_carried_paths(progress, wanted)
            if trials is not None:
                sounded, neighbours = self._sounded(trials, progress, sounded)
                advised = self._advised(trials, progress, sounded, neighbours, sweep == 0)
                guided = partial(self._guided, start)
                progress = self.retries.on(wanted & ~progress.done, guided, advised).progress
                persistent = advised.unexplained < _PERSISTENT
            independent = self._independent(progress)
        final = persistent & progress.is_diffuse & (expected_ber(progress.hypotheses.llr()) < _NOISY_BER)
        progress = choose(independent, replace(progress, done=progress.done | final), alone)
        if not self.retries.later_passes:
            return progress
        return self.retries.on(
            progress.done & ~self.trusted, self._judged, _Tracked(progress, alone)
        ).progress

    def _judged(self, frames: _Tracked) -> _Tracked:
        """Tracking spares a frame its retries only if its own evidence, with no guide, prefers the new bits.

        Guides that share a frame's errors lower its cost as much as true ones do.
        """
        progress, trials, best = frames.progress, self.retries.diffuse, frames.progress.hypotheses.best
        cost = best.cost
        if trials is not None:
            _, unguided = trials.given_bits(progress.received, best.llr, frames.alone.diffuse_link)
            own = Hypothesis.of(best.llr, unguided, best.equalized, best.iterations)
            cost = torch.where(progress.is_diffuse, own.cost, cost)
        gain = frames.alone.hypotheses.best.cost - cost
        return replace(frames, progress=replace(progress, done=gain > _LEAST_GAIN * best.equalized.shape[-1]))

    def _independent(self, progress: Progress) -> Tensor:
        return self._of_data(self._neighbours(progress, None).independent.flatten())

    def _sounded(
        self, trials: DiffuseTrials, progress: Progress, earlier: LinkState[Diffuse] | None
    ) -> tuple[LinkState[Diffuse], Neighbours]:
        """Each frame's own fit, the preamble's too, with its decisions taken as known and a pooled prior."""
        layout, received = trials.loop.layout, progress.received
        sent = layout.amplitude * layout.frame.modulate(progress.hypotheses.best.llr > 0, received.dtype)
        link = replace(progress.diffuse_link, channel=trials.coarse.adopted(progress.diffuse_link.channel))
        if self.preamble is not None:
            unknown = trials.unknown(self.preamble.received.values, initialisations.FIRST)
            link = self._joined(replace(unknown, channel=trials.coarse.adopted(unknown.channel)), link)
            received = self._joined(self.preamble.received.values, received)
            sent = self._joined(self.preamble.reference.values, sent)
        loop = replace(
            trials.loop,
            layout=_KnownSignals(layout.frame, layout.lags, layout.like),
            prior=replace(trials.coarse, learning=FROM_KNOWN_FRAMES),
        )
        link, samples = earlier or link, torch.cat((sent.real, sent.imag), -1)
        for _ in range(_SOUNDING_STEPS + (earlier is None)):
            link = loop.refitted(received, link, samples, 1)[0]
            neighbours = self._neighbours(progress, link.noise_variance[:, 0])
            spectrum = link.channel.prior.spectrum.sum(-1, keepdim=True)
            own = DiffusePrior(link.channel.prior.profile * spectrum, link.channel.prior.spectrum / spectrum)
            prior = map_tensors(partial(self._pooled, neighbours), own)
            link = replace(link, channel=replace(link.channel, prior=prior))
        return link, neighbours

    def _advised(
        self,
        trials: DiffuseTrials,
        progress: Progress,
        sounded: LinkState[Diffuse],
        neighbours: Neighbours,
        first: bool,
    ) -> _Advised:
        frame, prior = trials.loop.layout.frame, sounded.channel.prior
        # Each antenna's taps are just more taps.
        taps = self._by_burst(sounded.channel.taps.flatten(1, 2))
        dopplers = trials.coarse.modes.grid.axes(prior.profile)[1]
        period = frame.num_subcarriers + frame.prefix_length
        guides = neighbours.guides(taps, self._by_burst(prior.spectrum), dopplers, period)
        left = self._pooled(neighbours, unexplained_share(taps, guides).view(-1, 1))
        share = _INNOVATION_SHARE * left
        if first and self.preamble is not None:
            share = share.clamp_max(_FIRST_INNOVATION)
        nothing = trials.coarse.unknown(sounded.channel.taps[:, :, 0], 0)
        innovation = replace(nothing, prior=replace(prior, profile=share * prior.profile))
        variance = sounded.phase_noise_variance
        link = LinkState(
            Guided.of(guides.flatten(0, 1).unflatten(2, nothing.taps.shape[1:3]), innovation),
            torch.zeros_like(sounded.phase),
            self._pooled(neighbours, sounded.noise_variance) + share * trials.loop.layout.data_power,
            None if variance is None else self._pooled(neighbours, variance),
        )
        return _Advised(progress, self._of_data(link), self._of_data(prior), self._of_data(left[:, 0]))

    def _guided(self, start: initialisations.Start, advised: _Advised) -> _Advised:
        progress, trials = advised.progress, self.retries.diffuse
        assert trials is not None
        hypothesis, link = trials.guided(
            progress.received, self.retries.limited(start, learned=False), advised.link
        )
        plain = trials.fine.adopted(
            replace(link.channel.innovation, prior=advised.prior, taps=link.channel.taps)
        )
        found = LinkState(plain, link.phase, link.noise_variance, link.phase_noise_variance)
        if_best = replace(progress, diffuse=found, is_diffuse=torch.ones_like(progress.done))
        trusted = (hypothesis.iterations <= trusted_iterations(trials.loop) - _HEAD_START) & (
            hypothesis.cost < progress.hypotheses.best.cost
        )
        progress = with_trial(progress, hypothesis, if_best)
        return replace(advised, progress=replace(progress, done=progress.done | trusted))

    def _with_carried_paths(self, progress: Progress, wanted: Tensor) -> Progress:
        """Start each frame from the paths of its better neighbour, moved on by their Dopplers."""
        trials, links = self.retries.specular, progress.paths
        if self.preamble is not None:
            links = self._joined(self._preamble_paths(self.preamble), links)
        earlier, later = map(self._neighbours(progress, links.noise_variance[:, 0]).adjacent, (1, -1))
        step = torch.where(earlier >= later, 1, -1).flatten()
        rows = (torch.arange(len(step), device=step.device) - step).clamp(0, len(step) - 1)
        link, step = self._of_data(select(links, rows)), self._of_data(step)
        frame, paths = trials.loop.layout.frame, link.channel
        turns = step.unsqueeze(-1) * paths.dopplers * (1 + frame.prefix_length / frame.num_subcarriers)
        gains = paths.gains * phasor(2 * math.pi * turns).unsqueeze(1)

        def resumed(part: _Resumed) -> _Resumed:
            link = trials.prior.in_phase(part.progress.received, part.link)
            start = self.retries.limited(initialisations.CARRIED_PATHS)
            return replace(part, progress=self.retries.with_paths(part.progress, start, link))

        moved = _Resumed(progress, replace(link, channel=replace(paths, gains=gains)))
        wanted = wanted & self._of_data(earlier.maximum(later).flatten() > 0)
        return self.retries.on(wanted, resumed, moved).progress

    def _preamble_paths(self, preamble: Preamble) -> LinkState[Paths]:
        estimator, received = self.retries.specular.estimator, preamble.received.values

        def work(rows: slice) -> Paths:
            model, none = estimator.model(preamble.reference.values[rows]), estimator.no_paths(received[rows])
            return estimator.search.run(model, received[rows], none)[0].paths

        return as_link(in_chunks(work, len(received), estimator.frames_per_chunk(received)))

    def _neighbours(self, progress: Progress, noise_variance: Tensor | None) -> Neighbours:
        """With no noise levels, all usable frames count alike."""
        ber, usable, received = expected_ber(progress.hypotheses.llr()), self.usable, progress.received
        order = self.retries.specular.loop.layout.frame.qam_order
        symbols = map_bits(progress.hypotheses.best.llr > 0, order, received.dtype)
        symbols = symbols * ~self.trusted.unsqueeze(-1)
        if self.preamble is not None:
            known = self.preamble.received.usable.any(1) & self.preamble.reference.usable
            ber, symbols = (self._joined(p.new_zeros(len(known), *p.shape[1:]), p) for p in (ber, symbols))
            usable = self._joined(known, usable)
        error = torch.ones_like(ber)
        if noise_variance is not None:
            error = noise_variance * received.shape[-1] + _BIAS_PER_SQUARED_BER * ber.square()
        precision = choose(usable, 1 / error, torch.zeros_like(error))
        return Neighbours(self._by_burst(precision), self._by_burst(symbols))

    def _by_burst(self, values: Tensor) -> Tensor:
        return values.unflatten(0, (self.num_bursts, -1))

    def _pooled(self, neighbours: Neighbours, values: Tensor) -> Tensor:
        return neighbours.pooled(self._by_burst(values)).flatten(0, 1)

    def _joined(self, preamble: Record, data: Record) -> Record:
        """Each burst's preamble, then its data."""
        return map_tensors(
            lambda *parts: torch.cat([*map(self._by_burst, parts)], 1).flatten(0, 1), preamble, data
        )

    def _of_data(self, joined: Record) -> Record:
        count = len(self.usable) // self.num_bursts
        return map_tensors(lambda part: self._by_burst(part)[:, -count:].flatten(0, 1), joined)
