"""Newtonised orthogonal matching pursuit (Mamandipoor, Ramasamy and Madhow, 2016)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from unfolded_jpnce._core.batching import iterate
from unfolded_jpnce._core.checks import check_number, check_positive
from unfolded_jpnce._core.limits import check_iterations, check_phase_noise
from unfolded_jpnce._core.numerics import energy, power
from unfolded_jpnce._core.precision import at_full_precision
from unfolded_jpnce._core.scaling import noise_floor
from unfolded_jpnce.channel_models.specular.candidates import (
    DELAY_OVERSAMPLING,
    DOPPLER_OVERHANG,
    Candidate,
    best_candidate,
    with_candidate,
)
from unfolded_jpnce.channel_models.specular.evidence import DEFAULT_FALSE_ALARM, detection_threshold
from unfolded_jpnce.channel_models.specular.fit import Fit, fit_gains
from unfolded_jpnce.channel_models.specular.model import PathModel, Paths
from unfolded_jpnce.estimators.base import Estimator
from unfolded_jpnce.estimators.baselines.decoupling import decoupled_estimate, decouples
from unfolded_jpnce.estimators.estimate import ChannelEstimate, loop_status
from unfolded_jpnce.linalg.doppler import doppler_phasors, doppler_ramp
from unfolded_jpnce.link.pulse import DEFAULT_ROLLOFF, Pulse
from unfolded_jpnce.link.transform import lagged_copies

# One spacing of the search grid: a longer Newton step has left the peak that it started on.
_LARGEST_STEP = 0.25


@dataclass(frozen=True)
class _State:
    received: Tensor
    model: PathModel
    paths: Paths
    candidate: Candidate


class NewtonOMP(Estimator):
    """A baseline: Newtonised orthogonal matching pursuit (Mamandipoor, Ramasamy and Madhow, 2016).

    It picks the best atom, refines every Doppler in turn by Newton steps, and refits the gains.
    It stops when no atom passes a threshold of constant false-alarm rate, so it needs no noise level.

    Call it as ``estimator(received, reference)`` on frames ``(..., N)``, for a :class:`ChannelEstimate`.

    Args:
        num_subcarriers: N, the samples of a frame.
        max_delay: The largest delay [samples].
        max_doppler: The largest Doppler [subcarrier spacings].
        phase_noise_variance: σ² [rad² a sample], which it must be told; 0 is an ideal oscillator.
        phase_noise: ``decoupled`` estimates the phase once between two runs, and ``ignored`` does not.
        cycles: How often all paths are revisited after each new one.
        max_paths: The most paths in a frame; by default N/4, and at most 64.
        false_alarm: The chance of finding a path in pure noise.
        tolerance: 0 runs ``max_paths`` iterations with no read of the host; any other value stops early.
        pulse: With ``lags`` and ``rolloff``, puts the delays on a grid of a third of a sample.
        options: Those of :class:`Estimator`.

    Example:
        >>> import torch, unfolded_jpnce as uj
        >>> sent = uj.Link().simulate(4, 20, generator=torch.Generator().manual_seed(0))
        >>> estimate = uj.NewtonOMP(64, max_delay=12, max_doppler=3)(sent.received, sent.reference)
        >>> uj.nmse_db(estimate, sent.channel) < -40
        True
    """

    doppler_margin = DOPPLER_OVERHANG
    _shown_settings = ("phase_noise_variance", "decoupled")

    def __init__(
        self,
        num_subcarriers: int = 64,
        max_delay: float = 12,
        max_doppler: float = 3,
        phase_noise_variance: float = 0.0,
        *,
        phase_noise: str = "decoupled",
        cycles: int = 4,
        max_paths: int | None = None,
        false_alarm: float = DEFAULT_FALSE_ALARM,
        tolerance: float = 1.0,
        pulse: str | None = None,
        lags: Sequence[int] | None = None,
        rolloff: float = DEFAULT_ROLLOFF,
        **options: Any,
    ) -> None:
        super().__init__(num_subcarriers, max_delay, max_doppler, **options)
        self.phase_noise_variance = check_phase_noise(phase_noise_variance)
        self.decoupled = decouples(phase_noise, phase_noise_variance)
        self.cycles = check_iterations("cycles", cycles)
        self.tolerance = check_number("tolerance", tolerance, 0)
        self.pulse = Pulse.covering(max_delay, num_subcarriers, pulse, lags, rolloff)
        self.max_paths = self.path_limit(max_paths)
        false_alarm = check_positive("false_alarm", false_alarm, 0.5)
        self.threshold = detection_threshold(self.pulse, max_delay, max_doppler, false_alarm)
        delays = (DELAY_OVERSAMPLING if pulse else 1) * int(max_delay) + 1
        self.reserve(f"{delays:,} delays", num_subcarriers * (10 * delays + 4 * self.max_paths))

    @torch.no_grad()
    @at_full_precision
    def estimate_unit(self, received: Tensor, reference: Tensor) -> ChannelEstimate:
        if self.decoupled:
            return decoupled_estimate(self._pursue, received, reference, self.phase_noise_variance)
        return self._pursue(received, reference)

    def _pursue(self, received: Tensor, reference: Tensor) -> ChannelEstimate:
        copies = lagged_copies(reference, self.pulse.lags, self.c1)
        model = PathModel(copies, self.pulse, self.max_delay, self.max_doppler)
        received = received.unsqueeze(1)
        state = _State(
            received, model, Paths.none(received, self.max_paths, 0), best_candidate(model, received)
        )
        paths, iterations, done = iterate(
            state, self._iteration, lambda last: last.paths, self.max_paths, self.tolerance > 0
        )
        return ChannelEstimate(
            gains=paths.gains[:, 0],
            delays=paths.delays,
            dopplers=paths.dopplers,
            phase=paths.phase,
            pulse=self.pulse,
            c1=self.c1,
            num_paths=paths.present.sum(-1),
            noise_variance=paths.noise_variance[:, 0],
            iterations=iterations,
            status=loop_status(done),
            phase_noise_variance=torch.zeros_like(paths.phase[:, 0]),
        ).strongest_first()

    def _iteration(self, state: _State, index: int) -> tuple[_State, Tensor]:
        model, received = state.model, state.received
        paths = with_candidate(state.paths, state.candidate, state.candidate.score > self.threshold)
        # No shrinkage: the gains are plain least squares.
        paths = replace(paths, noise_variance=torch.zeros_like(paths.noise_variance))
        fit = fit_gains(model, received, paths.resized(index + 1))
        for _ in range(self.cycles if model.has_doppler else 0):
            fit = fit_gains(model, received, _revisited(model, fit))
        free_samples = model.length - 1.5 * paths.present.sum(-1, keepdim=True)
        noise = (energy(fit.residual) / free_samples).clamp_min(noise_floor(received))
        paths = replace(fit.paths, noise_variance=noise).resized(self.max_paths)
        candidate = best_candidate(model, fit.residual)
        return _State(received, model, paths, candidate), ~(candidate.score > self.threshold)


def _revisited(model: PathModel, fit: Fit) -> Paths:
    """One Newton step on ``|aᴴr|²`` for each path, newest first, with the others taken off the frame."""
    paths, residual = fit.paths, fit.residual[:, 0]
    ramp = doppler_ramp(model.length, residual) - math.pi
    dopplers = paths.dopplers.clone()
    for slot in reversed(range(dopplers.shape[-1])):
        atom = fit.atoms[:, slot]
        own = residual + paths.gains[:, :, slot] * atom
        products = atom.conj() * own
        match, slope, second = ((products * (-1j * ramp) ** order).sum(-1) for order in range(3))
        curvature = (match.conj() * second).real + power(slope)
        step = torch.where(curvature < 0, -(match.conj() * slope).real / curvature, 0)
        step = step.clamp(-_LARGEST_STEP, _LARGEST_STEP)
        dopplers[:, slot] += step
        atom = atom * doppler_phasors(step, model.length)
        gain = (atom.conj() * own).sum(-1) / energy(atom).clamp_min(1e-12)
        residual = own - gain.unsqueeze(-1) * atom
    return replace(paths, dopplers=dopplers)
