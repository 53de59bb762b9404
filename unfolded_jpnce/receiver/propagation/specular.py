"""A few specular paths as the channel of a receiver."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from unfolded_jpnce._core.numerics import energy, phasor, power
from unfolded_jpnce.channel_models.specular import candidates
from unfolded_jpnce.channel_models.specular.fit import fit_gains
from unfolded_jpnce.channel_models.specular.model import PathModel, Paths
from unfolded_jpnce.channel_models.specular.search import PathSearch
from unfolded_jpnce.channel_models.specular.signals import path_signals
from unfolded_jpnce.inference.linearisation import Derivatives
from unfolded_jpnce.inference.wiener import PHASE_NOISE_RANGE
from unfolded_jpnce.receiver.propagation.gaussian_model import LinearChannel, Solution
from unfolded_jpnce.receiver.propagation.loop import Update
from unfolded_jpnce.receiver.propagation.schedule import PriorPace, Start
from unfolded_jpnce.receiver.propagation.state import LinkState

# A gain's prior variance is its own power and this much more. A new path can then grow in an iteration or
# two, and a false one takes little of the data with it.
_LEAST_GAIN_VARIANCE = 0.02
# A step in Doppler or delay should stay within half a cell, where the linearisation holds.
_LEAST_PLACE_PRECISION = 4.0
# A path is dropped when its evidence falls this far below what it needed to be taken [nats].
_DROP_MARGIN = 4.0
# An unknown σ² hides behind the data at first. It starts at this multiple of the noise or more.
_LEAST_PHASE_NOISE = 3.0


@dataclass(frozen=True)
class SpecularChannel:
    """Each iteration refines the paths, drops one without evidence, and adds the best that is missing.

    Attributes:
        template: The path model of the pilots.
        threshold: The evidence that a new path needs [nats]; ``None`` keeps the paths that there are.
    """

    template: PathModel
    search: PathSearch
    threshold: float | None = None

    @property
    def learning_share(self) -> None:
        """Paths have no profile or spectrum to learn."""

    def from_pilots(self, received: Tensor, paths: Paths, start: Start) -> LinkState[Paths]:
        """The first link, with the data taken for noise; ``paths`` holds none yet."""
        if start.num_paths is None:
            lenient = replace(self.search, threshold=self.search.threshold - start.relief)
            paths = lenient.run(self.template, received, paths)[0].paths
        fit = fit_gains(
            self.template, received, paths.resized(self.search.slots_in_use(paths) + (start.num_paths or 0))
        )
        for count in range(start.num_paths or 1):
            wanted = fit.paths.present.sum(-1) <= count
            if self.search.tolerance > 0 and not wanted.any():
                continue
            candidate = candidates.best_candidate(self.template, fit.residual, fit.paths)
            fit = fit_gains(self.template, received, candidates.with_candidate(fit.paths, candidate, wanted))
        noise = start.noise_share * energy(fit.residual).mean(1, keepdim=True) / self.template.length
        variance = paths.phase_noise_variance
        if self.search.learn_phase_noise and variance is not None:
            variance = variance.maximum(_LEAST_PHASE_NOISE * noise / start.noise_share).clamp(
                *PHASE_NOISE_RANGE
            )
        return LinkState(fit.paths.resized(paths.gains.shape[-1]), paths.phase, noise + 1e-12, variance)

    def in_phase(self, received: Tensor, link: LinkState[Paths]) -> LinkState[Paths]:
        """Another frame's link, turned to the phase that the pilots have in ``received``."""
        paths = link.channel
        echoes = paths.gains @ self.template.atoms(paths.delays, paths.dopplers, paths.present)
        turn = phasor((received * echoes.conj()).sum((1, 2), keepdim=True).angle())
        return replace(
            link, channel=replace(paths, gains=paths.gains * turn), phase=torch.zeros_like(link.phase)
        )

    def linearised(self, channel: Paths, copies: Tensor) -> tuple[LinearChannel, Update[Paths]]:
        model, slots = replace(self.template, copies=copies), self.search.slots_in_use(channel)
        paths = channel.resized(slots)
        paths = replace(paths, gains=paths.live_gains)
        signals = path_signals(model, paths)
        precision = model.prior_precision(power(paths.gains).mean(1) + _LEAST_GAIN_VARIANCE)
        precision[:, 2 * slots :].clamp_(min=_LEAST_PLACE_PRECISION)
        scale = precision.rsqrt()
        deviation = paths.unknowns.repeated(scale)

        def updated(solution: Solution, _: PriorPace) -> Paths:
            moved = _stepped(model, paths, solution.step * deviation)
            if self.threshold is None:
                return moved.resized(channel.gains.shape[-1])
            variance = torch.add(*_of_gains(paths, solution.root.square().sum(-1) * deviation.square()))
            moved, dropping = _without_weakest(moved, variance, self.threshold - _DROP_MARGIN)
            candidate = candidates.best_candidate(model, solution.residual, moved)
            moved, adding = moved.resized(channel.gains.shape[-1]), candidate.score > self.threshold
            if self.search.tolerance > 0 and not (adding | dropping).any():
                return moved
            return candidates.with_candidate(moved, candidate, adding).packed()

        atoms, slopes = signals.derivatives.atoms, signals.derivatives.slopes
        slopes = None if slopes is None else slopes * scale[:, None, 2 * slots :, None]
        linear = LinearChannel(
            taps=signals.taps,
            signal=signals.signal,
            derivatives=Derivatives(atoms * scale[:, :slots, None], slopes),
            offset=paths.gain_parameters(deviation.shape[-1]) / deviation,
            prediction=signals.signal,
        )
        return linear, updated

    def penalty(self, paths: Paths) -> Tensor:
        """What picking each path's cell and power costs ``(B,)`` [nats]."""
        cells = (self.template.max_delay + 1) * (2 * self.template.max_doppler + 1)
        return paths.present.sum(-1).to(paths.phase.dtype) * (math.log(cells) + 1)


def as_paths(link: LinkState[Paths]) -> Paths:
    """The link's paths with its phase and variances in them, as the estimator's search takes them."""
    return replace(
        link.channel,
        phase=link.phase,
        noise_variance=link.noise_variance,
        phase_noise_variance=link.phase_noise_variance,
    )


def as_link(paths: Paths) -> LinkState[Paths]:
    return LinkState(paths, paths.phase, paths.noise_variance, paths.phase_noise_variance)


def _of_gains(paths: Paths, values: Tensor) -> tuple[Tensor, ...]:
    """Of ``values (B, T)``, those of the gains' real and imaginary parts, each ``(B, A, K)``."""
    return paths.unknowns.by_antenna(values)[..., : 2 * paths.gains.shape[-1]].chunk(2, -1)


def _stepped(model: PathModel, paths: Paths, step: Tensor) -> Paths:
    moved = paths.moved(model, step)
    # The step holds each gain at the middle of the frame.
    turn = phasor(math.pi * (paths.dopplers - moved.dopplers)).unsqueeze(1)
    return replace(moved, gains=(paths.gains + torch.complex(*_of_gains(paths, step))) * turn)


def _without_weakest(paths: Paths, gain_variance: Tensor, threshold: float) -> tuple[Paths, Tensor]:
    """Drop the path with the least evidence if that is below ``threshold``, unless it is the last.

    Also says which frames lost one.
    """
    least, weakest = (
        (power(paths.gains) / gain_variance)
        .sum(1)
        .masked_fill(~paths.present, math.inf)
        .min(-1, keepdim=True)
    )
    dropping = (least < threshold) & (paths.present.sum(-1, keepdim=True) > 1)
    present = paths.present & ~torch.zeros_like(paths.present).scatter(1, weakest, dropping)
    return replace(paths, present=present, gains=paths.gains * present.unsqueeze(1)), dropping[:, 0]
