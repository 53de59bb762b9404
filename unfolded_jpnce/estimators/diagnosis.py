"""The test of fit that all estimators share: a frame's residual should be white noise.

Each way in which it may be something else has a statistic, with a threshold that such noise seldom passes.
"""

import math
from dataclasses import replace
from statistics import NormalDist

import torch
from torch import Tensor

from unfolded_jpnce._core.batching import chunk_length
from unfolded_jpnce._core.numerics import energy, phasor, power
from unfolded_jpnce.channel_models.specular.candidates import DOPPLER_OVERHANG
from unfolded_jpnce.estimators.estimate import ChannelEstimate
from unfolded_jpnce.estimators.scattering import has_unresolved_paths
from unfolded_jpnce.link.transform import lagged_copies

# A flag asks the user to act, so noise should raise it in only one frame of 10,000.
FLAG_FALSE_ALARM = 1e-4
# How far before 0 and past max_delay to look [samples]. Each delay costs an FFT, and a window that
# starts late is rarer than a range that is too short.
_DELAYS_BEFORE, _DELAYS_BEYOND = 8, 32
# Of the frame's energy. Below it lie the images and spurs of ordinary radios, which resemble the reference
# at some far delay and Doppler. No wider range would hold them.
_RADIO_DISTORTION = 1e-3
# Of the frame's energy. No radio's filters, nor the pulses of our own transmitter, are truer than this.
_LEAST_MISFIT = 1e-5
# The share of a frame's samples that impulses may hit.
_MOST_IMPULSES = 1 / 8
# Past the cost of naming their places [nats].
_IMPULSE_EVIDENCE = 2.0
# The matches of a block of delays should fit the cache.
_CPU_BLOCK_BYTES = 4 * 2**20


def diagnosed(
    estimate: ChannelEstimate,
    received: Tensor,
    reference: Tensor,
    max_delay: float,
    max_doppler: float,
    memory_limit: int,
    *,
    known_reference: bool,
    read_host: bool = False,
) -> ChannelEstimate:
    """Add the fit flags, given the unit-norm frames that the estimate came from.

    They are ``(B, N)``, or ``(B, A, N)`` for antennas that were fitted together. Each of those also gets its
    own noise variance. Without a ``known_reference`` they are a receiver's, whose bits show unresolved paths.
    """
    slots = torch.arange(estimate.gains.shape[-1], device=received.device)
    edge = estimate.dopplers.abs() > max_doppler + DOPPLER_OVERHANG
    if max_delay > 0:
        edge = edge | (estimate.delays >= max_delay - 1e-3)
    with torch.no_grad():
        signal = estimate.apply(reference if received.ndim == 2 else reference.unsqueeze(1))
        residual, frames = received - signal, received.shape[:-1]
        unresolved: Tensor | bool = known_reference and has_unresolved_paths(
            estimate, residual, reference, max_delay, max_doppler, memory_limit, read_host
        )
        if len(reference) > 1:
            reference = reference.repeat_interleave(frames[1:].numel(), 0)
        ranges = max_delay, max_doppler, estimate.c1
        echo = _holds_an_echo(residual.flatten(0, -2), reference, *ranges, memory_limit).view(frames)
        turned = residual * phasor(-signal.angle())
        distorted = _holds_impulses(power(residual)) | _is_compressed(turned.real, signal.abs())
        misfit = echo | distorted | unresolved
    if frames[1:].numel() > 1:
        # Along the signal only: across it the shared phase takes up the strongest antenna's noise.
        levels, misfit = turned.real.square().sum(-1) + 1e-30, misfit | _has_its_own_phase(turned)
        estimate = replace(
            estimate, noise_variance=estimate.noise_variance * levels / levels.mean(1, keepdim=True)
        )
    at_edge = (edge & (slots < estimate.num_paths.unsqueeze(-1))).any(-1)
    return replace(estimate, at_edge=at_edge, structured_residual=misfit)


def _holds_impulses(powers: Tensor) -> Tensor:
    """Whether the largest k of the residual's ``powers`` have a variance of their own, for some k."""
    length, total = powers.shape[-1], powers.sum(-1, keepdim=True)
    largest = powers.topk(math.ceil(_MOST_IMPULSES * length)).values.cumsum(-1)
    counts = torch.arange(1, largest.shape[-1] + 1, dtype=powers.dtype, device=powers.device)
    shares, even = (largest / total).clamp_max(1 - 1e-6), counts / length
    # The log-likelihood ratio of real samples, since the phase's fit may have taken their other part.
    ratio = (counts * (even / shares).log() + (length - counts) * ((1 - even) / (1 - shares)).log()) / 2
    choices = ((length + 1 - counts) / counts).log().cumsum(-1)
    return ((ratio - choices > _IMPULSE_EVIDENCE) & (largest > _RADIO_DISTORTION)).any(-1)


def _is_compressed(along: Tensor, amplitude: Tensor) -> Tensor:
    """Whether the residual ``along`` the signal falls with its ``amplitude`` cubed, as under clipping."""
    powers = amplitude.square()
    cubic = amplitude * (powers - powers.square().sum(-1, keepdim=True) / powers.sum(-1, keepdim=True))
    match, length = (cubic * along).sum(-1), along.shape[-1]
    explained = match.square() / cubic.square().sum(-1)
    # Student's t, near enough, of one slope.
    least = 1 - math.exp(-(NormalDist().inv_cdf(FLAG_FALSE_ALARM) ** 2) / (length - 1))
    return (match < 0) & (explained > least * along.square().sum(-1)) & (explained > _RADIO_DISTORTION)


def _has_its_own_phase(residual: Tensor) -> Tensor:
    """Whether more is left across an antenna's signal, on the imaginary axis, than noise would leave."""
    # Phase noise is slow, so neighbouring samples add up. In white noise the ratio's log has variance 5/N.
    across = (residual.imag[..., 1:] + residual.imag[..., :-1]).square().sum(-1) / 2
    least = math.exp(-NormalDist().inv_cdf(FLAG_FALSE_ALARM) * math.sqrt(5 / residual.shape[-1]))
    return across > least * residual.real.square().sum(-1) + _LEAST_MISFIT


def lags_to_test(max_delay: float, length: int) -> tuple[int, int]:
    """The first and last lag at which an echo that is left in frames of that ``length`` is looked for."""
    first = -min(_DELAYS_BEFORE, (length - 1 - math.ceil(max_delay)) // 2)
    return first, min(math.ceil(max_delay) + _DELAYS_BEYOND, first + length - 1)


def _holds_an_echo(
    residual: Tensor, reference: Tensor, max_delay: float, max_doppler: float, c1: float, memory_limit: int
) -> Tensor:
    """Match the residual with the reference at all Dopplers, and at delays well outside the range.

    A weak match counts only if its delay or its Doppler is in range, so that one wider range would hold it.
    """
    length = residual.shape[-1]
    first, last = lags_to_test(max_delay, length)
    peak = torch.zeros_like(residual.real[:, 0])
    bins = torch.arange(length, device=residual.device)
    far_doppler = bins.minimum(length - bins) > max_doppler + 1
    block = chunk_length(
        residual, 4 * residual.numel() * residual.element_size(), _CPU_BLOCK_BYTES, memory_limit
    )
    for start in range(first, last + 1, block):
        copies = lagged_copies(reference, (start, min(start + block - 1, last)), c1)
        spectra = torch.fft.fft(copies.conj().resolve_conj() * residual.unsqueeze(1))
        lags, matches = start + torch.arange(spectra.shape[1], device=residual.device), power(spectra)
        by_lag, at_near_dopplers = matches.amax(2), (matches.amax(1) * ~far_doppler).amax(1)
        at_near_lags = (by_lag * ((lags >= 0) & (lags <= max_delay))).amax(1)
        anywhere, in_range = by_lag.amax(1), at_near_lags.maximum(at_near_dopplers)
        peak = peak.maximum(torch.where(anywhere < _RADIO_DISTORTION, in_range, anywhere))
    # Against white noise, a unit-norm atom's share of the energy is Beta(1, N − 1).
    share = 1 - (FLAG_FALSE_ALARM / ((last - first + 1) * length)) ** (1 / (length - 1))
    return peak > share * energy(residual) + _LEAST_MISFIT
