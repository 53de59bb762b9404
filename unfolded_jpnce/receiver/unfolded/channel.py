"""The channel step."""

from dataclasses import replace

from torch import nn

from unfolded_jpnce._core.numerics import total_energy
from unfolded_jpnce.layers.control import Knob
from unfolded_jpnce.receiver.unfolded.control import Controls
from unfolded_jpnce.receiver.unfolded.model import LinkModel
from unfolded_jpnce.receiver.unfolded.state import ChannelBelief, State, known_power
from unfolded_jpnce.receiver.unfolded.whitening import Residual

# The share of the trace that counts, about where training leaves it.
_TRACE = 0.7
# The frames are scaled to a gain of 1 for each stream, noise included. This bounds a loop that diverges.
_LARGEST_GAIN = 4.0


class ChannelStep(nn.Module):
    r"""One preconditioned gradient step with momentum on the channel's coefficients w.

    It stands for the posterior (11) of JPNCE-SBL. The data are integrated out under their Gaussian site s, so
    their errors count as noise of covariance C. With the whitened residual ``z = C⁻¹(r − H s)``, each mode's
    own channel ``H_k``, and data m between their site and their posterior mean:

    .. math:: g_k = (H_k m)^H z - v \operatorname{tr}(H_k^H C^{-1} H) - w_k/\gamma_k, \quad
        \Sigma_k = \big(1/\gamma_k + (H_k m)^H C^{-1} H_k m\big)^{-1}, \quad
        w_k \leftarrow w_k + \alpha \Sigma_k g_k + \mu \, \Delta w_k

    The trace is the gradient of ``log det C``. The momentum μ is Polyak's heavy ball.
    """

    knobs = (
        Knob("channel_step", 1.5, factor=True),
        Knob("channel_momentum", 0.9),
        Knob("channel_shrinkage", 3.0, factor=True),
        Knob("channel_trace", 2.0, factor=True),
        Knob("channel_site_share", 2.0),
        Knob("channel_variance", 3.0, factor=True),
    )

    def forward(self, model: LinkModel, state: State, controls: Controls, residual: Residual) -> State:
        channel, symbols, whitener = state.channel, state.symbols, residual.whitener
        step, momentum, shrinkage, trace, site_share, scale = (
            controls[knob.name][:, None, :, None, None] for knob in self.knobs
        )
        sent = model.spectrum(symbols.mean + (site_share[:, 0, :, 0] + 0.5) * (symbols.site - symbols.mean))
        gradient = (residual.modes * sent.conj()[:, None, :, None]) @ model.over_frequency.mH
        determinant = model.tiles.mode_means(whitener.smoother)
        known = model.length * known_power(model, symbols)[:, None, :, None, None]
        information = known * model.tiles.mode_power_means(whitener.diagonal).unsqueeze(2)
        if model.quiet is not None and whitener.quiet_weights is not None:
            in_quiet_bins = whitener.quiet_weights @ model.quiet.pilot_powers.flatten(0, 1).T
            information = information + in_quiet_bins.view_as(information)

        precision = 1 / (shrinkage * channel.prior_variance)
        gradient = gradient - (_TRACE * model.length) * trace * determinant - precision * channel.mean
        change = gradient * (step / (information + precision)) + momentum * channel.last_step
        mean = channel.mean + change
        excess = total_energy(mean) / (_LARGEST_GAIN * mean.shape[2])
        mean = mean * excess.clamp_min(1).rsqrt()[..., None, None]
        variance = 1 / (information / scale + 1 / channel.prior_variance)
        return replace(state, channel=ChannelBelief.of(model, mean, variance, channel.prior_variance, change))
