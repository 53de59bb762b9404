"""A mix of 3GPP profiles, delay spreads and speeds, to train on. Needs the ``sionna`` extra."""

import copy
import math
from collections.abc import Sequence

import torch

from unfolded_jpnce._core.antennas import first_antenna
from unfolded_jpnce._core.batching import concatenate
from unfolded_jpnce._core.checks import check_positive
from unfolded_jpnce._core.summarised import Facts, Summarised
from unfolded_jpnce.link.channel import TapChannel
from unfolded_jpnce.link.fading import ChannelModel
from unfolded_jpnce.link.pulse import DEFAULT_ROLLOFF, Pulse
from unfolded_jpnce.link.sionna import SionnaChannel
from unfolded_jpnce.link.units import Units

# Frames that share a draw of profile, spread and speed; each call of Sionna has a fixed cost.
_GROUP = 4
# Users give ranges that just cover their channel, so draws crowd towards the top of theirs.
_CROWDING = 2.5


class SionnaMix(Summarised, ChannelModel):
    """3GPP channels to train on: every few frames draw a new profile, delay spread and speed.

    It gives a :class:`TapChannel` with ``values (B, L, N)``, and needs the ``sionna`` extra.

    Args:
        profiles: Names as for SionnaChannel. One that is listed twice is drawn twice as often.
        delay_spread: The range of the RMS delay spread [s].
        speed: The range of the terminal's speed [m/s].
        max_delay: The receiver's delay range [samples]. A profile that would outlast it is drawn
            with a shorter delay spread.
        carrier_frequency: The carrier [Hz].
        sample_rate: The link's sample rate [Hz].
        num_subcarriers: N, which sets the unit of max_doppler.
        pulse: sinc, periodic or raised_cosine.
        rolloff: Excess bandwidth of the raised cosine.

    Example:
        >>> import torch, unfolded_jpnce as uj
        >>> uj.SionnaMix(["TDL-A", "TDL-B"], max_delay=3).sample(8, 64, torch.Generator()).values.shape
        torch.Size([8, 16, 64])
    """

    def __init__(
        self,
        profiles: Sequence[str] = ("TDL-A", "TDL-B", "TDL-D"),
        delay_spread: tuple[float, float] = (30e-9, 600e-9),
        speed: tuple[float, float] = (15.0, 500.0),
        max_delay: int = 5,
        carrier_frequency: float = 30e9,
        sample_rate: float = 960e3,
        num_subcarriers: int = 64,
        pulse: str = "sinc",
        rolloff: float = DEFAULT_ROLLOFF,
    ) -> None:
        if isinstance(profiles, str) or not profiles:
            raise ValueError(f"profiles must list one name or more, such as [TDL-A, TDL-B]; got {profiles!r}")
        for name, (low, high) in {"delay_spread": delay_spread, "speed": speed}.items():
            if check_positive(f"{name}[0]", low) > check_positive(f"{name}[1]", high):
                raise ValueError(f"{name} must be a rising range, got ({low}, {high})")
        self.units = Units(sample_rate, num_subcarriers, carrier_frequency)
        self.pulse, self.rolloff, self.lags = pulse, rolloff, None
        self.max_delay = check_positive("max_delay", max_delay)
        self.max_doppler = self.units.doppler_from_speed(speed[1])
        self._spreads, self._least_doppler = delay_spread, self.units.doppler_from_speed(speed[0])
        link = (carrier_frequency, sample_rate, num_subcarriers, pulse)
        built = {name: SionnaChannel(name, delay_spread[1], speed[1], None, *link) for name in set(profiles)}
        self._profiles, self._members = tuple(profiles), [built[name] for name in profiles]

    def _facts(self) -> Facts:
        ranges = {name: getattr(self, name) for name in ("max_delay", "max_doppler", "pulse")}
        return {"profiles": " + ".join(self._profiles), "delay_spread": self._spreads, **ranges}

    def check_frame_size(self, num_subcarriers: int) -> None:
        self._members[0].check_units(num_subcarriers)
        super().check_frame_size(num_subcarriers)

    def within(self, max_delay: float, max_doppler: float) -> "SionnaMix":
        """The part of the mix that these ranges cover."""
        part = copy.copy(self)
        part.max_delay, part.max_doppler = min(max_delay, self.max_delay), min(max_doppler, self.max_doppler)
        return part

    def narrowed(self, generator: torch.Generator) -> "SionnaMix":
        """:meth:`within` random ranges, so that a network also learns narrow ones."""
        delay, doppler = torch.rand(2, generator=generator, device=generator.device).tolist()
        dopplers = self._least_doppler**0.5, self.max_doppler**0.5
        return self.within(
            math.floor(delay * self.max_delay) + 1, (dopplers[0] + doppler * (dopplers[1] - dopplers[0])) ** 2
        )

    def sample(self, num_frames: int, num_subcarriers: int, generator: torch.Generator) -> TapChannel:
        return first_antenna(self.sample_antennas(num_frames, 1, num_subcarriers, generator))

    def sample_antennas(
        self, num_frames: int, num_antennas: int, num_subcarriers: int, generator: torch.Generator
    ) -> TapChannel:
        return first_antenna(self.sample_arrays(num_frames, (1, num_antennas), num_subcarriers, generator))

    def sample_arrays(
        self, num_frames: int, shape: tuple[int, int], num_subcarriers: int, generator: torch.Generator
    ) -> TapChannel:
        pulse = self.resolved_pulse(num_subcarriers)
        sizes = [min(_GROUP, num_frames - start) for start in range(0, num_frames, _GROUP)]
        return concatenate(
            [self._group(size, shape, num_subcarriers, pulse, generator) for size in sizes or [0]]
        )

    def _group(
        self, count: int, shape: tuple[int, int], length: int, pulse: Pulse, generator: torch.Generator
    ) -> TapChannel:
        which, spread, speed = torch.rand(3, generator=generator, device=generator.device).tolist()
        member = self._members[int(which * len(self._members))]
        stretches = self._spreads[0] / self._spreads[1], min(1, self.max_delay / member.last_delay)
        doppler = _towards_top(self._least_doppler, self.max_doppler, speed)
        return member.stretched_arrays(
            count,
            shape,
            length,
            pulse,
            generator,
            _towards_top(*stretches, spread),
            doppler / member.max_doppler,
        )


def _towards_top(low: float, high: float, place: float) -> float:
    return high * min(1, low / high) ** (place**_CROWDING)
