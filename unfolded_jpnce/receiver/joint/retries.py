"""Decoding a frame again from other initialisations, and with the other channel model, until trials agree."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from unfolded_jpnce._core.batching import Record, choose, on_rows
from unfolded_jpnce.channel_models.specular.model import Paths
from unfolded_jpnce.receiver.joint import initialisations
from unfolded_jpnce.receiver.joint.hypotheses import Hypotheses, Hypothesis
from unfolded_jpnce.receiver.joint.trials import DiffuseTrials, SpecularTrials, trusted_iterations
from unfolded_jpnce.receiver.propagation.diffuse import Diffuse
from unfolded_jpnce.receiver.propagation.schedule import AsDiffuse, AsSpecular, Start
from unfolded_jpnce.receiver.propagation.specular import as_link
from unfolded_jpnce.receiver.propagation.state import LinkState
from unfolded_jpnce.receiver.result import RELIABLE_BER, expected_ber

# A channel that needs this many paths is diffuse, and searching for more would take longer than decoding.
_MOST_RIVAL_PATHS = 8
# Enough for a diffuse channel to learn its prior and noise level from known symbols.
_RIVAL_DIFFUSE_STEPS = 5


@dataclass(frozen=True)
class Progress:
    """Where the decoding of each frame stands.

    Attributes:
        received: The unit-norm frames ``(B, A, N)``.
        is_diffuse: Whether the best trial's channel is ``diffuse`` rather than ``paths`` ``(B,)``.
        done: Whether the bits are trusted, or were found again ``(B,)``.
        passes: The passes taken ``(B,)``.
        prior_llr: What the user knows of the bits.
    """

    received: Tensor
    hypotheses: Hypotheses
    paths: LinkState[Paths]
    diffuse: LinkState[Diffuse] | None
    is_diffuse: Tensor
    done: Tensor
    passes: Tensor
    prior_llr: Tensor | None

    @property
    def diffuse_link(self) -> LinkState[Diffuse]:
        assert self.diffuse is not None
        return self.diffuse


@dataclass(frozen=True)
class Retries:
    """The order of trials.

    Attributes:
        diffuse_first: Whether the first trial takes the channel for diffuse.
        later_passes: The initialisations of each pass after the first.
        max_iterations: A limit on the iterations of every trial.
        read_host: Whether frames that are done leave the batch.
    """

    specular: SpecularTrials
    diffuse: DiffuseTrials | None
    diffuse_first: bool
    later_passes: tuple[tuple[Start, ...], ...]
    max_iterations: int | None
    read_host: bool

    @property
    def chunk_size(self) -> int:
        """The frames to work at a time where either model may be needed."""
        return (self.diffuse or self.specular).loop.chunk_size

    def decode(
        self,
        received: Tensor,
        tracking: Callable[[Progress], Progress] | None = None,
        prior_llr: Tensor | None = None,
    ) -> Progress:
        """``tracking`` comes after the first pass, and spares the later ones the frames that it settles."""
        progress = self._with_other_model(self._first_pass(received, prior_llr))
        first_bits = progress.hypotheses.best.llr > 0
        if tracking is not None:
            progress = tracking(progress)
        if self.later_passes:
            progress = self.on(~progress.done, self._retried, progress)
        # Wrong bits look like diffuse scattering, so the models are compared again once the bits change.
        changed = ((progress.hypotheses.best.llr > 0) != first_bits).any(-1)
        unswitched = progress.is_diffuse == self.diffuse_first
        return self.on(changed & unswitched, self._with_other_model, progress)

    def _first_pass(self, received: Tensor, prior_llr: Tensor | None) -> Progress:
        start = self.limited(initialisations.FIRST)
        paths = as_link(self.specular.estimator.no_paths(received))
        diffuse = None if self.diffuse is None else self.diffuse.unknown(received, start)
        every = torch.ones_like(received.real[:, 0, 0], dtype=torch.bool)
        if self.diffuse is not None and self.diffuse_first:
            (found, diffuse), clear = self.diffuse.run(received, start, None, prior_llr), every
        else:
            found, paths, clear = self.specular.run(received, start, paths, prior_llr)
        done = clear & (found.iterations <= trusted_iterations(self.specular.loop))
        hypotheses = Hypotheses.of(found, 1 + sum(map(len, self.later_passes)))
        is_diffuse = every & self.diffuse_first
        return Progress(received, hypotheses, paths, diffuse, is_diffuse, done, every.long(), prior_llr)

    def _retried(self, progress: Progress) -> Progress:
        for number, planned in enumerate(self.later_passes, 2):
            progress = replace(progress, passes=progress.passes.masked_fill(~progress.done, number))
            # A diffuse channel with reliable bits has found its profile, and has beaten the paths.
            lost = ~progress.is_diffuse | (expected_ber(progress.hypotheses.llr()) > RELIABLE_BER)
            for start in planned:
                progress = self._again(progress, self.limited(start), lost)
        return progress

    def _again(self, progress: Progress, start: Start, lost: Tensor) -> Progress:
        """One more trial of each frame that is not done. Only the ``lost`` ones may change their model."""
        by_paths, by_diffuse = partial(self._with_specular, start), partial(self._with_diffuse, start)
        specular, diffuse = ~progress.done & ~progress.is_diffuse, ~progress.done & progress.is_diffuse
        if isinstance(start, AsSpecular):
            return self.on(lost & diffuse, by_paths, progress)
        if isinstance(start, AsDiffuse):
            diffuse = lost & ~progress.done
        else:
            progress = self.on(specular, by_paths, progress)
        return progress if self.diffuse is None else self.on(diffuse, by_diffuse, progress)

    def _with_specular(self, start: Start, progress: Progress) -> Progress:
        return self.with_paths(progress, start, progress.paths)

    def _with_diffuse(self, start: Start, progress: Progress) -> Progress:
        assert self.diffuse is not None
        found, link = self.diffuse.run(progress.received, start, progress.diffuse_link, progress.prior_llr)
        if_best = replace(progress, diffuse=link, is_diffuse=torch.ones_like(progress.done))
        return with_trial(progress, found, if_best)

    def with_paths(self, progress: Progress, start: Start, resumed: LinkState[Paths]) -> Progress:
        """One more trial of every frame, with specular paths."""
        found, link, _ = self.specular.run(progress.received, start, resumed, progress.prior_llr)
        if_best = replace(progress, paths=link, is_diffuse=torch.zeros_like(progress.done))
        progress = with_trial(progress, found, if_best)
        # Trials that miss the same weak path agree on the same wrong bits, but they do not settle.
        return replace(progress, done=progress.done & found.iterations.isfinite())

    def _with_other_model(self, progress: Progress) -> Progress:
        """For frames whose best trial had the model that goes first."""
        if self.diffuse is None:
            return progress
        if self.diffuse_first:
            return self._with_rival_paths(progress)
        return self._with_rival_diffuse(progress, self.diffuse)

    def _with_rival_paths(self, progress: Progress) -> Progress:
        """Put a few paths in the diffuse channel's place where they explain the frame and its bits better."""
        none, llr = progress.paths.channel, progress.hypotheses.best.llr
        slots = min(_MOST_RIVAL_PATHS, none.gains.shape[-1])
        found = self.specular.searched(progress.received, llr, none.resized(slots), warm=False)

        def compared(part: Progress) -> Progress:
            link, cost = self.specular.given_bits(part.received, part.hypotheses.best.llr, part.paths.channel)
            return _with_rival(replace(part, paths=link), cost)

        progress = replace(progress, paths=as_link(found.resized(none.gains.shape[-1])))
        return self.on(found.present.sum(-1) < _MOST_RIVAL_PATHS, compared, progress)

    def _with_rival_diffuse(self, progress: Progress, trials: DiffuseTrials) -> Progress:
        def compared(part: Progress) -> Progress:
            link = replace(
                part.diffuse_link, noise_variance=part.paths.noise_variance, phase=part.paths.phase
            )
            link, cost = trials.given_bits(
                part.received, part.hypotheses.best.llr, link, _RIVAL_DIFFUSE_STEPS
            )
            return _with_rival(replace(part, diffuse=link), cost)

        many = progress.paths.channel.present.sum(-1) >= _MOST_RIVAL_PATHS
        return self.on(many | self.specular.estimator.pulse.is_continuous, compared, progress)

    def limited(self, start: Start, learned: bool = True) -> Start:
        """With the iterations that this receiver gives it: half, under a ``learned`` schedule."""
        start = start.halved() if learned and self.specular.loop.learned is not None else start
        return replace(start, schedule=start.schedule.within(self.max_iterations or start.schedule.rounds))

    def on(self, wanted: Tensor, work: Callable[[Record], Record], record: Record) -> Record:
        return on_rows(wanted, work, record, self.read_host)


def with_trial(progress: Progress, found: Hypothesis, if_best: Progress) -> Progress:
    earlier = progress.hypotheses
    best = choose(found.cost < earlier.best.cost, if_best, progress)
    return replace(best, hypotheses=earlier.joined(found), done=earlier.confirmed_by(found))


def _with_rival(progress: Progress, cost_if_known: Tensor) -> Progress:
    """Change to the other model where the best trial's bits cost less with it."""
    own = progress.hypotheses.best
    rival = Hypothesis.of(own.llr, cost_if_known, own.equalized, own.iterations, progress.prior_llr)
    hypotheses = progress.hypotheses.with_best_at(rival.cost)
    switched = replace(progress, hypotheses=hypotheses, is_diffuse=~progress.is_diffuse)
    return choose(rival.cost < own.cost, switched, progress)
