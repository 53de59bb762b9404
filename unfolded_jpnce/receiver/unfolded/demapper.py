"""Between Gaussian observations of QAM symbols and the LLRs of their bits, one axis at a time."""

from dataclasses import dataclass

import torch
from torch import Tensor

from unfolded_jpnce._core.numerics import interleaved
from unfolded_jpnce._jit.dispatch import accelerated, run_kernel
from unfolded_jpnce.link.qam import axis_alphabet
from unfolded_jpnce.receiver.result import LARGEST_PRIOR

# Levels count as at least this likely beside the best [nats], since subnormal numbers are slow. It is twice
# the largest prior, which so cannot hide the observation.
_LEAST_LOG_WEIGHT = -2 * LARGEST_PRIOR


@dataclass(frozen=True)
class Demapper:
    r"""The posterior of each axis's level a, given an observation y and the prior LLRs λ of its bits b.

    .. math:: p(a) \propto \exp\Big({-\frac{(y - a)^2}{v}} + \sum_i b_i(a) \, \lambda_i\Big)

    Symbols are complex ``(..., S)``, their variances v broadcast over them, and LLRs are ``(..., S·bits)``.

    Attributes:
        levels: ``(K,)``.
        labels: ``(K, bits of an axis)``.
    """

    levels: Tensor
    labels: Tensor

    @classmethod
    def of(cls, order: int) -> "Demapper":
        levels, labels = axis_alphabet(order, torch.empty(0, dtype=torch.float64, device="cpu"))
        return cls(levels, labels.double())

    @property
    def bits_per_symbol(self) -> int:
        return 2 * self.labels.shape[1]

    @accelerated(lambda *given: _extrinsic_by_kernel(*given))
    def extrinsic(self, observed: Tensor, variance: Tensor, prior: Tensor) -> Tensor:
        """Each bit's LLR from the observation and the other bits' priors."""
        weights = self._weights(observed, variance, prior)
        # Not the log of their ratio, whose gradient overflows in single precision where a bit is sure.
        llr = (self.labels.T @ weights).log() - ((1 - self.labels.T) @ weights).log()
        return llr.view(len(llr), -1, 2).transpose(0, 1).reshape(prior.shape) - prior

    @accelerated(lambda *given: _moments_by_kernel(*given))
    def moments(self, observed: Tensor, variance: Tensor, prior: Tensor) -> tuple[Tensor, Tensor]:
        """Each symbol's posterior mean and variance."""
        weights = self._weights(observed, variance, prior)
        total, first, second = torch.stack((self.levels**0, self.levels, self.levels**2)) @ weights
        mean = first / total
        variances = (second / total - mean.square()).view(*observed.shape, 2)
        return torch.view_as_complex(mean.view_as(variances)), (
            variances[..., 0] + variances[..., 1]
        ).clamp_min(0)

    def _weights(self, observed: Tensor, variance: Tensor, prior: Tensor) -> Tensor:
        """``(K, axes of all symbols)``, with the levels first, where torch reduces fastest."""
        precision = (1 / variance).unsqueeze(-1).expand(*observed.shape, 2)
        bits = prior.reshape(-1, self.labels.shape[1], 2).transpose(0, 1).flatten(1)
        terms = torch.cat(
            ((torch.view_as_real(observed) * precision).view(1, -1), precision.reshape(1, -1), bits)
        )
        logs = torch.column_stack((2 * self.levels, -self.levels.square(), self.labels)) @ terms
        return (logs - logs.detach().amax(0)).clamp_min(_LEAST_LOG_WEIGHT).exp()


def _extrinsic_by_kernel(demapper: Demapper, observed: Tensor, variance: Tensor, prior: Tensor) -> Tensor:
    llr = prior.new_empty(prior.shape)
    _run("extrinsic", demapper, observed, variance, prior, llr)
    return llr


def _moments_by_kernel(
    demapper: Demapper, observed: Tensor, variance: Tensor, prior: Tensor
) -> tuple[Tensor, Tensor]:
    mean, variances = observed.new_empty(observed.shape), variance.new_empty(observed.shape)
    _run("moments", demapper, observed, variance, prior, interleaved(mean), variances)
    return mean, variances


def _run(
    name: str, demapper: Demapper, observed: Tensor, variance: Tensor, prior: Tensor, *results: Tensor
) -> None:
    prior = prior.expand(*observed.shape[:-1], observed.shape[-1] * demapper.bits_per_symbol)
    rows = interleaved(observed), (1 / variance).expand(observed.shape), prior, *results
    constants = demapper.levels, demapper.labels, _LEAST_LOG_WEIGHT
    run_kernel(__name__, name, observed.shape[:-1].numel(), *constants, *(r.flatten(0, -2) for r in rows))
