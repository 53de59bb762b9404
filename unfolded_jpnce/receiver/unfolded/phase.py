"""The phase step."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from unfolded_jpnce._core.numerics import average, phasor, power
from unfolded_jpnce.inference.wiener import PHASE_NOISE_RANGE
from unfolded_jpnce.layers.control import Knob
from unfolded_jpnce.receiver.unfolded.control import Controls, over_streams
from unfolded_jpnce.receiver.unfolded.model import LinkModel
from unfolded_jpnce.receiver.unfolded.state import PhaseBelief, State, known_power
from unfolded_jpnce.receiver.unfolded.whitening import Residual

# The channel step takes from the same residual.
_STEP = 0.5
# The share of MacKay's step on σ² that a layer takes.
_RATE = 0.3


class PhaseStep(nn.Module):
    r"""One Gauss-Newton step on each oscillator's Wiener phase φ, and MacKay's step on its variance σ².

    It is the subspace step (18) of JPNCE-SBL. The cosine modes of a random walk are independent, with
    precisions ``λ_k/σ²``, so with one mean curvature c for all samples each mode is a scalar problem:

    .. math:: g[n] = 2 \operatorname{Im}\big(e^{j\varphi[n]} r^*[n] \, z[n]\big), \quad
        \Phi_k \leftarrow \Phi_k + \alpha \frac{\sigma^2 G_k - \lambda_k \Phi_k}{\sigma^2 c + \lambda_k},
        \quad \sigma^2 \leftarrow \frac{\sum_k \lambda_k \Phi_k^2}{\sum_k \sigma^2 c/(\sigma^2 c + \lambda_k)}

    z is the whitened residual, and capitals are cosine transforms. The channel holds the mean phase. That g
    is of a phase at the receiver. A stream's own phase turns its samples s before the channel, and has
    ``g = 2 Im(s* Hᴴz)``.
    """

    knobs = (
        Knob("phase_step", 2.0, factor=True),
        Knob("phase_weight", 3.0, factor=True),
        Knob("phase_noise_rate", 2.0, factor=True),
        Knob("phase_noise_gain", 1.5, factor=True),
    )

    def forward(
        self, model: LinkModel, state: State, controls: Controls, residual: Residual, matched: Tensor
    ) -> State:
        """``matched`` is ``Hᴴz`` as samples ``(B, U, N)``."""
        old, length, whitener = state.phase, model.length, residual.whitener
        knobs = (controls[knob.name] for knob in self.knobs)
        step, weight, rate, gain = map(over_streams, knobs) if model.shared_oscillator else knobs
        gradient = model.cosine_modes(_gradient(model, state, residual, matched))
        curvature = 2 * known_power(model, state.symbols) * average(whitener.information, -1)
        if whitener.quiet_weights is not None:
            # A rough phase moves the whole signal into the quiet bins.
            in_quiet_bins = whitener.quiet_weights.sum((1, 2)).unsqueeze(-1) / length
            curvature = curvature + 2 * state.channel.strength * in_quiet_bins
        curvature = model.by_oscillator(curvature).unsqueeze(-1)
        # Before the first layer there is no channel to measure a phase against.
        variance = (weight * old.variance * (state.depth > 0)).unsqueeze(-1)
        inverse = (model.roughness > 0) / (variance * curvature + model.roughness + 1e-12)
        descent = variance * gradient - model.roughness * old.spectrum
        spectrum = old.spectrum + descent * (_STEP * step.unsqueeze(-1) * inverse)
        phase = torch.fft.irfft(spectrum, 2 * length)[..., :length]

        freedom = (variance * curvature * inverse).sum(-1)
        shown = (power(spectrum) @ model.roughness) / (2 * length * old.variance + 1e-12)
        learned = old.variance * gain * ((shown + 1) / (freedom + 1)) ** (_RATE * rate)
        variance = torch.where(old.is_unknown, learned.clamp(*PHASE_NOISE_RANGE), old.variance)
        removed = (
            (state.received * phasor(-phase), None)
            if model.shared_oscillator
            else (state.received, phasor(phase))
        )
        return replace(state, phase=PhaseBelief(spectrum, phase, variance, old.is_unknown, freedom, *removed))


def _gradient(model: LinkModel, state: State, residual: Residual, matched: Tensor) -> Tensor:
    """g ``(B, O, N)``."""
    if model.shared_oscillator:
        return 2 * (state.phase.derotated.conj() * residual.whitened).imag.sum(1, keepdim=True)
    return 2 * (residual.sent.conj() * matched).imag
