"""The exact posterior with a variance for each symbol, at a cost of N³."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from unfolded_jpnce._core.linear_step import LinearProblem, LinearStep
from unfolded_jpnce._core.numerics import total_energy
from unfolded_jpnce._core.wiener import roughness
from unfolded_jpnce.receiver.beliefs import Gaussian
from unfolded_jpnce.receiver.gaussian_model import GaussianModel, Solution
from unfolded_jpnce.receiver.layout import Layout


@dataclass(frozen=True)
class DenseSolution(Solution):
    """With the symbols' mean ``(B, 2S)``, and the step of all unknowns, whose last are the symbols."""

    symbol_mean: Tensor
    whole: LinearStep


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
        return by_sample.permute(1, 2, 0).unflatten(0, taps.shape[:2])

    def __call__(self, model: GaussianModel) -> DenseSolution:
        return _solve(model, self.responses(model.channel.taps))


def with_known_symbols(model: GaussianModel) -> DenseSolution:
    """The posterior of the channel and the phase alone, at a cost that grows as N."""
    none = model.symbols[:, :0]
    return _solve(replace(model, symbols=none, sites=Gaussian(none, none)), None)


def _solve(model: GaussianModel, responses: Tensor | None) -> DenseSolution:
    channel, sites, variance = model.channel, model.sites, model.phase_noise_variance
    half_noise, split = model.noise_variance / 2, channel.offset.shape[-1]
    samples = model.derotated.shape[1:].numel()
    offset = torch.cat((channel.offset, model.symbols - sites.mean), -1)
    loading = torch.cat((half_noise.expand_as(channel.offset), half_noise / sites.variance), -1)
    found = LinearProblem(
        replace(channel.derivatives, responses=responses),
        channel.signal,
        model.derotated - channel.prediction,
        model.phase,
        None if variance is None else variance / half_noise,
        loading,
        offset,
    ).solved()

    phase, phase_freedom = model.phase + found.phase_step, found.phase_freedom - found.shared_freedom
    misfit = total_energy(found.residual) + (loading * (offset + found.step).square()).sum(-1)
    cost = misfit / half_noise[:, 0] + 2 * samples * half_noise[:, 0].log()
    cost = cost + (found.log_determinant - loading.log().sum(-1))
    if variance is not None:
        cost = cost + roughness(phase) / variance[:, 0]
    symbols = Gaussian(model.symbols + found.step[:, split:], half_noise * found.variances[:, split:])
    return DenseSolution(
        step=found.step[:, :split],
        root=found.root[:, :split] * half_noise.sqrt().unsqueeze(-1),
        cavity=symbols.without(sites),
        phase=phase,
        residual=found.residual,
        noise_freedom=2 * samples - (1 - loading * found.variances).sum(-1, keepdim=True) - phase_freedom,
        phase_freedom=phase_freedom,
        cost=(cost / 2).masked_fill(found.failed, math.inf),
        symbol_mean=symbols.mean,
        whole=found,
    )
