"""The step on the channel's prior and on the noise level."""

from dataclasses import replace

import torch
from torch import Tensor, nn
from torch.nn.functional import pad, silu

from unfolded_jpnce._core.numerics import average, power
from unfolded_jpnce.layers.control import Knob
from unfolded_jpnce.receiver.unfolded.control import Controls, Dense, over_streams
from unfolded_jpnce.receiver.unfolded.model import LinkModel
from unfolded_jpnce.receiver.unfolded.state import State

# The shares of MacKay's steps that a layer takes.
_PRIOR_RATE, _NOISE_RATE = 0.4, 0.6
# A pool of coefficients counts as having shown its prior this often before, which steadies a weak one.
_PSEUDO_COUNT = 0.3
# γ stays within these factors of its first value, and the noise within these shares of the signal.
_PRIOR_RANGE, _NOISE_RANGE = (1e-3, 3e2), (1e-5, 3.0)
# A silent stream keeps a prior 40 dB below the others'.
_LEAST_STRENGTH = 1e-4
_NUM_FEATURES = 11


class PriorStep(nn.Module):
    r"""MacKay's fixed-point steps on the coefficients' variances γ and on each antenna's noise variance.

    They stand for (13) of JPNCE-SBL. One frame says little about one coefficient, so the evidence is pooled
    over each delay mode, each Doppler mode and each antenna. With ``δ_k = 1 − Σ_k/γ_k``:

    .. math:: \gamma_k \leftarrow \gamma_k \prod_{\text{pools } P \ni k}
        \Big(\frac{\sum_{i \in P} |w_i|^2/\gamma_i}{\sum_{i \in P} \delta_i}\Big)^{\rho_P}, \quad
        \sigma_n^2 \leftarrow \sigma_n^2 \Big(\frac{\|z\|^2}{\operatorname{tr} C^{-1}}\Big)^{\rho}

    A small network adds to each mode's step what it learns from the neighbouring modes.
    """

    knobs = (
        Knob("delay_prior_rate", 2.0, factor=True),
        Knob("doppler_prior_rate", 2.0, factor=True),
        Knob("antenna_prior_rate", 2.0, factor=True),
        Knob("own_prior_rate", 0.7),
        Knob("prior_return", 0.5),
        Knob("noise_rate", 2.0, factor=True),
        Knob("quiet_noise_rate", 1.5),
        Knob("noise_gain", 1.5, factor=True),
    )

    def __init__(self, hidden_size: int) -> None:
        super().__init__()
        self.hidden = self.output = None
        if hidden_size:
            self.hidden, self.output = Dense(_NUM_FEATURES, hidden_size), Dense(hidden_size, 1).zeroed()

    def forward(self, model: LinkModel, state: State, controls: Controls) -> State:
        channel, misfits = state.channel, state.misfits
        by_delay, by_doppler, by_antenna, own, back = (
            controls[knob.name][:, None, :, None, None] for knob in self.knobs[:5]
        )
        both = torch.stack((power(channel.mean) / channel.prior_variance, channel.determination))
        usual = model.prior * channel.strength[:, None, :, None, None].clamp_min(_LEAST_STRENGTH)
        moved, together = (channel.prior_variance / usual).log(), both.sum(2, keepdim=True)
        delays, dopplers = together.sum(-2, keepdim=True), together.sum(-1, keepdim=True)
        pooled = by_delay * _log_ratio(delays) + by_doppler / 3 * _log_ratio(dopplers)
        pooled = pooled + by_antenna / 3 * _log_ratio(both.sum((-2, -1), keepdim=True))
        change = _PRIOR_RATE * pooled + own * _log_ratio(together) - back * moved
        if self.hidden is not None and self.output is not None:
            features = torch.cat(
                (
                    _features(state, dopplers[..., 0], moved.mean((1, 4)), model.dopplers.powers, 1),
                    _features(state, delays[..., 0, :], moved.mean((1, 3)), model.delays.powers, -1),
                ),
                2,
            )
            learned = self.output(silu(self.hidden(features))).tanh().unsqueeze(1)
            change = change + learned[..., : len(model.prior), :] + learned[..., len(model.prior) :, :].mT
        prior = usual * (moved + change).exp().clamp(*_PRIOR_RANGE)
        # The posterior follows its prior, so that the two always give the frame's own information.
        variance = 1 / (1 / prior + (1 / channel.variance - 1 / channel.prior_variance).clamp_min(0))

        rate, quiet_rate, gain = (over_streams(controls[knob.name]) for knob in self.knobs[5:])
        evidence = _NOISE_RATE * rate * misfits.samples.log() + quiet_rate * misfits.quiet_bins.log()
        noise = state.noise_variance * gain * evidence.clamp(-2, 2).exp()
        return replace(
            state,
            channel=replace(channel, prior_variance=prior, variance=variance),
            noise_variance=noise.clamp(_NOISE_RANGE[0], _NOISE_RANGE[1] * len(model.pilots)),
        )


def _log_ratio(pools: Tensor) -> Tensor:
    """Of what the pools show, ``pools[0]``, to what they expect."""
    return ((pools[0] + _PSEUDO_COUNT) / (pools[1] + _PSEUDO_COUNT)).log()


def _features(state: State, pools: Tensor, moved: Tensor, powers: Tensor, axis: int) -> Tensor:
    """``(B, U, modes, features)`` of one axis, given its ``pools (2, B, 1, U, modes)``."""
    pools = pools[:, :, 0]
    around, onwards = pad(pools, (1, 1)), pools.flip(-1).cumsum(-1).flip(-1)
    ratios = _log_ratio(torch.stack((pools, around[..., :-2], around[..., 2:], onwards), -1))
    around = torch.cat((moved[..., :1], moved, moved[..., -1:]), -1)
    others = (
        (pools[1] + 0.1).log() / 2,
        moved / 2,
        (around[..., :-2] + around[..., 2:]) / 2 - moved,
        (powers * len(powers)).log() / 3,
        average(state.symbols.site_variance, -1).unsqueeze(-1).log() / 3,
        2 / (1 + state.depth.unsqueeze(-1)),
        torch.full_like(moved, axis),
    )
    return torch.cat((ratios, torch.stack(torch.broadcast_tensors(*others), -1)), -1)
