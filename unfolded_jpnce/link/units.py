"""Between SI units and the library's: samples, subcarrier spacings and rad² a sample."""

import math
from dataclasses import dataclass
from typing import TypeVar

from torch import Tensor

from unfolded_jpnce._core.checks import check_integer
from unfolded_jpnce._core.limits import check_frequency

SPEED_OF_LIGHT = 299_792_458.0
Value = TypeVar("Value", float, Tensor)


@dataclass(frozen=True)
class Units:
    """Converts between SI units and the library's, for numbers or tensors of any shape.

    Args:
        sample_rate: The link's [Hz].
        num_subcarriers: N, the samples of a frame.
        carrier_frequency: Needed only for speeds [Hz].

    Example:
        >>> import unfolded_jpnce as uj
        >>> units = uj.Units(960e3, 64, 30e9)
        >>> round(units.doppler_from_speed(450.0), 2), round(units.delay_from_seconds(3e-6), 2)
        (3.0, 2.88)
    """

    sample_rate: float
    num_subcarriers: int = 64
    carrier_frequency: float | None = None

    def __post_init__(self) -> None:
        check_frequency("sample_rate", self.sample_rate)
        check_integer("num_subcarriers", self.num_subcarriers, 1)
        if self.carrier_frequency is not None:
            check_frequency("carrier_frequency", self.carrier_frequency)

    @property
    def subcarrier_spacing(self) -> float:
        """The unit of a Doppler [Hz]."""
        return self.sample_rate / self.num_subcarriers

    def delay_from_seconds(self, seconds: Value) -> Value:
        """From seconds to samples."""
        return seconds * self.sample_rate

    def seconds_from_delay(self, delay: Value) -> Value:
        """From samples to seconds."""
        return delay / self.sample_rate

    def doppler_from_hz(self, hz: Value) -> Value:
        """From Hz to subcarrier spacings."""
        return hz / self.subcarrier_spacing

    def hz_from_doppler(self, doppler: Value) -> Value:
        """From subcarrier spacings to Hz."""
        return doppler * self.subcarrier_spacing

    def delay_from_range(self, metres: Value, two_way: bool = False) -> Value:
        """The delay [samples] over this distance, or with ``two_way`` there and back."""
        return self.delay_from_seconds(metres * ((1 + two_way) / SPEED_OF_LIGHT))

    def range_from_delay(self, delay: Value, two_way: bool = False) -> Value:
        """The distance [m] that takes this delay [samples], or with ``two_way`` there and back."""
        return self.seconds_from_delay(delay) * (SPEED_OF_LIGHT / (1 + two_way))

    def doppler_from_speed(self, metres_per_second: Value, two_way: bool = False) -> Value:
        """The Doppler [subcarrier spacings] of approaching at this speed; ``two_way`` is an echo's."""
        return self.doppler_from_hz(metres_per_second * (1 + two_way) / self._wavelength())

    def speed_from_doppler(self, doppler: Value, two_way: bool = False) -> Value:
        """The speed of approach [m/s] that gives this Doppler [subcarrier spacings]."""
        return self.hz_from_doppler(doppler) * self._wavelength() / (1 + two_way)

    def variance_from_linewidth(self, linewidth: Value) -> Value:
        """σ² of the Wiener phase whose line is ``linewidth`` [Hz] wide in full at half power."""
        return linewidth * (2 * math.pi / self.sample_rate)

    def linewidth_from_variance(self, variance: Value) -> Value:
        """From σ² [rad² a sample] to the full width at half power [Hz]."""
        return variance * (self.sample_rate / (2 * math.pi))

    def _wavelength(self) -> float:
        if self.carrier_frequency is None:
            raise ValueError("carrier_frequency is needed to convert speeds")
        return SPEED_OF_LIGHT / self.carrier_frequency
