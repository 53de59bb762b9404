"""The exact posterior with a variance for each symbol, at a cost of N³."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from unfolded_jpnce._core.numerics import total_energy
from unfolded_jpnce.inference.linear_step import LinearProblem, LinearStep
from unfolded_jpnce.inference.wiener import roughness
from unfolded_jpnce.linalg.convolution import each_convolved
from unfolded_jpnce.receiver.beliefs import Gaussian
from unfolded_jpnce.receiver.layout import Layout
from unfolded_jpnce.receiver.propagation.gaussian_model import GaussianModel, Solution


class DenseSolver:
    """Normal equations in the channel's parameters and the symbols, with the phase eliminated."""

    shares_variance = False

    def __init__(self, layout: Layout) -> None:
        self._carriers = layout.data_carriers

    @staticmethod
    def frame_values(length: int, num_parameters: int, num_antennas: int) -> int:
        """The real values that solving one frame holds at once, given the parameters of one antenna."""
        seen, unknowns = 2 * length + num_parameters, 2 * length + num_antennas * num_parameters
        return num_antennas * seen * (8 * length + seen) + 3 * unknowns**2

    def responses(self, taps: Tensor) -> Tensor:
        """What each symbol adds to the frame ``(B, A, S, N)`` through ``taps (B, A, L, N)``."""
        return each_convolved(taps, self._carriers)

    def __call__(self, model: GaussianModel) -> Solution:
        problem = _problem(model, self.responses(model.channel.taps))
        return _solution(model, replace(problem, num_kept=model.channel.offset.shape[-1]).solved())

    def symbol_posterior(self, model: GaussianModel) -> tuple[Tensor, Tensor, Tensor]:
        """The symbols' mean ``(B, 2S)`` and covariance, and where they could not be found."""
        found = _problem(model, self.responses(model.channel.taps)).solved()
        split = model.channel.offset.shape[-1]
        mean, root = model.symbols + found.step[:, split:], found.root[:, split:, split:]
        covariance = root @ root.mT * (model.noise_variance / 2).unsqueeze(-1)
        return mean, covariance, found.failed | ~mean.sum(-1).isfinite()


def with_known_symbols(model: GaussianModel) -> tuple[Solution, LinearStep]:
    """The posterior of the channel and the phase alone, at a cost that grows as N, and the step behind it."""
    none = model.symbols[:, :0]
    model = replace(model, symbols=none, sites=Gaussian(none, none))
    found = _problem(model, None).solved()
    return _solution(model, found), found


def negative_log_evidence(model: GaussianModel, found: LinearStep) -> Tensor:
    """``(B,)`` [nats], less ``AN log 2π``; infinite where the step broke down."""
    loading, half_noise = found.problem.loading, model.noise_variance[:, 0] / 2
    misfit = total_energy(found.residual) + (loading * (found.problem.offset + found.step).square()).sum(-1)
    cost = misfit / half_noise + 2 * model.derotated.shape[1:].numel() * half_noise.log()
    if model.phase_noise_variance is not None:
        cost = cost + roughness(model.phase + found.phase_step) / model.phase_noise_variance[:, 0]
    cost = (cost - loading.log().sum(-1) + found.log_determinant) / 2
    return cost.masked_fill(found.failed | cost.isnan(), math.inf)


def _problem(model: GaussianModel, responses: Tensor | None) -> LinearProblem:
    channel, sites, variance = model.channel, model.sites, model.phase_noise_variance
    half_noise = model.noise_variance / 2
    return LinearProblem(
        replace(channel.derivatives, responses=responses),
        channel.signal,
        model.derotated - channel.prediction,
        model.phase,
        None if variance is None else variance / half_noise,
        loading=torch.cat((half_noise.expand_as(channel.offset), half_noise / sites.variance), -1),
        offset=torch.cat((channel.offset, model.symbols - sites.mean), -1),
    )


def _solution(model: GaussianModel, found: LinearStep) -> Solution:
    half_noise, split = model.noise_variance / 2, model.channel.offset.shape[-1]
    symbols = Gaussian(model.symbols + found.step[:, split:], half_noise * found.variances[:, split:])
    taken = (1 - found.problem.loading * found.variances).sum(-1, keepdim=True)
    phase_freedom = found.phase_freedom - found.shared_freedom
    return Solution(
        step=found.step[:, :split],
        root=found.root[:, :split] * half_noise.sqrt().unsqueeze(-1),
        cavity=symbols.without(model.sites),
        phase=model.phase + found.phase_step,
        residual=found.residual,
        noise_freedom=2 * model.derotated.shape[1:].numel() - (taken + phase_freedom),
        phase_freedom=phase_freedom,
        failed=found.failed,
    )
