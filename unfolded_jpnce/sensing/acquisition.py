"""Where a burst's search starts, and restarts: Gauss-Newton steps cannot undo a phase's slip by a turn."""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_jpnce._core.batching import choose
from unfolded_jpnce._core.numerics import energy, power
from unfolded_jpnce.channel_models.specular import candidates
from unfolded_jpnce.channel_models.specular.model import Paths
from unfolded_jpnce.inference.wiener import WienerSystem, learned_phase_noise
from unfolded_jpnce.sensing.burst import BurstModel

# Of the smoothed echo. Its phase then seldom slips by a turn.
_LEAST_LOOP_SNR = 12.0
# The smoother's first time constant [samples].
_SHORTEST_SMOOTHING = 2.0
# Two tracks that stay this near each other, but for an offset, lead to the same fit [rad].
_LARGEST_LINEAR_PHASE = 1.0
# A slower echo is mostly clutter [cells].
_SLOWEST_TARGET = 0.5


def starts(model: BurstModel, received: Tensor, nothing: Paths) -> list[tuple[Paths, Tensor]]:
    """Each with the bursts ``(B,)`` that it is worth a search for."""
    every = torch.ones_like(nothing.present[:, 0])
    strongest = candidates.best_candidate(replace(model, static_clutter=False), received)
    echo = candidates.with_candidate(nothing, strongest, every)
    if not model.static_clutter:
        return [(echo, every)]
    # From no target, the phase's slope may make clutter of a strong one.
    return [(nothing, every), (echo, strongest.doppler[:, 0].abs() > _SLOWEST_TARGET)]


def clutter_doppler(model: BurstModel, received: Tensor, most: float) -> Tensor:
    """The Doppler ``(B, 1)`` with the most energy over all delays, up to ``most``."""
    steps, (delays, _) = candidates.DOPPLER_OVERSAMPLING, candidates.search_axes(model)
    reach = math.ceil(most * steps)
    energies = model.match_filtered(received, delays, reach, steps).sum(1)
    return (energies.argmax(-1, keepdim=True) - reach).to(energies) / steps


def wanders(phase: Tensor) -> Tensor:
    return (phase - phase.mean(-1, keepdim=True)).abs().amax(-1) > _LARGEST_LINEAR_PHASE


def with_tracked_phase(paths: Paths, signal: Tensor, received: Tensor, learn_phase_noise: bool) -> Paths:
    """The unwrapped phase of ``signal (B, 1, M)``, smoothed as little as its strength allows; or else 0."""
    length = signal.shape[-1]
    signal = signal[:, 0] * (length / energy(signal).clamp_min(1e-30)).sqrt()
    weights, products = power(signal), signal.conj() * received[:, 0]
    # All of the burst counts as noise to this signal.
    noise, time = energy(products), _SHORTEST_SMOOTHING
    phase, times = torch.zeros_like(weights), torch.zeros_like(noise)
    while 16 * time <= length:
        parts = WienerSystem(weights / time**2).solve(torch.view_as_real(products).mT / time**2)
        echo = torch.complex(*parts.unbind(1))
        # The smoother averages over four time constants.
        is_first = (energy(echo) > _LEAST_LOOP_SNR * noise / (4 * time)) & (times == 0)
        phase = choose(is_first, pad((echo[:, 1:] * echo[:, :-1].conj()).angle().cumsum(-1), (1, 0)), phase)
        times, time = times + is_first * time, 2 * time
    variance = learned_phase_noise(phase, length / (2 * times.clamp_min(1).unsqueeze(-1)))
    return replace(
        paths, phase=phase, phase_noise_variance=variance if learn_phase_noise else paths.phase_noise_variance
    )
