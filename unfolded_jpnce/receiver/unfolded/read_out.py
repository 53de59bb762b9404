"""From the last state to a result."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from unfolded_jpnce._core.batching import choose, map_tensors
from unfolded_jpnce._core.numerics import energy, power, total
from unfolded_jpnce.estimators.estimate import ChannelEstimate, Status, loop_status, restore
from unfolded_jpnce.link.pulse import Pulse
from unfolded_jpnce.link.qam import map_bits
from unfolded_jpnce.receiver.repetitive import REPETITIVE_BER, is_repetitive
from unfolded_jpnce.receiver.result import RELIABLE_BER, ReceiverResult, expected_ber, softened
from unfolded_jpnce.receiver.unfolded.error_bursts import burst_variance
from unfolded_jpnce.receiver.unfolded.mixing import stacked
from unfolded_jpnce.receiver.unfolded.model import LinkModel
from unfolded_jpnce.receiver.unfolded.state import State, fitted_share

# σ² is read on a grid of six steps a decade: the first and last power of ten [rad²], and their number.
_VARIANCE_GRID = -7, -1.5, 34


def read_out(model: LinkModel, state: State, pulse: Pulse) -> ReceiverResult:
    """Of batch shape ``(B, U)``, and ``(B, U, A)`` in its channel. What cannot be used is all zeros."""
    llr, decoding, order = state.bits.llr, state.bits.decoding, 2**model.demapper.bits_per_symbol
    model = model.rotated(state.phase.rotation)
    # The layers' own noise level and σ² are trained to decode well, and not to be right.
    decided = map_bits(llr > 0, order, state.received.dtype)
    fitted = _by_oscillator(model, state.channel.responses, model.spectrum(decided))
    residual = state.phase.derotated - total(fitted, 2)
    noise = energy(residual) / (model.length * (1 - fitted_share(model, state)))
    if decoding is None:
        llr = _calibrated_llr(model, state, decided, residual, noise)
    bits = (llr > 0).to(torch.uint8)
    symbols = map_bits(bits, order, state.received.dtype)
    reliable = expected_ber(llr) < RELIABLE_BER if decoding is None else state.bits.decoded
    status = loop_status(reliable, failed=~llr.sum(-1).isfinite())
    variances = noise, _phase_noise_variance(model, state, fitted, residual)
    scale = map_tensors(lambda part: part.unsqueeze(1), state.scale)
    channel = restore(_channel(model, state, pulse, *variances, status), scale)
    found = ReceiverResult(symbols, state.symbols.cavity, bits, llr, channel)
    if decoding is not None:
        found = replace(found, message=decoding.message.flatten(2), checks_hold=reliable)
    usable = found.status < int(Status.NO_SIGNAL)
    return replace(choose(usable, found, map_tensors(torch.zeros_like, found)), channel=channel)


def _by_oscillator(model: LinkModel, responses: Tensor, spectrum: Tensor) -> Tensor:
    """What the antennas hear of each oscillator's streams, ``(B, A, O, N)``."""
    size = len(model.pilots) if model.shared_oscillator else 1
    return stacked(list(map(model.through, responses.split(size, 2), spectrum.split(size, 1))), 2)


def _phase_noise_variance(model: LinkModel, state: State, fitted: Tensor, residual: Tensor) -> Tensor:
    """The likeliest σ² ``(B, O)``, were the ``fitted`` samples ``(B, A, O, N)`` right but for their phase.

    Each cosine mode of the phase is measured with the variance ``σ²/λ_k + 1/c``. The slowest are left out,
    since the Doppler modes take them. The error in amplitude gives the noise, as no phase adds to that.
    """
    phase, slowest, powers = state.phase, len(model.over_time), power(fitted)
    error = fitted.conj() * residual.unsqueeze(2)
    precision = (powers.sum(-1) / (error.real.square().sum(-1) + 1e-12)).unsqueeze(-1)
    curvature = (precision * powers).sum(1).mean(-1, keepdim=True) + 1e-12
    modes = phase.spectrum + model.cosine_modes((precision * error.imag).sum(1)) / curvature
    shown = (power(modes) * curvature / (2 * model.length))[..., None, slowest:]
    candidates = torch.logspace(*_VARIANCE_GRID, dtype=shown.dtype, device=shown.device)
    expected = ((candidates * curvature.detach()).unsqueeze(-1) / model.roughness[slowest:]).add_(1)
    likeliest = candidates[((shown.detach() / expected).sum(-1) + expected.log_().sum(-1)).argmin(-1)]
    return torch.where(phase.is_unknown, likeliest, phase.variance)


def _calibrated_llr(
    model: LinkModel, state: State, decided: Tensor, residual: Tensor, noise: Tensor
) -> Tensor:
    """Without a code, nothing checks the bits, so what the frame adds to the prior may be scaled down."""
    llr, prior, bits_per_symbol = state.bits.llr, state.bits.prior, model.demapper.bits_per_symbol
    variance = state.symbols.cavity_variance
    bursts = burst_variance(model, residual.detach(), noise.detach(), state.channel.strength.detach())
    shares = (variance / variance.maximum(bursts)).minimum(_credible_share(model, state, noise))
    added = shares.repeat_interleave(bits_per_symbol, -1) * (llr - prior)
    return prior + softened(added, REPETITIVE_BER * is_repetitive(decided).to(llr.dtype))


def _credible_share(model: LinkModel, state: State, noise: Tensor) -> Tensor:
    """Of the LLRs ``(B, U, 1)``. Free bits can fit a tone, or confirm a channel that is far off.

    No symbol is surer than a matched filter would be in that ``noise``, nor than the capacity that the
    frame's own spectrum shows above it.
    """
    signal, noise = (model.pilot_power + model.load).sum(), noise + 1e-12
    matched = state.channel.strength * ((signal - noise).clamp_min(0) / (signal * noise)).sum(1, keepdim=True)
    # The log of a periodogram falls short of the spectrum's by Euler's constant.
    spectrum = (power(torch.fft.fft(state.received, norm="ortho")) + 1e-12).log().mean(-1) + np.euler_gamma
    capacity = (spectrum - noise.log()).clamp_min(0).sum(1, keepdim=True) / model.load
    most = matched.log1p().minimum(capacity).expm1()
    return (most / state.symbols.cavity_variance.reciprocal().mean(-1)).clamp_max(1).unsqueeze(-1)


def _channel(
    model: LinkModel, state: State, pulse: Pulse, noise: Tensor, phase_noise: Tensor, status: Tensor
) -> ChannelEstimate:
    """The modes as the atoms of a fine grid."""
    belief, dopplers, delays = state.channel, model.dopplers, model.delays
    grid = ((belief.mean.transpose(1, 2) @ delays.gains).mT @ dopplers.gains) * math.sqrt(model.length)
    batch = grid.shape[:3]

    def each(shared: Tensor) -> Tensor:
        return shared.unsqueeze(2).expand(*batch, *shared.shape[2:])

    return ChannelEstimate(
        gains=grid.flatten(3),
        delays=delays.points.unsqueeze(-1).expand(grid.shape).flatten(3),
        dopplers=dopplers.points.expand(grid.shape).flatten(3),
        phase=each(state.phase.phase),
        pulse=pulse,
        c1=model.waveform.prefix_rate,
        num_paths=each(torch.ones_like(status)),
        noise_variance=noise.unsqueeze(1).expand(batch),
        iterations=each(state.depth.long()),
        status=each(status),
        phase_noise_variance=each(phase_noise),
    ).strongest_first(over_antennas=True)
