"""Where a recording resembles the reference."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce

import numpy as np
import scipy
import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_jpnce._core.checks import DEFAULT_MEMORY_LIMIT, check_memory
from unfolded_jpnce._core.numerics import power
from unfolded_jpnce.radio.filters import Reals, Samples, Signal, rotation
from unfolded_jpnce.radio.search import Search

# A path between two Dopplers then loses at most 0.9 dB, and as much between two half samples.
COARSE_STEP = 0.5
# The search goes this far past the largest offset, so that one at its edge is seen to be there.
OFFSET_MARGIN = 1.0
# A cell of delay and Doppler holds a path with this chance, at this power over the noise's match. A wide
# range is taken to hold no more than this many.
_PATH_CHANCE, _PATH_POWER, _MOST_PATHS = 0.15, 6.0, 4
# The level is the mean power over this share of a frame, and no fewer samples than keep it steady.
_LEVEL_SHARE, _LEAST_LEVEL_SAMPLES = 0.125, 16
# A match past this says no more about where the frame is.
_FULL_SHARE = 0.9
# Noise scores 1 on average. Where the score is above this for long, interference is raising it.
_USUAL_SCORE = 2.0
# That mean is taken in this many steps a frame.
_STEPS = 4
# From these log odds on, log(1 + exp) is the identity in single precision.
_CERTAIN = 20.0
# A correlation's transforms span this many frames, and Dopplers are matched in groups of this many values.
_BLOCK_LENGTHS, _GROUP_VALUES = 8, 2**16


def shares(samples: Samples, reference: Samples, dopplers: Reals) -> Iterator[Tensor]:
    """The share of each window's energy that lies along the unit ``reference``, a few Dopplers at a time.

    ``samples (..., L)`` give ``(Dopplers, ..., L − N + 1)``, in single precision.
    """
    length, count = len(reference), samples.shape[-1] - len(reference) + 1
    # With the level evened out, neither a louder neighbour nor a burst's last few samples rule a window.
    window = np.ones(max(_LEAST_LEVEL_SAMPLES, round(_LEVEL_SHARE * length)))
    samples = samples / np.sqrt(scipy.ndimage.convolve1d(np.abs(samples) ** 2, window / len(window)) + 1e-300)
    sums = np.cumsum(np.abs(np.insert(samples, 0, 0, -1)) ** 2, -1)
    weights = torch.from_numpy(1 / np.maximum(sums[..., length:] - sums[..., :count], length)).float()
    # Overlap-save, since short transforms stay in the cache.
    size = scipy.fft.next_fast_len(min(samples.shape[-1], _BLOCK_LENGTHS * length), real=True)
    hop = size - length + 1
    blocks = pad(torch.from_numpy(samples).to(torch.complex64), (0, -count % hop)).unfold(-1, size, hop)
    spectra = torch.fft.fft(blocks)
    shifted = torch.from_numpy(reference * rotation(dopplers / length, length))
    templates = torch.fft.fft(shifted.to(spectra.dtype), size)
    for group in templates.conj().resolve_conj().split(max(1, _GROUP_VALUES // spectra.numel())):
        matches = torch.fft.ifft(spectra * group.view(-1, *[1] * (spectra.ndim - 1), size))
        yield power(matches)[..., :hop].flatten(-2)[..., :count] * weights


def scores(share: Tensor, length: int) -> Tensor:
    """Noise passes a score of z with the chance exp(−z)."""
    return (1 - share.clamp_max(_FULL_SHARE)).log_().mul_(1 - length)


def _less_interference(score: Tensor, length: int) -> Tensor:
    """Scaled down wherever its mean over four frames is more than is usual."""
    step = min(score.shape[-1], max(1, length // _STEPS))
    means = score.unfold(-1, step, step).mean(-1).numpy()
    excess = scipy.ndimage.uniform_filter1d(means, 4 * _STEPS) / _USUAL_SCORE
    if excess.max() <= 1:
        return score
    places = (np.arange(score.shape[-1]) // step).clip(max=means.shape[-1] - 1)
    return score / torch.from_numpy(np.maximum(1, excess)[..., places])


@dataclass(frozen=True, eq=False)
class Evidence:
    """The log odds ``(offsets, times)`` that a frame's delays begin at a time, counted from ``first``."""

    values: np.ndarray
    offsets: Reals
    first: int

    @classmethod
    def of(cls, matched: Signal, duration: float, search: Search) -> "Evidence":
        length, delays = search.length, math.ceil(search.max_delay) + 1
        spread = max(1, math.ceil(search.max_doppler / COARSE_STEP))
        offset = search.max_frequency_offset
        reach = math.ceil(min(length / 2, offset + OFFSET_MARGIN * (offset > 0)) / COARSE_STEP)
        dopplers = COARSE_STEP * np.arange(-reach - spread, reach + spread + 1)
        remedy = "lower --max-frequency-offset or --max-doppler"
        check_memory("the search for frames", 20 * len(dopplers) * duration, DEFAULT_MEMORY_LIMIT, remedy)
        phases = np.array([0, 0.5] if search.oversampling > 1 else [0.0])
        samples = matched.at(phases[:, None] + np.arange(1 - delays, max(duration, length) + delays - 1))
        rows, chance = [], min(_PATH_CHANCE, _MOST_PATHS / (delays * (2 * spread + 1) * COARSE_STEP))
        # A path is at all antennas or at none.
        samples = samples.reshape(-1, *samples.shape[-2:])
        prior = math.log(chance / (1 - chance)) - len(samples) * math.log(1 + _PATH_POWER)
        for share in shares(samples, search.unit_reference(), dopplers):
            score = reduce(torch.add, _less_interference(scores(share, length), length).unbind(1))
            odds = score.mul_(_PATH_POWER / (1 + _PATH_POWER)).add_(prior)
            # log(1 + exp), by the quickest of torch's functions.
            cells = odds.clamp_max(_CERTAIN).exp_().add_(1).log_().maximum(odds)
            rows.append(_moving_sums(reduce(torch.add, cells.unbind(1)), delays, 1))
        count = delays * (2 * spread + 1)
        total = _moving_sums(torch.cat(rows), 2 * spread + 1, 0).div_(len(phases))
        values = total.add_(count * math.log(1 - chance)).mul_(COARSE_STEP)
        return cls(values.numpy(), dopplers[spread : len(dopplers) - spread], 1 - delays)


def _moving_sums(values: Tensor, width: int, axis: int) -> Tensor:
    count = values.shape[axis] - width + 1
    total = values.narrow(axis, 0, count).clone()
    for first in range(1, width):
        total += values.narrow(axis, first, count)
    return total
