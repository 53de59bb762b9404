"""Random multipath channels."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import torch

from unfolded_jpnce._core.antennas import first_antenna
from unfolded_jpnce._core.batching import map_tensors
from unfolded_jpnce._core.checks import check_integer, check_number, generator_device
from unfolded_jpnce._core.limits import MOST_PATHS, MOST_SUBCARRIERS, check_drawn
from unfolded_jpnce.link.channel import Channel, PathChannel
from unfolded_jpnce.link.pulse import DEFAULT_ROLLOFF, Pulse


class ChannelModel(ABC):
    """A source of independent channels of unit mean power, and the ranges that they lie in.

    A subclass sets the attributes and writes :meth:`sample`.

    Attributes:
        max_delay: The largest delay [samples].
        max_doppler: The largest Doppler [subcarrier spacings].
        pulse: sinc, periodic or raised_cosine for continuous delays; ``None`` for whole ones.
        lags: The first and last lag of the pulse [samples], or ``None``.
        rolloff: Excess bandwidth of the raised cosine.

    Example:
        >>> import torch, unfolded_jpnce as uj
        >>> class FlatFading(uj.ChannelModel):
        ...     max_delay, max_doppler, pulse, lags, rolloff = 0, 0, None, None, 0.25
        ...
        ...     def sample(self, num_frames, num_subcarriers, generator):
        ...         gains = torch.randn(num_frames, 1, 1, dtype=torch.complex128, generator=generator)
        ...         taps = gains.expand(-1, 1, num_subcarriers)
        ...         return uj.TapChannel(values=taps, phase=torch.zeros_like(taps.real[:, 0]))
        >>> uj.Link(channel=FlatFading()).simulate(4, 20, generator=torch.Generator()).received.shape
        torch.Size([4, 64])
    """

    max_delay: float
    max_doppler: float
    pulse: str | None
    lags: tuple[int, int] | None
    rolloff: float

    @abstractmethod
    def sample(self, num_frames: int, num_subcarriers: int, generator: torch.Generator) -> Channel:
        """Draw channels of batch shape ``(B,)`` in complex128 on the generator's device, with zero phase."""

    def sample_antennas(
        self, num_frames: int, num_antennas: int, num_subcarriers: int, generator: torch.Generator
    ) -> Channel:
        """:meth:`sample` with the batch shape ``(B, A)``. By default the antennas are independent."""
        channel = self.sample(num_frames * num_antennas, num_subcarriers, generator)
        return map_tensors(lambda part: part.unflatten(0, (num_frames, num_antennas)), channel)

    def sample_arrays(
        self, num_frames: int, shape: tuple[int, int], num_subcarriers: int, generator: torch.Generator
    ) -> Channel:
        """From the U antennas of one transmitter to A of a receiver: ``shape (U, A)`` follows B.

        By default each pair is an antenna of :meth:`sample_antennas`.
        """
        channel = self.sample_antennas(num_frames, math.prod(shape), num_subcarriers, generator)
        return map_tensors(lambda part: part.unflatten(1, shape), channel)

    def for_frames_of(self, num_subcarriers: int, usual: int) -> "ChannelModel":
        """The same channel where a frame is not ``usual`` samples long, which changes the Dopplers' unit."""
        raise ValueError(f"{type(self).__name__} cannot be used with frames of another num_subcarriers")

    def at_speed(self, speed: float) -> "ChannelModel":
        """The same channel, with every frame at this speed [m/s]."""
        raise ValueError(
            "speeds needs a SionnaChannel or a DelayProfileChannel, which know their carrier and their "
            f"sample rate; {type(self).__name__} does not"
        )

    def check_frame_size(self, num_subcarriers: int) -> None:
        self.resolved_pulse(num_subcarriers)

    def resolved_pulse(self, num_subcarriers: int) -> Pulse:
        return Pulse.covering(self.max_delay, num_subcarriers, self.pulse, self.lags, self.rolloff)


@dataclass
class JakesChannel(ChannelModel):
    """Equal-power Rayleigh paths with uniform delays and Dopplers ``max_doppler · cos θ``.

    It gives a :class:`PathChannel` with ``gains (B, num_paths)``. The defaults are the paper's channel.

    Args:
        num_paths: The number of paths.
        max_delay: The largest delay [samples].
        max_doppler: The largest Doppler [subcarrier spacings].
        pulse: sinc, periodic or raised_cosine for continuous delays; none for whole ones.
        lags: The first and last lag of the pulse [samples].
        rolloff: Excess bandwidth of the raised cosine.
        min_paths: If given, each frame draws its path count from here up to num_paths.

    Example:
        >>> import torch, unfolded_jpnce as uj
        >>> model = uj.JakesChannel(num_paths=5, max_delay=8)
        >>> channel = model.sample(100, 64, torch.Generator().manual_seed(0))
        >>> channel.gains.shape, channel.delays.max().item()
        (torch.Size([100, 5]), 8.0)
    """

    num_paths: int = 3
    max_delay: float = 12
    max_doppler: float = 3
    pulse: str | None = None
    lags: tuple[int, int] | None = None
    rolloff: float = DEFAULT_ROLLOFF
    min_paths: int | None = None

    def __post_init__(self) -> None:
        check_integer("num_paths", self.num_paths, 1, MOST_PATHS)
        check_number("max_delay", self.max_delay, 0)
        check_number("max_doppler", self.max_doppler, 0, MOST_SUBCARRIERS)
        if self.min_paths is not None:
            check_integer("min_paths", self.min_paths, 1, self.num_paths)

    def for_frames_of(self, num_subcarriers: int, usual: int) -> "JakesChannel":
        return replace(self, max_doppler=self.max_doppler * num_subcarriers / usual)

    def sample(self, num_frames: int, num_subcarriers: int, generator: torch.Generator) -> PathChannel:
        return first_antenna(JakesChannel.sample_antennas(self, num_frames, 1, num_subcarriers, generator))

    def sample_antennas(
        self, num_frames: int, num_antennas: int, num_subcarriers: int, generator: torch.Generator
    ) -> PathChannel:
        """The antennas share the delays and the Dopplers, and their gains are independent."""
        pulse = self.resolved_pulse(num_subcarriers)
        shape, device = (num_frames, 1, self.num_paths), generator_device(generator)
        check_drawn(
            num_frames, num_subcarriers, num_antennas * (8 + 48 * self.num_paths / num_subcarriers), device
        )
        gains = torch.randn(
            num_frames,
            num_antennas,
            self.num_paths,
            dtype=torch.complex128,
            device=device,
            generator=generator,
        )
        place, angle = torch.rand((2, *shape), dtype=torch.float64, device=device, generator=generator)
        counts = torch.randint(
            self.min_paths or self.num_paths,
            self.num_paths + 1,
            (num_frames, 1, 1),
            device=device,
            generator=generator,
        )
        present = torch.arange(self.num_paths, device=device) < counts
        delays = place * self.max_delay if self.pulse else (place * (self.max_delay + 1)).floor()
        return PathChannel(
            gains=gains * present / counts.double().sqrt(),
            delays=delays.repeat(1, num_antennas, 1),
            dopplers=(self.max_doppler * (2 * math.pi * angle).cos()).repeat(1, num_antennas, 1),
            phase=place.new_zeros(num_frames, num_antennas, num_subcarriers),
            pulse=pulse,
        )
