"""Delay profiles as their spectra, in which a shift of any size is a product."""

import numpy as np
import scipy

from unfolded_jpnce.radio.filters import Reals, Samples

# Shifts are resolved to this fraction of a profile's step.
_REFINEMENT = 16
# Slow fading shows in distant frames that differ by more than neighbours do, by this many error bars.
_SLOW_FADING = 2.5


def delay(shifts: Reals, angles: Reals) -> Samples:
    return np.exp(-1j * np.multiply.outer(shifts, angles))


def dot(first: Samples, second: Samples) -> Reals:
    return (first * second.conj()).real.sum(-1)


def shift_between(earlier: Samples, later: Samples, angles: Reals) -> Reals:
    """How far each of ``later`` lies behind ``earlier``."""
    size = 2 * _REFINEMENT * (len(angles) - 1)
    lags = scipy.fft.fftfreq(size) * 2 * np.pi / angles[1]
    return lags[scipy.fft.irfft(later * earlier.conj(), size).argmax(-1)]


def long_run_variance(errors: Reals, freedom: Reals | float) -> Reals:
    """What counts in the mean of errors ``(..., T)``: their variance, raised as neighbours go together."""
    squares = np.sum(errors**2, -1) + 1e-300
    together = (np.sum(errors[..., 1:] * errors[..., :-1], -1) / squares).clip(0, 0.95)
    return squares / freedom * (1 + together) / (1 - together)


def changes_slowly(spectra: Samples, lag: int) -> bool:
    """Whether frames up to ``lag`` apart differ by more than neighbours do."""
    if (lag := min(lag, len(spectra) // 3)) < 4:
        return False
    # A low quantile leaves out the pairs that a slip lies between.
    near, far = (spectra[step:] - spectra[:-step] for step in (1, lag))
    margin = 1 + _SLOW_FADING / np.sqrt(len(far))
    return bool(np.quantile(dot(far, far), 0.3) > margin * np.quantile(dot(near, near), 0.3))
