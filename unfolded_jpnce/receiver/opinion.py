"""What the runs so far say of a frame's bits, each weighed by its evidence."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from unfolded_jpnce._core.batching import choose
from unfolded_jpnce.receiver.result import expected_ber

# Runs differ by a few nats of evidence through their priors and noise levels alone.
_TEMPERATURE = 4.0
# Doubtful bits stand for many frames of about the same evidence, though not for as many as if each
# were free to flip alone. So this share of their entropy counts.
_ENTROPY_SHARE = 0.5
# Runs that expect more wrong bits than this may agree because both are stuck.
_MOST_AGREED_BER = 0.03


@dataclass(frozen=True)
class Opinion:
    """One run's bits, or several runs'.

    Attributes:
        llr: Of all runs together ``(B, num_bits)``.
        log_weight: Their total weight over that of the best ``(B,)``.
        cost: The best run's negative log evidence ``(B,)`` [nats].
        equalized: Its symbols before the decision ``(B, 2S)``.
        rounds: The rounds that it took to settle ``(B,)``; infinite if it did not.
    """

    llr: Tensor
    log_weight: Tensor
    cost: Tensor
    equalized: Tensor
    rounds: Tensor

    @classmethod
    def of(cls, llr: Tensor, cost_if_known: Tensor, equalized: Tensor, rounds: Tensor) -> "Opinion":
        """From a run, and the cost of the frame were the run's decisions known to be right."""
        cost = cost_if_known + llr.shape[-1] * math.log(2) - _ENTROPY_SHARE * entropy(llr)
        broken = ~cost.isfinite()
        llr, cost = (
            llr.masked_fill(broken.unsqueeze(-1), 0),
            cost.masked_fill(broken, torch.finfo(cost.dtype).max / 4),
        )
        return cls(llr, torch.zeros_like(cost), cost, equalized, rounds)

    def agrees_with(self, other: "Opinion") -> Tensor:
        """Whether the two differ in no more bits than they doubt themselves ``(B,)``."""
        doubt = expected_ber(self.llr) + expected_ber(other.llr)
        differing = ((self.llr > 0) != (other.llr > 0)).to(doubt.dtype).mean(-1)
        return (differing <= doubt) & (doubt < 2 * _MOST_AGREED_BER)

    def joined(self, other: "Opinion") -> "Opinion":
        best = choose(other.cost < self.cost, other, self)
        weights = torch.stack(
            [part.log_weight + (best.cost - part.cost) / _TEMPERATURE for part in (self, other)]
        )
        llrs = torch.stack((self.llr, other.llr))
        ones, zeros = ((weights.unsqueeze(-1) + logsigmoid(sign * llrs)).logsumexp(0) for sign in (1, -1))
        return replace(best, llr=ones - zeros, log_weight=weights.logsumexp(0))


def entropy(llr: Tensor) -> Tensor:
    """Of all bits ``(B,)`` [nats]."""
    return (torch.special.entr(llr.sigmoid()) + torch.special.entr((-llr).sigmoid())).sum(-1)
