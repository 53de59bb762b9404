"""The symbol step."""

from dataclasses import dataclass, replace

from torch import Tensor, nn

from unfolded_jpnce._core.numerics import average, power, total
from unfolded_jpnce.layers.control import Knob
from unfolded_jpnce.receiver.unfolded.control import Controls
from unfolded_jpnce.receiver.unfolded.frame_model import FrameModel
from unfolded_jpnce.receiver.unfolded.mixing import StreamMatrix, stacked
from unfolded_jpnce.receiver.unfolded.model import LinkModel
from unfolded_jpnce.receiver.unfolded.state import State, fitted_share, known_power
from unfolded_jpnce.receiver.unfolded.whitening import covariance_knobs, covariance_parts

# The solve starts from this share of what the layer's whitened residual gives.
_WARM_START = 0.4
# The share of the channel's error that the fitted degrees of freedom leave unaccounted for.
_ERROR_SHARE = 0.4
# Samples at one end of the frame are heard at the other too, through the prefix and the pulse's precursors.
# Without this share of that gain, the step overshoots where the channel is far stronger there.
_END_LEAK = 0.2
# 50 dB below a symbol.
_LEAST_VARIANCE = 1e-5

_CAVITY_KNOBS = (
    Knob("warm_start", 2.0, factor=True),
    Knob("solver_step", 1.0, factor=True),
    Knob("cavity_gain", 1.0, factor=True),
    Knob("cavity_memory", 0.8),
    Knob("self_fit", 2.0, factor=True),
    Knob("exposure", 3.0, factor=True),
    Knob("cavity_variance", 3.0, factor=True),
    Knob("channel_error", 4.0, factor=True),
    Knob("exposure_variance", 3.0, factor=True),
)


@dataclass(frozen=True)
class TileFilter:
    """The symbol step's preconditioner P, and the κ that it implies.

    Attributes:
        gram: ``HᴴH/d`` on each tile.
        errors: ``(1/v + HᴴH/d)⁻¹`` on each tile, which is ``v P``.
        site_precision: 1/v ``(B, U, 1, G)``.
    """

    model: FrameModel
    gram: StreamMatrix
    errors: StreamMatrix
    site_precision: Tensor

    @classmethod
    def of(cls, model: FrameModel, gram: StreamMatrix, site_variance: Tensor, leaks: Tensor) -> "TileFilter":
        """``leaks (B, U, T, F)`` is what reaches a tile from the others, in the units of ``gram``."""
        leaks = leaks + _END_LEAK * model.tiles.from_other_end(stacked(gram.diagonal, 1))
        site_precision = 1 / site_variance.unsqueeze(2)
        return cls(model, gram, gram.loaded_inverse(site_precision + leaks), site_precision)

    def __call__(self, symbols: Tensor) -> Tensor:
        """P times ``symbols (B, U, S)``."""
        tiles = self.model.tiles.analysed(self.model.modulated(symbols))
        passed = stacked(self.errors.times(tiles.unbind(1)), 1) * self.site_precision
        return self.model.demodulated(self.model.tiles.synthesised(passed))

    def uncertainty(self) -> Tensor:
        """1/κ ``(B, U, G)``."""
        shown = self.errors.product_diagonal(self.gram) * self.site_precision
        return 1 / (self.model.tile_means(shown).clamp_min(0) + 1e-6)


class SymbolStep(nn.Module):
    r"""The linear step of orthogonal AMP (Ma and Ping, 2017): what the samples say of each symbol.

    For the site s of variance v and the disturbance d, the LMMSE estimate is ``s + v m``. One Richardson
    step improves the m that the layer's whitened residual z gives. Its preconditioner P is a U×U matrix on
    each tile, and acts after the antennas are combined. The unbiased estimate and its variance follow:

    .. math:: m = H^H z, \quad m \leftarrow m + P \big(H^H (r - H (s + v m))/d - m\big), \quad
        P \approx (I + v H^H H/d)^{-1}

    .. math:: \kappa = \tfrac1N \operatorname{tr}(P H^H H/d), \quad
        \tilde x = s + \frac{1 + f}{\kappa} m, \quad \tilde v = \frac1\kappa - v + \varepsilon

    The channel and the phase were fitted to the same samples, and hide the share f of a symbol's error.
    Both f and the channel's error ε are larger where the symbol's echoes resemble the pilots'. Subcarriers
    are not spread over the fades, so each has a κ of its own.
    """

    knobs = (*covariance_knobs("symbol"), *_CAVITY_KNOBS)

    def forward(self, model: LinkModel, state: State, controls: Controls, first: Tensor) -> State:
        """``first`` is ``Hᴴz`` as samples ``(B, U, N)``."""
        warm, step, gain, memory, self_fit, exposed, scale, error_scale, exposed_scale = (
            controls[knob.name].unsqueeze(-1) for knob in _CAVITY_KNOBS
        )
        channel, old = state.channel, state.symbols
        site_variance, disturbance, leaks = covariance_parts(state, controls, "symbol")
        precision = 1 / disturbance[..., None, None]
        gram = StreamMatrix.gram(channel.gains, channel.powers, precision)
        filtered = TileFilter.of(model, gram, site_variance, total(leaks * precision.unsqueeze(2), 1))
        matched = (_WARM_START * warm) * model.demodulated(first)
        explained = model.spectrum(old.site + model.by_symbol(site_variance) * matched)
        left = (state.phase.derotated - model.through(channel.responses, explained)) * precision[..., 0]
        matched = matched + step * filtered(model.matched(channel.responses, model.by_mode(left)) - matched)

        share = average(fitted_share(model, state), 1)[:, None, None]
        known = known_power(model, old).unsqueeze(-1)
        near_pilots = (exposed * share * (model.pilot_power.unsqueeze(-1) / 2) / known) * model.exposure
        uncertainty = filtered.uncertainty()
        strength = _strengths(model, channel.responses)
        unbiasing = gain * model.by_symbol(uncertainty) * (1 + self_fit * share / 2 + near_pilots) / strength
        cavity = old.site + unbiasing * matched
        error = total(average(channel.error, 1).unsqueeze(-1) * known, 1).unsqueeze(1)
        error = error * (_ERROR_SHARE / left.shape[1]) / channel.strength.unsqueeze(-1)
        variance = scale * (uncertainty - site_variance).clamp_min(_LEAST_VARIANCE) + error_scale * error
        variance = model.by_symbol(variance) + model.by_symbol(exposed_scale * uncertainty) * near_pilots
        symbols = replace(
            old, cavity=cavity + memory * (old.cavity - cavity), cavity_variance=variance / strength
        )
        return replace(state, symbols=symbols)


def _strengths(model: LinkModel, responses: Tensor) -> Tensor | float:
    """The channel's power on each subcarrier, over that of its band."""
    if model.subcarriers is None:
        return 1.0
    powers = power(responses).sum((1, 3))
    powers = powers.gather(-1, model.subcarriers.bins.expand(len(powers), -1, -1)) + 1e-4
    return powers / model.by_symbol(model.band_means(powers))
