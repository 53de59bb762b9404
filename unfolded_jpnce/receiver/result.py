"""What a detector and a receiver return."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Self

import torch
from torch import Tensor

from unfolded_jpnce._core.batching import choose, map_tensors
from unfolded_jpnce._core.checks import check_integer, check_llr
from unfolded_jpnce._core.movable import Movable
from unfolded_jpnce._core.summarised import Facts, has_values, layout, share
from unfolded_jpnce.estimators.estimate import ChannelEstimate, TapEstimate, status_counts
from unfolded_jpnce.link.qam import map_bits
from unfolded_jpnce.receiver.beliefs import Gaussian, as_complex, bit_llrs, nearest_levels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A frame that expects this share of wrong bits seldom has none, and one that expects less seldom has 5%.
RELIABLE_BER = 0.015
# A prior LLR beyond this is as good as certain, and would swamp the frame's own in single precision.
LARGEST_PRIOR = 30.0
_NEGLIGIBLE_BER = 1e-15


@dataclass(frozen=True, repr=False)
class Detection(Movable):
    """What a detector returns: the S data symbols of each frame, in rising bin order.

    Attributes:
        symbols: The likeliest constellation points ``(..., S)``.
        equalized: The unbiased estimates before that decision ``(..., S)``.
        bits: Gray labels as in 5G NR, ``(..., S · log2(order))`` as uint8.
        llr: ``log P(1)/P(0)`` for each bit, the sign that Sionna's decoders take. A frame that could not be
            used has zeros, and so an ``expected_ber`` of 0.5.
        prior_llr: What the call was given of the bits, if anything. ``llr`` includes it.
        message: Where there is a code, the decoded bits ``(..., k)`` as uint8.
        checks_hold: With a code, whether every parity check holds ``(...)``.
        has_streams: The last axis of the batch shape ``...`` is that of the streams.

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
    prior_llr: Tensor | None = field(default=None, kw_only=True)
    message: Tensor | None = field(default=None, kw_only=True)
    checks_hold: Tensor | None = field(default=None, kw_only=True)
    has_streams: bool = field(default=False, kw_only=True)

    def stream(self, index: int) -> Self:
        """The result of one stream, counted from 0, without that axis."""
        if not self.has_streams:
            raise ValueError("this result has no streams: its receiver was not given a list of frames")
        axis = self.llr.ndim - 2
        check_integer("index", index, 0, self.llr.shape[axis] - 1)
        return replace(map_tensors(lambda part: part.select(axis, index), self), has_streams=False)

    def _streams(self) -> list[Self]:
        return [self.stream(index) for index in range(self.llr.shape[-2])] if self.has_streams else [self]

    @property
    def extrinsic(self) -> Tensor:
        """``llr`` without each bit's own ``prior_llr``: what a decoder of yours takes next."""
        return self.llr if self.prior_llr is None else self.llr - self.prior_llr

    @property
    def expected_ber(self) -> Tensor:
        """The share of each frame's bits that its LLRs expect to be wrong ``(...)``."""
        return expected_ber(self.llr)

    @property
    def reliable(self) -> Tensor:
        """With a code, whether every parity check holds ``(...)``.

        Without, whether ``expected_ber`` is under 1.5%, which does not promise a frame without errors.
        """
        return self.expected_ber < RELIABLE_BER if self.checks_hold is None else self.checks_hold

    def plot(self, *, figure: "Figure | None" = None) -> "Figure":
        """Draw the equalised symbols, and each frame's ``expected_ber``; a row for each stream.

        Args:
            figure: The matplotlib figure to draw in; by default a new one of pyplot's.
        """
        return self._figure(figure)

    def _figure(self, figure: "Figure | None", heading: str = "") -> "Figure":
        from unfolded_jpnce.receiver.pictures import Shown, detection_figure

        order = 2 ** (self.bits.shape[-1] // self.symbols.shape[-1])
        limit = RELIABLE_BER if self.checks_hold is None else None
        shown = [
            Shown(own.equalized, order, own.expected_ber, own.reliable, limit, getattr(own, "channel", None))
            for own in self._streams()
        ]
        return detection_figure(shown, figure, heading)

    def _facts(self) -> Facts:
        facts: Facts = {"bits": layout(self.bits)}
        if has_values(self.llr):
            facts["reliable"] = " / ".join(share(own.reliable) for own in self._streams())
            facts["expected_ber"] = " / ".join(f"{own.expected_ber.mean():.1e}" for own in self._streams())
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
        return self._figure(figure)

    def _facts(self) -> Facts:
        status = {"status": status_counts(self.status)} if has_values(self.status) else {}
        return {**super()._facts(), **status, "channel": type(self.channel).__name__}


def checked_prior(
    prior_llr: Tensor | None, batch: torch.Size, num_bits: int, received: Tensor
) -> Tensor | None:
    """As ``(B, num_bits)``, within ``±LARGEST_PRIOR``. A NaN says nothing of its bit."""
    if prior_llr is None:
        return None
    if check_llr("prior_llr", prior_llr, num_bits).shape[:-1] != batch:
        raise ValueError(f"prior_llr must have shape {(*batch, num_bits)}, got {tuple(prior_llr.shape)}")
    prior = prior_llr.to(received.real).reshape(-1, num_bits)
    return prior.nan_to_num().clamp(-LARGEST_PRIOR, LARGEST_PRIOR)


def expected_ber(llr: Tensor) -> Tensor:
    return (-llr.abs()).sigmoid().mean(-1)


def softened(llr: Tensor, least_ber: Tensor) -> Tensor:
    """Each frame's LLRs, scaled down as far as it takes to expect ``least_ber (...)``."""
    # Bisection on the factor's exponent, from 2^-32 to 1.
    exponent, too_sure = torch.full_like(least_ber, -16).unsqueeze(-1), expected_ber(llr) < least_ber
    for halvings in range(16):
        too_large = expected_ber(llr.detach() * exponent.exp2()) < least_ber
        exponent = exponent + (1 - 2 * too_large.unsqueeze(-1)) * 8 / 2**halvings
    # A last step of Newton's method carries the gradient, which bisection has not.
    sizes = llr.abs() * exponent.exp2()
    slope = (sizes * sizes.sigmoid() * (-sizes).sigmoid()).mean(-1).clamp_min(_NEGLIGIBLE_BER)
    step = ((expected_ber(sizes) - least_ber) / slope).clamp(-0.01, 0.01)
    return torch.where(too_sure.unsqueeze(-1), llr * exponent.exp2() * (1 + step.unsqueeze(-1)), llr)


def decide(cavity: Gaussian, order: int, prior: Tensor | None = None) -> Detection:
    llr, equalized = bit_llrs(cavity, order, prior), as_complex(cavity.mean)
    bits = (llr > 0).to(torch.uint8)
    symbols = (
        as_complex(nearest_levels(cavity.mean, order))
        if prior is None
        else map_bits(bits, order, equalized.dtype)
    )
    return Detection(symbols, equalized, bits, llr, prior_llr=prior)


def no_surer_than(found: Detection, least_ber: Tensor) -> Detection:
    """With what each frame adds to the prior scaled down, until that expects ``least_ber (...)``."""
    llr = softened(found.extrinsic, least_ber)
    if found.prior_llr is None:
        return replace(found, llr=llr)
    llr, order = llr + found.prior_llr, 2 ** (llr.shape[-1] // found.symbols.shape[-1])
    bits = (llr > 0).to(torch.uint8)
    return replace(found, llr=llr, bits=bits, symbols=map_bits(bits, order, found.symbols.dtype))


def rescaled(llr: Tensor, factor: Tensor | float, prior: Tensor | None) -> Tensor:
    """Only what the frame has added to the prior is scaled."""
    return factor * llr if prior is None else prior + factor * (llr - prior)


def blank_unless(usable: Tensor, detection: Detection) -> Detection:
    return choose(usable, detection, map_tensors(torch.zeros_like, detection))
