"""What the targets leave of a burst: its map, and the test that it is white noise."""

import math

import torch
from torch import Tensor

from unfolded_jpnce._core.numerics import energy, phasor, power
from unfolded_jpnce.channel_models.specular import candidates
from unfolded_jpnce.channel_models.specular.fit import Fit
from unfolded_jpnce.estimators.diagnosis import FLAG_FALSE_ALARM, lags_to_test
from unfolded_jpnce.link.ambiguity import AMBIGUITY_LIMIT
from unfolded_jpnce.link.transform import lagged_copies
from unfolded_jpnce.sensing.burst import BurstModel

# Of a burst's energy. What lies below is rounding.
_LEAST_NOISE_SHARE = 1e-10
# Nearer than this, two echoes share a main lobe [cells].
_MAIN_LOBE = 1.5


def restored_map(model: BurstModel, fit: Fit, noise_variance: Tensor) -> Tensor:
    """Power over noise ``(B, D, V)``: the residual's matched filter, and each target as a clean main lobe.

    The sidelobes of data would bury all else.
    """
    (delays, dopplers), paths = candidates.search_axes(model), fit.paths
    steps = candidates.DOPPLER_OVERSAMPLING if model.has_doppler else 1
    left = model.turned(paths).match_filtered(fit.residual, delays, len(dopplers) // 2, steps)

    def lobes(axis: Tensor, centres: Tensor) -> Tensor:
        """Gaussian, with the curvature of a sinc²."""
        return (-(math.pi**2) / 3 * (axis - centres.unsqueeze(-1)).square()).exp()

    energies = power(paths.gains[:, 0]) * energy(fit.atoms)
    clean = (lobes(delays, paths.delays) * energies.unsqueeze(-1)).mT @ lobes(dopplers, paths.dopplers)
    return (left + clean) / noise_variance.unsqueeze(-1)


def is_ambiguous(model: BurstModel) -> Tensor:
    """Whether two echoes that lie apart in the ranges look nearly alike ``(B,)``."""
    (delays, dopplers), steps = candidates.search_axes(model), candidates.DOPPLER_OVERSAMPLING
    reach = min(len(dopplers) - 1, steps * model.length // 2)
    likeness = model.match_filtered(model.copies[:, :1], delays, reach, steps)
    apart = torch.arange(-reach, reach + 1, device=delays.device).abs() / steps
    return (likeness * (apart.maximum(delays.unsqueeze(-1)) > _MAIN_LOBE)).amax((1, 2)) > AMBIGUITY_LIMIT**2


def echoes_left(model: BurstModel, sent: Tensor, fit: Fit) -> tuple[Tensor, Tensor]:
    """Whether the residual has a peak at any Doppler and near delay, and too much energy in the ranges."""
    # An echo of the radar's own oscillator is steadiest as it was received.
    residual = fit.residual * phasor(fit.paths.phase * model.geometry.own_oscillator).unsqueeze(1)
    geometry, last, reach = model.geometry, math.ceil(model.max_delay), int(model.max_doppler)
    earliest, latest = lags_to_test(model.max_delay, geometry.length)
    lags = range(earliest, latest + 1)
    bins = torch.arange(model.length, device=sent.device)
    bins, signals = bins.minimum(model.length - bins), torch.cat((residual, model.copies[:, :1]), 1)
    peak = inside = overlaps = torch.zeros_like(residual.real[:, 0, 0])
    for lag in lags:
        copy = geometry.joined(lagged_copies(sent, (lag, lag), geometry.c1)[:, :, 0])
        matches, ambiguity = power(torch.fft.fft(copy.conj().unsqueeze(1) * signals)).unbind(1)
        peak = peak.maximum(matches.amax(-1))
        if 0 <= lag <= last:
            pairs = (2 - (lag == 0)) * (last + 1 - lag) * (2 * reach + 1 - bins).clamp_min(0)
            inside, overlaps = (
                inside + (matches * (bins <= reach)).sum(-1),
                overlaps + (ambiguity * pairs).sum(-1),
            )
    noise, cells = energy(residual[:, 0]) / model.num_samples, (last + 1) * int((bins <= reach).sum())
    noise = noise + _LEAST_NOISE_SHARE / model.num_samples
    has_peak = peak > noise * math.log(len(lags) * model.length / FLAG_FALSE_ALARM)
    # A Gamma law with the variance that the cells' overlaps give their sum, at a given total energy.
    scale = ((overlaps - cells**2 / model.num_received) / cells).clamp_min(1)
    return has_peak, torch.special.gammaincc(cells / scale, inside / (noise * scale)) < FLAG_FALSE_ALARM
