"""The exact posterior with a variance for each symbol, at a cost of N³."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from unfolded_jpnce._core.linearisation import Linearisation
from unfolded_jpnce._core.numerics import add_diagonal, inverse_factor, total_energy
from unfolded_jpnce._core.wiener import roughness
from unfolded_jpnce.receiver.beliefs import Gaussian
from unfolded_jpnce.receiver.gaussian_model import GaussianModel, Solution
from unfolded_jpnce.receiver.layout import Layout

# In machine epsilons of each unknown's curvature: what rounding may take from it.
_ROUNDING = 32


@dataclass(frozen=True)
class DenseSolution(Solution):
    """With the symbols' mean ``(B, 2S)``, a root of their covariance, and the equations behind them."""

    symbol_mean: Tensor
    symbol_root: Tensor
    equations: Linearisation


class DenseSolver:
    """Normal equations in the channel's parameters and the symbols, with the phase eliminated."""

    shares_variance = False

    def __init__(self, layout: Layout) -> None:
        copies = layout.copies(layout.carriers(layout.frame.data_indices))
        self._copies_by_sample = copies.permute(2, 1, 0).contiguous()

    @staticmethod
    def frame_values(length: int, num_parameters: int, num_antennas: int) -> int:
        """The real values that solving one frame holds at once, given the parameters of one antenna."""
        seen, unknowns = 2 * length + num_parameters, 2 * length + num_antennas * num_parameters
        return num_antennas * seen * (8 * length + seen) + 3 * unknowns**2

    def responses(self, taps: Tensor) -> Tensor:
        """What each symbol adds to the frame ``(B, A, S, N)`` through ``taps (B, A, L, N)``."""
        by_sample = taps.flatten(0, 1).permute(2, 0, 1).contiguous() @ self._copies_by_sample
        return by_sample.flatten(1).T.contiguous().unflatten(0, (*taps.shape[:2], -1))

    def __call__(self, model: GaussianModel) -> DenseSolution:
        return _solve(model, self.responses(model.channel.taps))


def with_known_symbols(model: GaussianModel) -> DenseSolution:
    """The posterior of the channel and the phase alone, at a cost that grows as N."""
    none = model.symbols[:, :0]
    return _solve(replace(model, symbols=none, sites=Gaussian(none, none)), model.channel.jacobian[:, :, :0])


def _solve(model: GaussianModel, responses: Tensor) -> DenseSolution:
    channel, sites, variance = model.channel, model.sites, model.phase_noise_variance
    half_noise, split = model.noise_variance / 2, channel.offset.shape[-1]
    samples = model.derotated.shape[1:].numel()
    residual = model.derotated - channel.prediction
    linear = Linearisation(
        [channel.jacobian, responses, 1j * responses],
        channel.signal,
        residual,
        model.phase,
        None if variance is None else variance / half_noise,
        channel.unknowns.num_own,
    )
    offset = torch.cat((channel.offset, model.symbols - sites.mean), -1)
    precision = torch.cat((torch.ones_like(channel.offset), 1 / sites.variance), -1)
    loading = half_noise * precision
    loading[:, :split] += _ROUNDING * torch.finfo(loading.dtype).eps * linear.curvature[:, :split]
    unscaled, failed = inverse_factor(add_diagonal(linear.information, loading))
    gradient = linear.gradient - half_noise * precision * offset
    step = (gradient.unsqueeze(1) @ unscaled @ unscaled.mT).squeeze(1)

    root, phase_step = unscaled * half_noise.sqrt().unsqueeze(-1), linear.phase_step(step)
    residual = residual - linear.change(step) - 1j * channel.signal * phase_step.unsqueeze(1)
    phase, phase_freedom, variances = model.phase + phase_step, linear.phase_freedom(), root.square().sum(-1)
    cost = total_energy(residual) / half_noise[:, 0] + 2 * samples * half_noise[:, 0].log()
    volumes = precision * root.diagonal(dim1=1, dim2=2).square()
    cost = cost + (precision * (offset + step).square() - volumes.log()).sum(-1)
    if linear.system is not None and variance is not None:
        phase_freedom = phase_freedom - linear.shared_freedom(unscaled)
        cost = cost + roughness(phase) / variance[:, 0] + linear.system.log_determinant()
    symbols = Gaussian(model.symbols + step[:, split:], variances[:, split:])
    return DenseSolution(
        step=step[:, :split],
        root=root[:, :split],
        cavity=symbols.without(sites),
        phase=phase,
        residual=residual,
        noise_freedom=2 * samples - (1 - precision * variances).sum(-1, keepdim=True) - phase_freedom,
        phase_freedom=phase_freedom,
        cost=(cost / 2).masked_fill(failed, math.inf),
        symbol_mean=symbols.mean,
        symbol_root=root[:, split:, split:],
        equations=linear,
    )
