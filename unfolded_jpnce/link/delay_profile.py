"""Tapped delay lines with one Doppler for each path, as in the literature on OTFS and AFDM."""

import math
from collections.abc import Sequence
from typing import Any

import torch

from unfolded_jpnce._core.antennas import first_antenna
from unfolded_jpnce._core.checks import check_choice, check_integer, check_number, generator_device
from unfolded_jpnce._core.limits import MOST_PATHS, MOST_SUBCARRIERS, check_drawn
from unfolded_jpnce._core.summarised import Facts, Summarised
from unfolded_jpnce.link.channel import PathChannel
from unfolded_jpnce.link.fading import ChannelModel
from unfolded_jpnce.link.pulse import DEFAULT_ROLLOFF, PULSES
from unfolded_jpnce.link.units import Units

# 3GPP TS 36.104, annex B.2: the delays [ns] and the powers [dB].
_STANDARD = {
    "EPA": ((0, 30, 70, 90, 110, 190, 410), (0, -1, -2, -3, -8, -17.2, -20.8)),
    "EVA": ((0, 30, 150, 310, 370, 710, 1090, 1730, 2510), (0, -1.5, -1.4, -3.6, -0.6, -9.1, -7, -12, -16.9)),
    "ETU": ((0, 50, 120, 200, 230, 500, 1600, 2300, 5000), (-1, -1, -1, 0, 0, 0, -3, -5, -7)),
}
# In samples. A delay that is whole but for the rounding of seconds needs no further lag.
_ROUNDING = 1e-9


class DelayProfileChannel(Summarised, ChannelModel):
    """Rayleigh paths at the delays and powers of a profile, each with a Doppler ``max_doppler · cos θ``.

    It gives a :class:`PathChannel` with ``gains (B, num_paths)`` of unit mean power in all. Give either
    ``max_doppler``, or ``speed`` with ``carrier_frequency`` and ``num_subcarriers``.

    Args:
        profile: EPA, EVA or ETU of 3GPP TS 36.104, or a pair of lists: delays [s] and powers [dB].
        sample_rate: The link's sample rate [Hz].
        max_doppler: The largest Doppler [subcarrier spacings].
        pulse: sinc, periodic or raised_cosine; with none, each delay is rounded to whole samples.
        lags: The first and last lag of the pulse [samples].
        rolloff: Excess bandwidth of the raised cosine.
        speed: The terminal's speed [m/s].
        carrier_frequency: The carrier [Hz].
        num_subcarriers: N, which sets the unit of max_doppler.

    Attributes:
        delays: Of the paths as they are drawn [samples].
        powers: Their shares of the power.
        delay_spread: The profile's RMS delay spread, before any rounding [s].

    Example:
        >>> import torch, unfolded_jpnce as uj
        >>> eva = uj.DelayProfileChannel("EVA", 1.92e6, speed=139, carrier_frequency=4e9, num_subcarriers=512)
        >>> round(eva.delay_spread * 1e9), eva.max_delay, round(eva.max_doppler, 2)
        (357, 5, 0.49)
        >>> eva.sample(2, 512, torch.Generator()).delays[0].tolist()
        [0.0, 0.0, 0.0, 1.0, 1.0, 1.0, 2.0, 3.0, 5.0]
    """

    def __init__(
        self,
        profile: str | Sequence[Sequence[float]] = "EVA",
        sample_rate: float = 960e3,
        max_doppler: float | None = None,
        pulse: str | None = None,
        lags: tuple[int, int] | None = None,
        rolloff: float = DEFAULT_ROLLOFF,
        speed: float | None = None,
        carrier_frequency: float | None = None,
        num_subcarriers: int | None = None,
    ) -> None:
        check_choice("pulse", pulse, (None, *PULSES))
        self.profile, self.pulse, self.lags, self.rolloff = profile, pulse, lags, rolloff
        self.sample_rate, self.carrier_frequency = sample_rate, carrier_frequency
        self.num_subcarriers = num_subcarriers
        units = Units(sample_rate, 1 if num_subcarriers is None else num_subcarriers, carrier_frequency)
        if (speed is None) == (max_doppler is None):
            raise ValueError("give either max_doppler [subcarrier spacings] or speed [m/s], and not both")
        if speed is not None:
            if num_subcarriers is None or carrier_frequency is None:
                raise ValueError("speed needs carrier_frequency and num_subcarriers, to become a Doppler")
            max_doppler = units.doppler_from_speed(check_number("speed", speed, 0))
        self.max_doppler = check_number("max_doppler", max_doppler, 0, MOST_SUBCARRIERS)

        seconds, levels = _delays_and_levels(profile)
        powers = [10 ** ((level - max(levels)) / 10) for level in levels]
        self.powers, self.num_paths = [power / math.fsum(powers) for power in powers], len(powers)
        paths = list(zip(seconds, self.powers, strict=True))
        mean = math.fsum(delay * power for delay, power in paths)
        self.delay_spread = math.sqrt(math.fsum((delay - mean) ** 2 * power for delay, power in paths))
        delays = [units.delay_from_seconds(delay) for delay in seconds]
        self.delays = delays if pulse else [float(math.floor(delay + 0.5 + _ROUNDING)) for delay in delays]
        self.max_delay = math.ceil(max(self.delays) - _ROUNDING)

    def _facts(self) -> Facts:
        facts: Facts = {"profile": self.profile} if isinstance(self.profile, str) else {}
        return facts | {
            name: getattr(self, name) for name in ("num_paths", "max_delay", "max_doppler", "pulse")
        }

    def check_frame_size(self, num_subcarriers: int) -> None:
        if self.num_subcarriers not in (None, num_subcarriers):
            raise ValueError(
                f"the frame has {num_subcarriers} subcarriers but the channel was given "
                f"num_subcarriers={self.num_subcarriers}"
            )
        if self.max_delay >= num_subcarriers:
            raise ValueError(
                f"the profile's last path is {self.max_delay} samples late, which outlasts a frame of "
                f"{num_subcarriers}; lower sample_rate, or use more subcarriers"
            )
        super().check_frame_size(num_subcarriers)

    def at_speed(self, speed: float) -> "DelayProfileChannel":
        """The same channel at this speed [m/s]."""
        return self._rebuilt(speed=speed, num_subcarriers=self.num_subcarriers)

    def for_frames_of(self, num_subcarriers: int, usual: int) -> "DelayProfileChannel":
        doppler = self.max_doppler * num_subcarriers / usual
        return self._rebuilt(max_doppler=doppler, num_subcarriers=num_subcarriers)

    def _rebuilt(self, **motion: Any) -> "DelayProfileChannel":
        names = "profile", "sample_rate", "pulse", "lags", "rolloff", "carrier_frequency"
        return DelayProfileChannel(**{name: getattr(self, name) for name in names}, **motion)

    def sample(self, num_frames: int, num_subcarriers: int, generator: torch.Generator) -> PathChannel:
        return first_antenna(self.sample_antennas(num_frames, 1, num_subcarriers, generator))

    def sample_antennas(
        self, num_frames: int, num_antennas: int, num_subcarriers: int, generator: torch.Generator
    ) -> PathChannel:
        """The antennas share the Dopplers, and their gains are independent."""
        shape, device = (num_frames, num_antennas, self.num_paths), generator_device(generator)
        check_drawn(
            num_frames, num_subcarriers, num_antennas * (8 + 48 * self.num_paths / num_subcarriers), device
        )
        gains = torch.randn(shape, dtype=torch.complex128, device=device, generator=generator)
        turns = torch.rand(gains[:, :1].shape, dtype=torch.float64, device=device, generator=generator)
        return PathChannel(
            gains=gains * turns.new_tensor(self.powers).sqrt(),
            delays=turns.new_tensor(self.delays).repeat(num_frames, num_antennas, 1),
            dopplers=(self.max_doppler * (2 * math.pi * turns).cos()).repeat(1, num_antennas, 1),
            phase=turns.new_zeros(num_frames, num_antennas, num_subcarriers),
            pulse=self.resolved_pulse(num_subcarriers),
        )


def _delays_and_levels(profile: Any) -> tuple[list[float], list[float]]:
    """In seconds and in dB."""
    if isinstance(profile, str):
        check_choice("profile", name := profile.strip().upper(), _STANDARD)
        nanoseconds, decibels = _STANDARD[name]
        return [delay * 1e-9 for delay in nanoseconds], list(decibels)
    try:
        delays, levels = (part.tolist() if hasattr(part, "tolist") else [*part] for part in profile)
    except (TypeError, ValueError):
        raise ValueError(
            f"profile must be EPA, EVA, ETU, or a pair of lists (delays [s], powers [dB]); got {profile!r}"
        ) from None
    if check_integer("the number of delays in profile", len(delays), 1, MOST_PATHS) != len(levels):
        raise ValueError(f"profile has {len(delays)} delays and {len(levels)} powers; give one for each")
    return (
        [check_number("a delay in profile, which is in seconds,", delay, 0, 1) for delay in delays],
        [check_number("a power in profile", level) for level in levels],
    )
