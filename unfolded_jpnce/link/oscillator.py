"""Oscillator phase noise: a Wiener process, or any single-sideband spectrum."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from unfolded_jpnce._core.checks import (
    check_choice,
    check_integer,
    check_number,
    check_positive,
    check_tensor,
    generator_device,
)
from unfolded_jpnce._core.limits import MOST_SUBCARRIERS, check_drawn, check_frequency
from unfolded_jpnce._core.precision import at_full_precision

# A track is cut from a period this many times as long, so that it does not end where it began.
_PERIOD_FACTOR = 4
# The FFT's first bins are too coarse for a steep spectrum, and it has none below them. Tones on a
# logarithmic axis stand for those offsets.
_FIRST_FFT_BIN = 8
# With this many, a spectrum that falls 40 dB a decade is integrated to within 2%.
_TONES_PER_DECADE = 12
# Slower wander than this [Hz] takes a quarter of an hour: it is a carrier offset, not phase noise.
_LOWEST_OFFSET = 1e-3
# Tones are summed over this many samples at a time, which bounds the memory.
_TONE_BLOCK = 2**13


def wiener_phase(
    num_frames: int, num_samples: int, variance: float | Tensor, generator: torch.Generator
) -> Tensor:
    r"""Wiener phase noise ``(num_frames, num_samples)`` [rad], in float64 on the generator's device.

    .. math:: \varphi[n] = \varphi[n-1] + \delta[n], \quad \delta[n] \sim \mathcal N(0, \sigma^2),
        \quad \varphi[-1] = 0

    Args:
        variance: σ² [rad² a sample]; one value, or one a frame ``(num_frames,)``.

    Example:
        >>> import torch, unfolded_jpnce as uj
        >>> phase = uj.wiener_phase(5000, 100, 1e-3, torch.Generator().manual_seed(0))
        >>> phase.shape, round(float(phase[:, -1].var()), 2)
        (torch.Size([5000, 100]), 0.1)
    """
    check_drawn(num_frames, num_samples, 24, generator_device(generator))
    steps = torch.randn(
        num_frames, num_samples, dtype=torch.float64, device=generator.device, generator=generator
    )
    deviation = torch.as_tensor(variance, dtype=steps.dtype, device=steps.device).sqrt()
    return steps.cumsum(-1) * deviation.reshape(-1, 1)


class Oscillator(ABC):
    """Gaussian phase noise with a given spectrum, sampled at ``sample_rate`` [Hz].

    The receive filter is taken to remove offsets beyond half the sample rate.

    A subclass sets ``sample_rate`` and writes :meth:`spectrum`.

    Example:
        >>> import torch, unfolded_jpnce as uj
        >>> class FreeRunning(uj.Oscillator):
        ...     sample_rate = 960e3
        ...
        ...     def spectrum(self, offsets):
        ...         return -90 - 20 * (offsets / 1e5).log10()
        >>> FreeRunning().sample(4, 64, torch.Generator()).shape
        torch.Size([4, 64])
    """

    sample_rate: float

    @abstractmethod
    def spectrum(self, offsets: Tensor) -> Tensor:
        """L(f) [dBc/Hz] at ``offsets`` [Hz] from the carrier."""

    def sample(self, num_frames: int, num_samples: int, generator: torch.Generator) -> Tensor:
        """Phase tracks ``(num_frames, num_samples)`` [rad], each starting at 0."""
        check_drawn(num_frames, num_samples, 32 * _PERIOD_FACTOR, generator_device(generator))
        period = _PERIOD_FACTOR * max(num_samples, _FIRST_FFT_BIN)
        white = torch.randn(
            num_frames, period, dtype=torch.float64, device=generator.device, generator=generator
        )
        if num_frames == 0:
            return white[:, :num_samples]
        shaping = self._density(period, generator.device).sqrt()
        shaping[:_FIRST_FFT_BIN] = 0
        phase = torch.fft.irfft(torch.fft.rfft(white) * shaping, period)[:, :num_samples]
        lowest_edge = (_FIRST_FFT_BIN - 0.5) * self.sample_rate / period
        return phase - phase[:, :1] + self._wander(num_frames, num_samples, lowest_edge, generator)

    def _wander(
        self, num_frames: int, num_samples: int, highest: float, generator: torch.Generator
    ) -> Tensor:
        """The phase, from 0, that the offsets below ``highest`` [Hz] give."""
        count = max(1, math.ceil(_TONES_PER_DECADE * math.log10(highest / _LOWEST_OFFSET)))
        steps = torch.arange(count, dtype=torch.float64, device=generator.device)
        offsets = highest * 10 ** (-(steps + 0.5) / _TONES_PER_DECADE)
        bandwidths = offsets * math.log(10) / _TONES_PER_DECADE
        # L(f) counts one sideband, and the phase has both.
        deviations = (2 * 10 ** (self.spectrum(offsets) / 10) * bandwidths).sqrt()
        even, odd = deviations * torch.randn(
            2, num_frames, count, dtype=steps.dtype, device=steps.device, generator=generator
        )
        times = torch.arange(num_samples, dtype=steps.dtype, device=steps.device) / self.sample_rate
        angles = (2 * math.pi * offsets.unsqueeze(-1) * block for block in times.split(_TONE_BLOCK))
        return torch.cat([even @ (angle.cos() - 1) + odd @ angle.sin() for angle in angles], -1)

    @at_full_precision
    def wiener_variance(self, num_subcarriers: int) -> float:
        """The Wiener innovation variance [rad²] that fits the spectrum best over one frame.

        Slower wander is left out: within a frame it is a slope, which passes for Doppler.
        """
        check_integer("num_subcarriers", num_subcarriers, 2, MOST_SUBCARRIERS)
        density = self._density(num_subcarriers, torch.device("cpu"))[1:]
        bins = torch.arange(1, len(density) + 1) / num_subcarriers
        return float((density * (2 * (math.pi * bins).sin()).square()).mean())

    def _density(self, period: int, device: torch.device) -> Tensor:
        offsets = torch.fft.rfftfreq(period, 1 / self.sample_rate, dtype=torch.float64, device=device)
        density = self.sample_rate * 10 ** (self.spectrum(offsets[1:]) / 10)
        return torch.nn.functional.pad(density, (1, 0))


@dataclass
class PoleZeroOscillator(Oscillator):
    r"""An :class:`Oscillator` whose spectrum has corner frequencies.

    .. math:: L(f) = L_0 + 10 \log_{10} \frac{\prod_z (1 + (f/f_z)^{a_z})}{\prod_p (1 + (f/f_p)^{a_p})}

    Args:
        level: The level at zero offset [dBc/Hz].
        zeros: Pairs of corner frequency [Hz] and exponent.
        poles: Pairs of corner frequency [Hz] and exponent.
        sample_rate: The link's sample rate [Hz].

    Example:
        >>> import torch, unfolded_jpnce as uj
        >>> locked = uj.PoleZeroOscillator(level=-80, zeros=[], poles=[(1e4, 2)])
        >>> locked.spectrum(torch.tensor([1e2, 1e4, 1e6])).round()
        tensor([ -80.,  -83., -120.])
    """

    level: float
    zeros: Sequence[tuple[float, float]]
    poles: Sequence[tuple[float, float]]
    sample_rate: float = 960e3

    def __post_init__(self) -> None:
        check_number("level", self.level)
        check_positive("sample_rate", self.sample_rate)
        for corner, exponent in (*self.zeros, *self.poles):
            check_positive("a corner frequency in zeros or poles", corner)
            check_positive("an exponent in zeros or poles", exponent)

    def spectrum(self, offsets: Tensor) -> Tensor:
        level = torch.full_like(check_tensor("offsets", offsets), self.level)
        for sign, corners in ((10, self.zeros), (-10, self.poles)):
            for corner, exponent in corners:
                level = level + sign * (1 + (offsets / corner) ** exponent).log10()
        return level


# Base frequency, level, zeros and poles, as public implementations of the models have them.
_STANDARD_MODELS = {
    "tr38803": (
        29.55e9,
        32.0,
        ((3e3, 2.37), (550e3, 2.7), (280e6, 2.53)),
        ((1.0, 3.3), (1.6e6, 3.3), (30e6, 1.0)),
    ),
    "r1-163984-a": (
        30e9,
        -79.4,
        ((1.8e6, 2.0), (2.2e6, 2.0), (40e6, 2.0)),
        ((0.1e6, 2.0), (0.2e6, 2.0), (8e6, 2.0)),
    ),
}


class StandardOscillator(PoleZeroOscillator):
    """A 3GPP pole-zero model, scaled by ``20 log10(carrier / base frequency)``.

    Args:
        model: tr38803 or r1-163984-a.
        carrier_frequency: The carrier [Hz]; the model's own base frequency if not given.
        sample_rate: The link's sample rate [Hz].

    Example:
        >>> import torch, unfolded_jpnce as uj
        >>> uj.StandardOscillator("tr38803").spectrum(torch.tensor([1e4, 1e5, 1e6])).round()
        tensor([-87., -97., -99.])
    """

    def __init__(
        self, model: str, carrier_frequency: float | None = None, sample_rate: float = 960e3
    ) -> None:
        check_choice("model", model, _STANDARD_MODELS)
        base, level, zeros, poles = _STANDARD_MODELS[model]
        if carrier_frequency is not None:
            level += 20 * math.log10(check_frequency("carrier_frequency", carrier_frequency) / base)
        super().__init__(level, zeros, poles, sample_rate)


@dataclass
class TabulatedOscillator(Oscillator):
    """A data sheet's table: straight lines on a log-frequency axis, flat beyond its ends.

    Args:
        offsets: Rising offsets from the carrier [Hz].
        levels: L(f) at those offsets [dBc/Hz].
        sample_rate: The link's sample rate [Hz].

    Example:
        >>> import torch, unfolded_jpnce as uj
        >>> sheet = uj.TabulatedOscillator(offsets=[1e3, 1e5], levels=[-70, -90])
        >>> sheet.spectrum(torch.tensor([1e4])).round()
        tensor([-80.])
    """

    offsets: Sequence[float]
    levels: Sequence[float]
    sample_rate: float = 960e3

    def __post_init__(self) -> None:
        check_positive("sample_rate", self.sample_rate)
        if not 0 < len(self.offsets) == len(self.levels):
            raise ValueError(
                f"offsets and levels must have one length, above 0; got {len(self.offsets)} "
                f"and {len(self.levels)}"
            )
        for offset, level in zip(self.offsets, self.levels, strict=True):
            check_positive("offsets", offset)
            check_number("levels", level)
        if any(later <= earlier for earlier, later in pairwise(self.offsets)):
            raise ValueError(f"offsets must rise, got {list(self.offsets)}")

    def spectrum(self, offsets: Tensor) -> Tensor:
        check_tensor("offsets", offsets)
        levels = np.interp(offsets.log().cpu().numpy(), np.log(self.offsets), self.levels)
        return torch.as_tensor(levels, dtype=offsets.dtype, device=offsets.device)
