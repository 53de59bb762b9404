"""The root-raised-cosine pulse, and filters that change the sample rate."""

import functools
import math
from collections.abc import Iterable, Iterator
from typing import Any, Protocol

import numpy as np
import scipy
import torch
from numpy.typing import NDArray
from torch import Tensor

from unfolded_jpnce.linalg.doppler import doppler_shifted
from unfolded_jpnce.linalg.polyphase import polyphase_filtered

Samples = NDArray[np.complexfloating[Any, Any]]
Reals = NDArray[np.floating[Any]]

# A slower link than this is better decimated by the radio.
MOST_OVERSAMPLING = 4096
# The matched filter has taps for this many instants of a link sample, and so errs by under −80 dB.
_INSTANTS = 2**13
# Its taps are padded to whole vector registers.
_LANES = 4


def pulse_reach(rolloff: float) -> int:
    """Where the pulse is cut on each side [samples]: from a roll-off of 0.05 up, below −50 dB of echoes."""
    return min(64, math.ceil(3 / max(rolloff, 1e-3)) + 4)


def root_raised_cosine(oversampling: float, rolloff: float) -> Reals:
    """An odd number of taps, ``oversampling`` to a sample, whose sum is about ``oversampling``."""
    half = math.floor(pulse_reach(rolloff) * oversampling)
    return _pulse(np.arange(-half, half + 1) / oversampling, rolloff)


def _pulse(times: Reals, rolloff: float) -> Reals:
    # The inverse transform of the flat part and the two cosine flanks; this form has no poles.
    flanks = sum(np.cos(np.pi * (times + side / 4)) * np.sinc(rolloff * times + side / 4) for side in (-1, 1))
    return (1 - rolloff) * np.sinc((1 - rolloff) * times) + rolloff * flanks


@functools.lru_cache(4)
def _polyphase_bank(oversampling: float, rolloff: float) -> Tensor:
    """Row p of P gives the output at ``p/P`` after the middle tap, which is number K/2 − 1."""
    reach, count = pulse_reach(rolloff), math.ceil(_INSTANTS / oversampling)
    half = _LANES * math.ceil(reach * oversampling / _LANES)
    times = (np.arange(1 - half, half + 1) - np.arange(count)[:, None] / count) / oversampling
    return torch.from_numpy(_pulse(times, rolloff) * (np.abs(times) <= reach) / oversampling)


def resampled(blocks: Iterable[Samples], taps: Reals, up: int, down: int) -> Iterator[Samples]:
    """``scipy.signal.upfirdn`` of a stream, block by block along the last axis."""
    waiting, tail = np.zeros(0, complex), np.zeros(0, complex)

    def filtered(samples: Samples, least: int) -> Samples:
        out = scipy.signal.upfirdn(taps, samples, up, down) if samples.shape[-1] else samples
        whole = np.zeros((*out.shape[:-1], max(out.shape[-1], tail.shape[-1], least)), complex)
        whole[..., : out.shape[-1]] = out
        whole[..., : tail.shape[-1]] += tail
        return whole

    for block in blocks:
        waiting = joined([waiting, block])
        # A multiple of `down` leaves the next block's first sample on the output's grid.
        whole = waiting.shape[-1] // down
        out = filtered(waiting[..., : whole * down], whole * up)
        waiting, tail = waiting[..., whole * down :], out[..., whole * up :]
        yield out[..., : whole * up]
    yield filtered(waiting, 0)


def joined(blocks: list[Samples]) -> Samples:
    """End to end. An empty block need not have the antennas' axis."""
    filled = [block for block in blocks if block.size] or blocks[-1:]
    return filled[0] if len(filled) == 1 else np.concatenate(filled, -1)


def rotation(cycles: float | Reals, count: int) -> Samples:
    """``exp(j2π·cycles·n)`` for ``count`` samples n, on a new last axis."""
    return np.exp(2j * np.pi * np.multiply.outer(cycles, np.arange(count)))


@torch.no_grad()
def mixed(samples: Samples, cycles: float) -> Samples:
    """``samples (..., L)`` times the :func:`rotation` of ``cycles``."""
    signals, count = torch.from_numpy(np.require(samples, complex, ["C", "W"])), samples.shape[-1]
    dopplers = signals.real.new_full(signals.shape[:-1], cycles * count)
    return doppler_shifted(signals, dopplers, count).numpy() if count else samples


class Signal(Protocol):
    def at(self, times: Reals) -> Samples:
        """The link's samples at any ``times``. The axis of any antennas comes first."""


class MatchedFilter:
    """The :class:`Signal` in a stretch of a recording, and zeros outside it.

    A recording that is not oversampled passes unfiltered, and is read at the nearest whole sample.
    """

    def __init__(self, samples: Samples, oversampling: float, rolloff: float) -> None:
        self._oversampling, self._antennas = oversampling, samples.shape[:-1]
        self._bank = torch.from_numpy(np.eye(1, 2))
        if oversampling > 1:
            self._bank = _polyphase_bank(oversampling, rolloff)
        rows, taps = np.atleast_2d(samples), self._bank.shape[1]
        parts = np.zeros((len(rows), 2, rows.shape[1] + 2 * taps))
        parts[:, 0, taps:-taps], parts[:, 1, taps:-taps] = rows.real, rows.imag
        self._parts = torch.from_numpy(parts)

    @torch.no_grad()
    def at(self, times: Reals) -> Samples:
        count, taps = self._bank.shape
        instants = np.rint(times.ravel() * (self._oversampling * count)).astype(np.int64)
        whole, phases = np.divmod(instants, count)
        starts = (whole + taps // 2 + 1).clip(0, self._parts.shape[-1] - taps)
        places = torch.from_numpy(starts), torch.from_numpy(phases)
        values = polyphase_filtered(self._parts, self._bank, *places).numpy() if times.size else 0j * starts
        return values.T.reshape(*self._antennas, *times.shape)
