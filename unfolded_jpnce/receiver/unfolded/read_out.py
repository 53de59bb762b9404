"""From the last state to a result."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from unfolded_jpnce._core.batching import choose, map_tensors
from unfolded_jpnce._core.numerics import energy, power
from unfolded_jpnce.estimators.estimate import ChannelEstimate, Status, loop_status, restore
from unfolded_jpnce.link.pulse import Pulse
from unfolded_jpnce.link.qam import map_bits
from unfolded_jpnce.receiver.repetitive import DOUBTED_BER, is_repetitive
from unfolded_jpnce.receiver.result import RELIABLE_BER, ReceiverResult, expected_ber, softened
from unfolded_jpnce.receiver.unfolded.error_bursts import burst_variance
from unfolded_jpnce.receiver.unfolded.model import LinkModel
from unfolded_jpnce.receiver.unfolded.state import State, fitted_share

# σ² is read on a grid of six steps a decade: the first and last power of ten [rad²], and their number.
_VARIANCE_GRID = -7, -1.5, 34


def read_out(model: LinkModel, state: State, pulse: Pulse) -> ReceiverResult:
    """Of the one stream, with an antenna axis in its channel. A frame that cannot be used is all zeros."""
    llr, decoding, order = state.bits.llr[:, 0], state.bits.decoding, 2**model.demapper.bits_per_symbol
    # The layers' own noise level and σ² are trained to decode well, and not to be right.
    decided = map_bits(state.bits.llr > 0, order, state.received.dtype)
    fitted = model.through(state.channel.responses, model.spectrum(decided))
    residual = state.phase.derotated - fitted
    noise = energy(residual) / (model.length * (1 - fitted_share(model, state)))
    if decoding is None:
        llr = _calibrated_llr(model, state, decided, residual, noise)
    bits = (llr > 0).to(torch.uint8)
    symbols = map_bits(bits, order, state.received.dtype)
    reliable = expected_ber(llr) < RELIABLE_BER if decoding is None else decoding.reliable.all(1)
    status = loop_status(reliable, failed=~llr.sum(-1).isfinite())
    variances = noise, _phase_noise_variance(model, state, fitted)
    channel = restore(_channel(model, state, pulse, *variances, status), state.scale)
    found = ReceiverResult(symbols, state.symbols.cavity[:, 0], bits, llr, channel)
    if decoding is not None:
        found = replace(found, message=decoding.message.flatten(1), checks_hold=reliable)
    usable = found.status < int(Status.NO_SIGNAL)
    return replace(choose(usable, found, map_tensors(torch.zeros_like, found)), channel=channel)


def _phase_noise_variance(model: LinkModel, state: State, fitted: Tensor) -> Tensor:
    """The likeliest σ² ``(B,)``, were the ``fitted`` samples ``(B, A, N)`` right but for their phase.

    Each cosine mode of the phase is measured with the variance ``σ²/λ_k + 1/c``. The slowest are left out,
    since the Doppler modes take them. The error in amplitude gives the noise, as no phase adds to that.
    """
    phase, slowest, powers = state.phase, len(model.over_time), power(fitted)
    error = fitted.conj() * (phase.derotated - fitted)
    precision = (powers.sum(-1) / (error.real.square().sum(-1) + 1e-12)).unsqueeze(-1)
    curvature = (precision * powers).sum(1).mean(-1, keepdim=True) + 1e-12
    modes = phase.spectrum + model.cosine_modes((precision * error.imag).sum(1)) / curvature
    shown = (power(modes) * curvature / (2 * model.length))[:, None, slowest:]
    candidates = torch.logspace(*_VARIANCE_GRID, dtype=shown.dtype, device=shown.device)
    expected = ((candidates * curvature.detach()).unsqueeze(-1) / model.roughness[slowest:]).add_(1)
    likeliest = candidates[((shown.detach() / expected).sum(-1) + expected.log_().sum(-1)).argmin(-1)]
    return torch.where(phase.is_unknown[:, 0], likeliest, phase.variance[:, 0])


def _calibrated_llr(
    model: LinkModel, state: State, decided: Tensor, residual: Tensor, noise: Tensor
) -> Tensor:
    """Without a code, nothing checks the bits, so what the frame adds to the prior may be scaled down."""
    llr, prior, bits_per_symbol = state.bits.llr[:, 0], state.bits.prior[:, 0], model.demapper.bits_per_symbol
    repeats = is_repetitive(decided[:, 0])
    variance = state.symbols.cavity_variance[:, 0]
    shares = variance / variance.maximum(burst_variance(model, residual.detach(), noise.detach()))
    shares = shares.minimum(_credible_share(model, state, noise)).repeat_interleave(bits_per_symbol, -1)
    return prior + softened(shares * (llr - prior), DOUBTED_BER * repeats.to(llr.dtype))


def _credible_share(model: LinkModel, state: State, noise: Tensor) -> Tensor:
    """Of the LLRs ``(B, 1)``. Free bits can fit a tone, or confirm a channel that is far off.

    No symbol is surer than a matched filter would be in that ``noise``, nor than the capacity that the
    frame's own spectrum shows above it.
    """
    signal, noise = model.pilot_power + model.load, noise + 1e-12
    matched = ((signal - noise).clamp_min(0) / (signal * noise)).sum(1, keepdim=True)
    # The log of a periodogram falls short of the spectrum's by Euler's constant.
    spectrum = (power(torch.fft.fft(state.received, norm="ortho")) + 1e-12).log().mean(-1) + np.euler_gamma
    capacity = (spectrum - noise.log()).clamp_min(0).sum(1, keepdim=True) / model.load
    most = matched.log1p().minimum(capacity).expm1()
    return (most / state.symbols.cavity_variance.reciprocal().mean(-1)).clamp_max(1)


def _channel(
    model: LinkModel, state: State, pulse: Pulse, noise: Tensor, phase_noise: Tensor, status: Tensor
) -> ChannelEstimate:
    """The modes as the atoms of a fine grid."""
    belief, dopplers, delays = state.channel, model.dopplers, model.delays
    grid = ((belief.mean[:, :, 0] @ delays.gains).mT @ dopplers.gains) * math.sqrt(model.length)

    def each(shared: Tensor) -> Tensor:
        return shared.unsqueeze(1).expand(*noise.shape, *shared.shape[1:])

    return ChannelEstimate(
        gains=grid.flatten(2),
        delays=delays.points.unsqueeze(-1).expand(grid.shape).flatten(2),
        dopplers=dopplers.points.expand(grid.shape).flatten(2),
        phase=each(state.phase.phase),
        pulse=pulse,
        c1=model.waveform.prefix_rate,
        num_paths=each(torch.ones_like(status)),
        noise_variance=noise,
        iterations=each(state.depth[:, 0].long()),
        status=each(status),
        phase_noise_variance=each(phase_noise),
    ).strongest_first(over_antennas=True)
