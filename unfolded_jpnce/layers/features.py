"""Scale-free statistics of a state, for the networks that adjust the knobs.

All are logarithms of ratios, scaled to about ±1, and none has a shape that depends on N.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_jpnce.layers.state import SBLState
from unfolded_jpnce.numerics import energy, power

NUM_FRAME_FEATURES = 7
NUM_ATOM_FEATURES = 8 + NUM_FRAME_FEATURES
_TINY = 1e-14


def frame_features(state: SBLState) -> Tensor:
    """``(B, 1, NUM_FRAME_FEATURES)``."""
    posterior, residual = state.posterior, state.residual()
    length, precision = residual.shape[-1], posterior.noise_precision.squeeze(-1)
    misfit = energy(residual) / length + _TINY
    # Phase errors lie across the signal, so what lies along it is noise or missing paths.
    along = (posterior.signal.conj() * residual).real.square() / (power(posterior.signal) + 1e-6)
    radial = 2 * along.mean(-1) + _TINY
    phase_noise = state.phase_noise_variance.squeeze(-1) / length
    features = (
        (misfit * length).log() / 4 + 1.5,
        (misfit * precision).log() / 2,
        (radial / misfit + 1e-3).log(),
        (phase_noise / radial + 1e-5).log() / 4 + 0.5,
        (phase_noise * length + 1e-6).log().expand_as(misfit) / 3 + 2.5,
        (posterior.determination.sum(-1) / length + 1e-2).log() + 1.5,
        (energy(posterior.signal) + 1e-2).log(),
    )
    return torch.stack(features, -1).unsqueeze(1)


def significance(state: SBLState) -> Tensor:
    """The log of each gain's power over the noise variance, ``(B, M)``."""
    return (power(state.posterior.mean) * state.posterior.noise_precision + 1e-4).log()


def atom_features(state: SBLState, frame: Tensor) -> Tensor:
    """``(B, M, NUM_ATOM_FEATURES)``, given the frame's features."""
    posterior, dopplers = state.posterior, state.dictionary.dopplers
    prior, strength = posterior.prior_variance, power(posterior.mean)
    sensitivity = (posterior.determination + 1e-7) * prior
    floor = 1e-2 / posterior.noise_precision
    beside = pad(strength.view(dopplers.shape), (1, 1))
    left, right = beside[..., :-2].flatten(1) + floor, beside[..., 2:].flatten(1) + floor
    gaps = pad(dopplers.diff().abs(), (1, 1), value=1.0)
    gap = (left * gaps[..., :-1].flatten(1) + right * gaps[..., 1:].flatten(1)) / (left + right)
    features = (
        significance(state) / 4,
        (prior * posterior.noise_precision + 1e-4).log() / 4,
        (posterior.determination + 1e-4).log() / 3 + 1,
        (strength / sensitivity + 1e-2).log() / 2,
        (strength / prior + 1e-4).log() / 3 + 1,
        (strength + 1e-9).log() / 5 + 2,
        ((left + right) / (strength + floor)).log() / 5,
        (gap + 0.05).log(),
    )
    return torch.cat((torch.stack(features, -1), frame.expand(-1, prior.shape[1], -1)), -1)
