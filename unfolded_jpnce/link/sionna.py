"""Sionna's 3GPP TDL and CDL channels as a channel model. Needs the ``sionna`` extra."""

import importlib
import math
import sys
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from unfolded_jpnce._core.antennas import first_antenna
from unfolded_jpnce._core.checks import check_choice, check_number, check_positive, generator_device
from unfolded_jpnce._core.limits import check_drawn
from unfolded_jpnce._core.numerics import real_matmul
from unfolded_jpnce._core.summarised import Facts, Summarised
from unfolded_jpnce.link.channel import TapChannel
from unfolded_jpnce.link.fading import ChannelModel
from unfolded_jpnce.link.pulse import DEFAULT_ROLLOFF, DEFAULT_TAIL, Pulse
from unfolded_jpnce.link.units import Units

PROFILES = tuple(f"{family}-{letter}" for family in ("TDL", "CDL") for letter in "ABCDE")
# Sionna holds every sinusoid of every tap at every sample at once.
_SAMPLES_AT_A_TIME = 2**13
# More than a mix of every profile uses at once.
_KEPT_MODELS = 32


class SionnaChannel(Summarised, ChannelModel):
    """A 3GPP channel between omnidirectional antennas, from Sionna. It needs the ``sionna`` extra.

    Several antennas fade independently on TDL. On CDL those of each end stand in a row, half a wavelength
    apart.

    It gives a :class:`TapChannel` with ``values (B, L, N)``, and works out its own ``max_delay`` [samples]
    and ``max_doppler`` [subcarrier spacings].

    Args:
        profile: TDL-A to TDL-E, or CDL-A to CDL-E.
        delay_spread: The RMS delay spread [s].
        speed: The terminal's speed [m/s].
        min_speed: If given, each frame draws its speed from here up to speed [m/s].
        carrier_frequency: The carrier [Hz].
        sample_rate: The link's sample rate [Hz].
        num_subcarriers: N, which sets the unit of max_doppler.
        pulse: sinc, periodic or raised_cosine.
        lags: The first and last lag of the pulse [samples]. By default -6 to 6, or where the profile
            is longer than that, up to 6 past its last tap.
        rolloff: Excess bandwidth of the raised cosine.
        direction: For CDL: downlink if the receiver is the terminal, or uplink if it is the base station.

    Example:
        >>> import torch, unfolded_jpnce as uj
        >>> channel = uj.SionnaChannel("TDL-C", delay_spread=300e-9, speed=150)
        >>> channel.max_delay, round(channel.max_doppler, 2), channel.lags
        (3, 1.0, (-6, 6))
        >>> channel.sample(2, 64, torch.Generator()).values.shape
        torch.Size([2, 13, 64])
    """

    def __init__(
        self,
        profile: str = "TDL-A",
        delay_spread: float = 300e-9,
        speed: float = 50.0,
        min_speed: float | None = None,
        carrier_frequency: float = 30e9,
        sample_rate: float = 960e3,
        num_subcarriers: int = 64,
        pulse: str = "sinc",
        lags: tuple[int, int] | None = None,
        rolloff: float = DEFAULT_ROLLOFF,
        direction: str = "downlink",
    ) -> None:
        check_choice("direction", direction, ("downlink", "uplink"))
        check_choice("profile", profile, PROFILES)
        check_positive("delay_spread", delay_spread)
        check_number("speed", speed, 0)
        slowest = speed if min_speed is None else check_number("min_speed", min_speed, 0, speed)
        self.units = Units(sample_rate, num_subcarriers, carrier_frequency)
        self.pulse, self.rolloff, self.direction = pulse, rolloff, direction
        self._settings = (profile, delay_spread, carrier_frequency, slowest, speed)
        self.last_delay = float(self._draw(1, (1, 1), 1, 0)[1].max())
        self.max_delay = math.ceil(self.last_delay)
        self.max_doppler = self.units.doppler_from_speed(speed)
        self.lags = self._covering_lags(num_subcarriers) if lags is None else lags

    def _facts(self) -> Facts:
        profile, delay_spread, *_, speed = self._settings
        ranges = {name: getattr(self, name) for name in ("max_delay", "max_doppler", "pulse", "lags")}
        return {"profile": profile, "delay_spread": delay_spread, "speed": speed, **ranges}

    def _covering_lags(self, num_subcarriers: int) -> tuple[int, int] | None:
        """None if the profile outlasts the frame, which :meth:`check_frame_size` then says."""
        if self.max_delay <= DEFAULT_TAIL and num_subcarriers > 2 * DEFAULT_TAIL:
            return -DEFAULT_TAIL, DEFAULT_TAIL
        if self.max_delay >= num_subcarriers:
            return None
        return Pulse.covering(self.max_delay, num_subcarriers, self.pulse, None, self.rolloff).lags

    def check_units(self, num_subcarriers: int) -> None:
        if num_subcarriers != self.units.num_subcarriers:
            raise ValueError(
                f"the frame has {num_subcarriers} subcarriers but the channel was given "
                f"num_subcarriers={self.units.num_subcarriers}"
            )

    def check_frame_size(self, num_subcarriers: int) -> None:
        self.check_units(num_subcarriers)
        if self.max_delay >= num_subcarriers:
            raise ValueError(
                f"the profile's last tap is {self.max_delay} samples late, which outlasts a frame of "
                f"{num_subcarriers}; lower delay_spread or sample_rate, or use more subcarriers"
            )
        super().check_frame_size(num_subcarriers)

    def sample(self, num_frames: int, num_subcarriers: int, generator: torch.Generator) -> TapChannel:
        return first_antenna(self.sample_antennas(num_frames, 1, num_subcarriers, generator))

    def sample_antennas(
        self, num_frames: int, num_antennas: int, num_subcarriers: int, generator: torch.Generator
    ) -> TapChannel:
        pulse = self.resolved_pulse(num_subcarriers)
        return self.stretched(num_frames, num_antennas, num_subcarriers, pulse, generator)

    def sample_arrays(
        self, num_frames: int, shape: tuple[int, int], num_subcarriers: int, generator: torch.Generator
    ) -> TapChannel:
        pulse = self.resolved_pulse(num_subcarriers)
        return self.stretched_arrays(num_frames, shape, num_subcarriers, pulse, generator)

    def at_speed(self, speed: float) -> "SionnaChannel":
        """The same channel, with every frame at this speed [m/s]."""
        return self._rebuilt(speed, speed, self.units.num_subcarriers)

    def for_frames_of(self, num_subcarriers: int, usual: int) -> "SionnaChannel":
        return self._rebuilt(*self._settings[3:], num_subcarriers)

    def _rebuilt(self, min_speed: float, speed: float, num_subcarriers: int) -> "SionnaChannel":
        profile, delay_spread, carrier = self._settings[:3]
        link = self.units.sample_rate, num_subcarriers, self.pulse or "sinc", self.lags, self.rolloff
        return SionnaChannel(profile, delay_spread, speed, min_speed, carrier, *link, self.direction)

    def stretched(
        self,
        num_frames: int,
        num_antennas: int,
        length: int,
        pulse: Pulse,
        generator: torch.Generator,
        delay_factor: float = 1.0,
        speed_factor: float = 1.0,
    ) -> TapChannel:
        """``sample_antennas`` with the delay spread and the speed multiplied by these factors."""
        shape, factors = (1, num_antennas), (delay_factor, speed_factor)
        return first_antenna(self.stretched_arrays(num_frames, shape, length, pulse, generator, *factors))

    def stretched_arrays(
        self,
        num_frames: int,
        shape: tuple[int, int],
        length: int,
        pulse: Pulse,
        generator: torch.Generator,
        delay_factor: float = 1.0,
        speed_factor: float = 1.0,
    ) -> TapChannel:
        """The same for ``sample_arrays``."""
        check_drawn(num_frames, length, 32 * math.prod(shape) * pulse.num_lags, generator_device(generator))
        parts = [torch.zeros(0, *shape, pulse.num_lags, length, dtype=torch.complex128)]
        block = max(1, _SAMPLES_AT_A_TIME // (math.prod(shape) * length))
        for start in range(0, num_frames, block):
            seed = int(torch.randint(2**62, (), generator=generator, device=generator.device))
            gains, delays = self._draw(min(block, num_frames - start), shape, length, seed, speed_factor)
            parts.append(real_matmul(pulse.weights(delays * delay_factor, length).mT, gains))
        values = torch.cat(parts).to(generator.device)
        return TapChannel(
            values=values, first_lag=pulse.lags[0], phase=torch.zeros_like(values[..., 0, :].real)
        )

    def _draw(
        self, count: int, shape: tuple[int, int], length: int, seed: int, speed_factor: float = 1.0
    ) -> tuple[Tensor, Tensor]:
        """The gains ``(B, U, A, P, N)`` and delays ``(B, 1, 1, P)`` [samples] of the profile's taps."""
        config, model = _build(*self._settings, shape, self.direction)
        # Sionna draws from a generator of its own; it is borrowed, and left as it was found.
        borrowed = config.torch_rng("cpu")
        state = borrowed.get_state()
        borrowed.manual_seed(seed)
        try:
            gains, seconds = model(count, length, self.units.sample_rate / speed_factor)
        finally:
            borrowed.set_state(state)
        return gains[:, 0, :, 0].transpose(1, 2), self.units.delay_from_seconds(seconds)


def load_sionna(purpose: str) -> Any:
    """``sionna.phy``, whose first import would otherwise reseed torch's global generators, CUDA's too."""
    # Later calls leave CUDA alone, which a forked worker could not start again.
    devices = [] if "sionna.phy" in sys.modules else range(torch.cuda.device_count())
    with torch.random.fork_rng(devices=devices):
        try:
            return importlib.import_module("sionna.phy")
        except ImportError as error:
            raise ImportError(f'{purpose} need Sionna: pip install ".[sionna]" in the checkout') from error


@lru_cache(_KEPT_MODELS)
def _build(
    profile: str,
    delay_spread: float,
    carrier: float,
    min_speed: float,
    max_speed: float,
    shape: tuple[int, int],
    direction: str,
) -> tuple[Any, Any]:
    phy, (family, letter) = load_sionna("3GPP channels"), profile.split("-")
    models, where = phy.channel.tr38901, {"precision": "double", "device": "cpu"}
    settings = {"min_speed": min_speed, "max_speed": max_speed, **where}
    if family == "TDL":
        counts = {"num_tx_ant": shape[0], "num_rx_ant": shape[1]}
        return phy.config, models.TDL(letter, delay_spread, carrier, **counts, **settings)
    terminal, base = (
        models.AntennaArray(1, count, "single", "V", "omni", carrier, **where)
        for count in (shape if direction == "uplink" else shape[::-1])
    )
    return phy.config, models.CDL(letter, delay_spread, carrier, terminal, base, direction, **settings)
