"""How a path's delay spreads over whole-sample lags."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from unfolded_jpnce._core.checks import check_choice, check_integer, check_number, check_tensor
from unfolded_jpnce._core.limits import MOST_SUBCARRIERS

PULSES = ("sinc", "periodic", "raised_cosine")
# A usual choice in radios, which range from 0.2 to 0.35.
DEFAULT_ROLLOFF = 0.25
# Lags on each side of the delays, as in Sionna. A sinc has under 2% of its energy beyond each.
DEFAULT_TAIL = 6
# About the cube root of float64's epsilon, the best step for a central difference.
SLOPE_STEP = 1e-5


@dataclass(frozen=True)
class Pulse:
    """How a path's delay spreads over whole-sample lags: the transmit and receive filters together.

    A path at delay τ adds ``g(ℓ − τ)`` to each lag ℓ.

    Args:
        shape: g: sinc, periodic or raised_cosine. ``None`` is whole-sample delays.
        lags: The first and last lag [samples].
        rolloff: Excess bandwidth of the raised cosine.

    Example:
        >>> import torch, unfolded_jpnce as uj
        >>> uj.Pulse("sinc", lags=(-1, 2)).weights(torch.tensor(0.5), num_subcarriers=64)
        tensor([-0.2122,  0.6366,  0.6366, -0.2122])
    """

    shape: str | None
    lags: tuple[int, int]
    rolloff: float = DEFAULT_ROLLOFF

    def __post_init__(self) -> None:
        check_number("the span of lags", self.lags[1] - self.lags[0], maximum=MOST_SUBCARRIERS)

    @classmethod
    def covering(
        cls,
        max_delay: float,
        num_subcarriers: int,
        shape: str | None = None,
        lags: Sequence[int] | None = None,
        rolloff: float = DEFAULT_ROLLOFF,
    ) -> "Pulse":
        """Check a user's settings, and pick lags that cover ``max_delay`` if none are given."""
        check_choice("pulse", shape, (None, *PULSES))
        check_number("max_delay", max_delay, 0, num_subcarriers - 1)
        check_number("rolloff", rolloff, 0, 1)
        if shape is None:
            if lags is not None:
                raise ValueError("lags describes a pulse; give pulse= as well, or leave lags out")
            if max_delay != int(max_delay):
                raise ValueError(f"max_delay must be whole unless a pulse is given, got {max_delay}")
            return cls(None, (0, int(max_delay)))
        if lags is None:
            spare = num_subcarriers - 1 - math.ceil(max_delay)
            before = spare // 2 if shape == "periodic" else min(DEFAULT_TAIL, spare // 2)
            after = spare - before if shape == "periodic" else before
            lags = (-before, math.ceil(max_delay) + after)
        if not isinstance(lags, Sequence) or len(lags) != 2:
            raise ValueError(f"lags must be a pair (first, last), got {lags!r}")
        first = check_integer("lags[0]", lags[0], 1 - num_subcarriers, 0)
        last = check_integer("lags[1]", lags[1], 0, first + num_subcarriers - 1)
        if last < max_delay:
            raise ValueError(f"lags ends at {last}, before max_delay={max_delay}; widen lags")
        return cls(shape, (first, last), rolloff)

    @property
    def is_continuous(self) -> bool:
        return self.shape is not None

    @property
    def num_lags(self) -> int:
        return self.lags[1] - self.lags[0] + 1

    def weights(self, delays: Tensor, num_subcarriers: int) -> Tensor:
        """``g(ℓ − τ)`` for delays ``(...)`` [samples], shape ``(..., num_lags)``."""
        offset = torch.arange(self.lags[0], self.lags[1] + 1, device=delays.device) - delays[..., None]
        if self.shape is None:
            return (offset.abs() < 0.5).to(delays.dtype)
        if self.shape == "sinc":
            return offset.sinc()
        if self.shape == "raised_cosine":
            # cos(πβx) / (1 − 4β²x²), written without its removable poles.
            scaled = self.rolloff * offset
            return offset.sinc() * (math.pi / 4) * ((scaled + 0.5).sinc() + (scaled - 0.5).sinc())
        turn = offset / num_subcarriers
        turn = turn - turn.round()
        dirichlet = (turn * num_subcarriers).sinc() / turn.sinc()
        return dirichlet if num_subcarriers % 2 else dirichlet * (math.pi * turn).cos()

    def slopes(self, delays: Tensor, num_subcarriers: int) -> Tensor:
        """The derivative of :meth:`weights` by the delay."""
        later = self.weights(check_tensor("delays", delays).double() + SLOPE_STEP, num_subcarriers)
        earlier = self.weights(delays.double() - SLOPE_STEP, num_subcarriers)
        return ((later - earlier) / (2 * SLOPE_STEP)).to(delays.dtype)
