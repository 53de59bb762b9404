"""What a detector and a receiver return."""

from dataclasses import dataclass

import torch
from torch import Tensor

from unfolded_jpnce._core.batching import choose, map_tensors
from unfolded_jpnce._core.movable import Movable
from unfolded_jpnce.estimators.estimate import ChannelEstimate, TapEstimate
from unfolded_jpnce.receiver.beliefs import Gaussian, as_complex, bit_llrs, nearest_levels

# A frame that expects this share of wrong bits seldom has none, and one that expects less seldom has 5%.
RELIABLE_BER = 0.015


@dataclass(frozen=True)
class Detection(Movable):
    """The data of each frame, in rising bin order.

    Attributes:
        symbols: The likeliest constellation points ``(..., S)``.
        equalized: The unbiased estimates before that decision ``(..., S)``.
        bits: ``(..., S · log2(order))`` as uint8.
        llr: ``log P(1)/P(0)`` for each bit, the sign that Sionna's decoders take.
    """

    symbols: Tensor
    equalized: Tensor
    bits: Tensor
    llr: Tensor

    @property
    def expected_ber(self) -> Tensor:
        """The share of each frame's bits that its LLRs expect to be wrong ``(...)``."""
        return expected_ber(self.llr)

    @property
    def reliable(self) -> Tensor:
        """Whether that is under 1.5% ``(...)``. It does not promise a frame without errors."""
        return self.expected_ber < RELIABLE_BER


@dataclass(frozen=True)
class ReceiverResult(Detection):
    """The data, as in :class:`Detection`, and the channel that they came through."""

    channel: ChannelEstimate | TapEstimate

    @property
    def status(self) -> Tensor:
        """Codes of :class:`Status`. From ``NO_SIGNAL`` on, a frame's LLRs are zero.

        With several antennas it is that of the best one; ``channel.status`` has each one's.
        """
        status = self.channel.status
        return status.amin(-1) if status.ndim == self.llr.ndim else status


def expected_ber(llr: Tensor) -> Tensor:
    return (-llr.abs()).sigmoid().mean(-1)


def softened(llr: Tensor, least_ber: Tensor) -> Tensor:
    """Each frame's LLRs, scaled down as far as it takes to expect ``least_ber (...)``."""
    # Bisection on the factor's exponent, from 2^-32 to 1.
    exponent = torch.full_like(least_ber, -16).unsqueeze(-1)
    for halvings in range(16):
        too_sure = expected_ber(llr * exponent.exp2()) < least_ber
        exponent = exponent + (1 - 2 * too_sure.unsqueeze(-1)) * 8 / 2**halvings
    return torch.where((expected_ber(llr) < least_ber).unsqueeze(-1), llr * exponent.exp2(), llr)


def decide(cavity: Gaussian, order: int) -> Detection:
    llr, symbols = bit_llrs(cavity, order), nearest_levels(cavity.mean, order)
    return Detection(as_complex(symbols), as_complex(cavity.mean), (llr > 0).to(torch.uint8), llr)


def blank_unless(usable: Tensor, detection: Detection) -> Detection:
    return choose(usable, detection, map_tensors(torch.zeros_like, detection))
