"""What a detector and a receiver return."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from unfolded_jpnce._core.batching import choose, map_tensors
from unfolded_jpnce._core.movable import Movable
from unfolded_jpnce._core.summarised import Facts, has_values, layout, share
from unfolded_jpnce.estimators.estimate import ChannelEstimate, TapEstimate, status_counts
from unfolded_jpnce.receiver.beliefs import Gaussian, as_complex, bit_llrs, nearest_levels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A frame that expects this share of wrong bits seldom has none, and one that expects less seldom has 5%.
RELIABLE_BER = 0.015


@dataclass(frozen=True, repr=False)
class Detection(Movable):
    """What a detector returns: the S data symbols of each frame, in rising bin order.

    Attributes:
        symbols: The likeliest constellation points ``(..., S)``.
        equalized: The unbiased estimates before that decision ``(..., S)``.
        bits: Gray labels as in 5G NR, ``(..., S · log2(order))`` as uint8.
        llr: ``log P(1)/P(0)`` for each bit, the sign that Sionna's decoders take. A frame that could not be
            used has zeros, and so an ``expected_ber`` of 0.5.

    Example:
        >>> import torch, unfolded_jpnce as uj
        >>> sent = uj.Link().simulate(4, 30, 1e-3, data=True, generator=torch.Generator().manual_seed(0))
        >>> found = uj.MMSEDetector(uj.Frame())(sent.received, sent.channel, sent.noise_variance)
        >>> found.symbols.shape, torch.equal(found.llr > 0, found.bits == 1)
        (torch.Size([4, 59]), True)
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

    def plot(self, *, figure: "Figure | None" = None) -> "Figure":
        """Draw the equalised symbols, and each frame's ``expected_ber``.

        Args:
            figure: The matplotlib figure to draw in; by default a new one of pyplot's.
        """
        from unfolded_jpnce.receiver.pictures import detection_figure

        return detection_figure(self, None, figure)

    def _facts(self) -> Facts:
        facts: Facts = {"bits": layout(self.bits)}
        if has_values(self.llr):
            facts.update(reliable=share(self.reliable), expected_ber=f"{self.expected_ber.mean():.1e}")
        return facts


@dataclass(frozen=True, repr=False)
class ReceiverResult(Detection):
    """What a receiver returns: the data, as in :class:`Detection`, and the channel that they came through.

    Attributes:
        channel: A :class:`ChannelEstimate` of batch shape ``(...)``, or ``(..., A)`` with several antennas.
            Where your own estimator returned a bare channel, it is a :class:`TapChannel`.

    Example:
        >>> import torch, unfolded_jpnce as uj
        >>> sent = uj.Link().simulate(4, 30, 1e-3, data=True, generator=torch.Generator().manual_seed(0))
        >>> uj.JointReceiver(uj.Frame(), 12, 3)(sent.received)  # doctest: +ELLIPSIS
        ReceiverResult(
          bits=(4, 118) uint8,
          reliable=4 of 4,
          expected_ber=...,
          status=4 CONVERGED,
          channel=ChannelEstimate,
        )
    """

    channel: ChannelEstimate | TapEstimate

    @property
    def status(self) -> Tensor:
        """Codes of :class:`Status`. From ``NO_SIGNAL`` on, a frame's LLRs are zero.

        With several antennas it is that of the best one; ``channel.status`` has each one's.
        """
        status = self.channel.status
        return status.amin(-1) if status.ndim == self.llr.ndim else status

    def plot(self, *, figure: "Figure | None" = None) -> "Figure":
        """As :meth:`Detection.plot`, with each frame's delay profile too."""
        from unfolded_jpnce.receiver.pictures import detection_figure

        return detection_figure(self, self.channel, figure)

    def _facts(self) -> Facts:
        status = {"status": status_counts(self.status)} if has_values(self.status) else {}
        return {**super()._facts(), **status, "channel": type(self.channel).__name__}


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
