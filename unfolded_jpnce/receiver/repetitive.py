"""Data that repeat within a frame, such as constant bits or padding, and so can pass for pilots' echoes.

Other data and another channel then give nearly the same frame, and no LLR shows it.
"""

import math

import torch
from torch import Tensor

from unfolded_jpnce._core.numerics import power
from unfolded_jpnce.link.frame import Frame
from unfolded_jpnce.link.pilots import echo_bins
from unfolded_jpnce.receiver.result import RELIABLE_BER, Detection, no_surer_than

# Of the symbols with a shifted copy. Text reaches 0.6, and frames that were wrong in this way had over 0.8.
_REPETITIVE = 0.75
# Wrong decisions lower that correlation, so a frame that may have some is held to this.
_REPETITIVE_WITH_ERRORS = 0.5
# Random symbols pass a squared correlation of this over their number in about one frame of 100,000.
_BY_CHANCE = 15.0
# Where the pilots' echoes reach this share of the data, errors cannot hide under them.
_COVERED = 0.5
# About a fifth of such frames are wrong, in a sixth of their bits.
REPETITIVE_BER = 2 * RELIABLE_BER
# Where data repeat, the errors are about ten times those that the LLRs expect.
CERTAIN_BER = RELIABLE_BER / 10
# Random symbols have a kurtosis of 2, and pass this only in rare frames of fast, flat fading.
_MOST_KURTOSIS = 8.0


def is_repetitive(symbols: Tensor, uncertain: Tensor | None = None) -> Tensor:
    """Whether each frame's ``symbols (..., S)`` are much like a shifted copy of themselves.

    Those of the ``uncertain (...)`` frames may be partly wrong.
    """
    by_chance = math.sqrt(_BY_CHANCE / symbols.shape[-1])
    if symbols.numel() == 0:
        return symbols.real.any(-1)
    correlation = torch.fft.ifft(power(torch.fft.fft(symbols.detach()))).abs()
    unshifted = correlation[..., :1]
    least = max(_REPETITIVE, by_chance) * unshifted
    if uncertain is not None:
        with_errors = max(_REPETITIVE_WITH_ERRORS, by_chance) * unshifted
        least = torch.where(uncertain.unsqueeze(-1), with_errors, least)
    repetitive: Tensor = (correlation[..., 1:] > least).any(-1)
    return repetitive


def has_spectral_lines(bins: Tensor) -> Tensor:
    """Whether the received ``bins (..., A, N)`` repeat, so that their DFT has a few strong lines.

    It needs no decisions, which may be too wrong to show that the sent symbols repeat.
    """
    spectrum = power(torch.fft.fft(bins)).sum(-2)
    return spectrum.square().mean(-1) > _MOST_KURTOSIS * spectrum.mean(-1).square()


def pilots_cover_data(frame: Frame, max_delay: float, max_doppler: float) -> bool:
    reached = {*echo_bins(frame, math.ceil(max_delay), math.ceil(2 * max_doppler))} - {*frame.guard_indices}
    return len(reached) >= _COVERED * len(frame.data_indices)


def unreliable_where(found: Detection, repetitive: Tensor) -> Detection:
    """With the LLRs of the ``repetitive (...)`` frames too small to be reliable."""
    return no_surer_than(found, REPETITIVE_BER * repetitive.to(found.llr.dtype))
