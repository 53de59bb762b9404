"""Where a recording resembles the reference."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, pad

from unfolded_jpnce._core.numerics import doppler_phasors, energy, power

ReadSamples = Callable[[int, int], Tensor]

# A path between two templates then loses at most 0.2 dB.
_DOPPLER_STEP = 0.25
# Samples times Dopplers in one block of FFTs: 8 MiB, whatever the recording's length.
_BLOCK_VALUES = 2**19
# Chances that noise passes at one sample. A faint peak counts only beside others.
_CLEAR_FALSE_ALARM, _FAINT_FALSE_ALARM = 1e-11, 1e-4


class Peak(NamedTuple):
    """A frame's strongest path: where its first sample after the prefix arrives, and its Doppler."""

    time: int
    doppler: float
    clear: bool


def find_peaks(
    read: ReadSamples, num_samples: int, reference: Tensor, max_doppler: float, radius: int
) -> Iterator[Peak]:
    """The best matches that have no better one within ``radius`` samples, in order, block by block."""
    length = len(reference)
    reach = math.ceil(max_doppler / _DOPPLER_STEP) + 1
    dopplers = _DOPPLER_STEP * torch.arange(-reach, reach + 1, dtype=torch.float64, device=reference.device)
    templates = reference.to(torch.complex128) / reference.to(torch.complex128).abs().amax()
    templates = templates / energy(templates).sqrt() * doppler_phasors(dopplers, length)
    size = 2 ** math.ceil(math.log2(max(_BLOCK_VALUES / len(dopplers), 2 * (length + 2 * radius))))
    spectra = torch.fft.fft(templates, size).conj()
    clear_level, faint_level = (
        1 - (chance / (4 * max_doppler + 1)) ** (1 / (length - 1))
        for chance in (_CLEAR_FALSE_ALARM, _FAINT_FALSE_ALARM)
    )
    hop = size - length - 2 * radius
    for start in range(0, num_samples - length + 1, hop):
        first = max(0, start - radius)
        block = read(first, min(num_samples, first + size)).to(torch.complex128)
        block = torch.where(block.isfinite(), block, 0)
        count = len(block) - length + 1
        sums = power(block)
        energies = sums.unfold(0, length, 1).sum(-1)
        match = power(torch.fft.ifft(torch.fft.fft(block, size) * spectra)[:, :count])
        best, row = match[1:-1].max(0)
        share = best / (energies + 1e-20 * sums.sum() + 1e-300)
        clear = share > clear_level
        share = share * (share > faint_level)
        highest = max_pool1d(pad(share, (radius, radius)).unsqueeze(0), 2 * radius + 1, 1)[0]
        times = ((share == highest) & (share > 0)).nonzero()[:, 0]
        times = times[(times >= start - first) & (times < start - first + hop)]
        below, top, above = (match[row[times] + offset, times] for offset in range(3))
        between = ((above - below) / (2 * (2 * top - above - below))).nan_to_num().clamp(-1, 1)
        found = dopplers[row[times] + 1] + _DOPPLER_STEP * between
        yield from map(Peak, (first + times).tolist(), found.tolist(), clear[times].tolist())
