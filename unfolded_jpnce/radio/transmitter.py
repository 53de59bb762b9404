"""The waveform for a radio to send, and what its amplifier and its neighbours will see of it."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import scipy
import torch
from torch import Tensor

from unfolded_jpnce._core.checks import check_number, check_signal
from unfolded_jpnce.link.frame import Frame
from unfolded_jpnce.link.pulse import DEFAULT_ROLLOFF
from unfolded_jpnce.radio.filters import MOST_OVERSAMPLING, Samples, resampled, root_raised_cosine

# Of full scale; it leaves a radio's interpolation filter room to overshoot.
PEAK = 0.9
# The ratio is then met to a few ppm, and the filter stays small.
_MOST_PHASES = 100_000
# Made at a time, which bounds the memory at any oversampling.
_BLOCK_SAMPLES = 2**17
_SPECTRUM_BINS = 2**13
# The usual definition, as in the ITU's Radio Regulations.
_OCCUPIED_SHARE = 0.99


class PulseShaper:
    """Oversamples by any factor with a root-raised-cosine pulse. A factor of 1 changes nothing."""

    def __init__(self, oversampling: float, rolloff: float = DEFAULT_ROLLOFF) -> None:
        check_oversampling(oversampling, rolloff)
        ratio = Fraction(oversampling).limit_denominator(int(_MOST_PHASES / oversampling))
        self._up, self._down = ratio.as_integer_ratio()
        self._taps = root_raised_cosine(self._up, rolloff) if ratio > 1 else np.ones(1)
        self.oversampling = float(ratio)

    def place(self, times: np.ndarray) -> np.ndarray:
        """Where the samples at ``times`` peak in the waveform."""
        return (times * self._up + len(self._taps) // 2) / self._down

    def length(self, count: int) -> int:
        """Of the waveform for ``count`` samples."""
        return ((count - 1) * self._up + len(self._taps) - 1) // self._down + 1

    def shape(self, blocks: Iterable[Samples]) -> Iterator[Samples]:
        size = math.ceil(_BLOCK_SAMPLES / self.oversampling)
        parts = (block[..., i : i + size] for block in blocks for i in range(0, block.shape[-1], size))
        return filter(np.size, resampled(parts, self._taps, self._up, self._down))


def check_oversampling(oversampling: float, rolloff: float) -> None:
    check_number("rolloff", rolloff, 0, 1)
    check_number("oversampling", oversampling, 1, MOST_OVERSAMPLING)
    if 1 < oversampling < 1 + rolloff:
        raise ValueError(
            f"an oversampling of {oversampling:g} is too low: the pulse makes the signal {1 + rolloff:g} "
            "times as wide as the link's rate; raise the sample rate, or lower rolloff"
        )


def transmit_waveform(
    frame: Frame, frames: Tensor, oversampling: float = 1, rolloff: float = DEFAULT_ROLLOFF
) -> Tensor:
    """``frames (..., N)`` back to back, each behind its prefix, as one vector of their mean power.

    Args:
        oversampling: Samples of the waveform to each of the link. Above 1 they are shaped by a
            root-raised-cosine pulse, whose tails lengthen the waveform.
        rolloff: The pulse's excess bandwidth.

    Example:
        >>> import torch, unfolded_jpnce as uj
        >>> frame = uj.radio_frame()
        >>> uj.transmit_waveform(frame, frame.modulate(torch.ones(3, frame.num_bits)), 4).shape
        torch.Size([3389])
    """
    check_signal("frames", frames, frame.num_subcarriers)
    sent = frame.add_prefix(frames).flatten()
    blocks = PulseShaper(oversampling, rolloff).shape([sent.numpy(force=True)])
    return torch.from_numpy(np.concatenate([np.zeros(0, complex), *blocks])).to(sent)


@dataclass(frozen=True)
class WaveformFigures:
    """Of a whole waveform.

    Attributes:
        peak_to_average: The highest power over the mean.
        occupied_bandwidth: The band that holds 99% of the power, over the sample rate.
    """

    peak_to_average: float
    occupied_bandwidth: float

    @classmethod
    def of(cls, blocks: Iterable[Samples]) -> "WaveformFigures":
        spectrum, count, total, peak = np.zeros(_SPECTRUM_BINS), 0, 0.0, 0.0
        for block in blocks:
            power = np.abs(block) ** 2
            count, total, peak = count + len(block), total + power.sum(), max(peak, power.max())
            window = min(len(block), _SPECTRUM_BINS)
            _, part = scipy.signal.welch(
                block, nperseg=window, nfft=_SPECTRUM_BINS, detrend=False, return_onesided=False
            )
            spectrum += len(block) * np.fft.fftshift(part)
        outside = (1 - _OCCUPIED_SHARE) / 2
        low, high = np.searchsorted(spectrum.cumsum() / spectrum.sum(), (outside, 1 - outside))
        return cls(float(peak * count / total), float(high - low) / _SPECTRUM_BINS)
