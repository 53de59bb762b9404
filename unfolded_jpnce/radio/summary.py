"""What happened in a recording, kept up as its frames are decoded."""

import math
from dataclasses import dataclass, field

import numpy as np

from unfolded_jpnce._core.summarised import Facts, Summarised
from unfolded_jpnce.estimators.estimate import ChannelEstimate, Status
from unfolded_jpnce.radio.search import Search
from unfolded_jpnce.radio.segments import CONTEXT_PERIODS
from unfolded_jpnce.radio.synchronisation import AlignedFrames

# A gap with this share of the frames' power is no pause, however low the noise.
_LEAST_BUSY_POWER = 0.2
# Dropped samples spoil the frame that they fall in, and fading does not. An uncertain drop counts if one of
# this many frames on each side has this many times the usual noise.
_NEAR_FRAMES, _SPOILT = 2, 1.5


@dataclass(frozen=True)
class Drop:
    """Samples that are missing from a recording. Both numbers are in the recording's samples.

    Attributes:
        before: The start of the first frame after them.
        size: How many, modulo the frames' period: the signal cannot show more.

    Example:
        >>> import torch, unfolded_jpnce as uj
        >>> frame = uj.radio_frame()
        >>> bits = torch.randint(2, (6, frame.num_bits), generator=torch.Generator().manual_seed(0))
        >>> samples = uj.transmit_waveform(frame, frame.modulate(bits))
        >>> receiver = uj.RadioReceiver(frame, max_passes=1)
        >>> bursts = list(receiver.decode([samples[:816], samples[916:]]))
        >>> [drop.size for drop in receiver.summary.drops]
        [100]
    """

    before: int
    size: int


@dataclass(repr=False)
class RecordingSummary(Summarised):
    """What a :class:`RadioReceiver` has seen of a stream so far.

    Attributes:
        found: The frames that were handed over.
        lost: Those that a drop or interference spoiled between them. Frames that were dropped whole are not
            counted.
        unreliable: The found frames whose bits are not to be trusted.
        bursts: The runs of frames between pauses.
        drops: Each :class:`Drop`, in order.
        offset_at_edge: Some frames' offset lay at the edge of the search or beyond it.

    Example:
        >>> import torch, unfolded_jpnce as uj
        >>> frame = uj.radio_frame()
        >>> bits = torch.randint(2, (3, frame.num_bits), generator=torch.Generator().manual_seed(0))
        >>> samples = uj.transmit_waveform(frame, frame.modulate(bits))
        >>> receiver = uj.RadioReceiver(frame)
        >>> bursts = list(receiver.decode(samples * torch.exp(2j * torch.pi * 3 / 256 * torch.arange(816))))
        >>> receiver.summary.found, round(receiver.summary.frequency_offset)
        (3, 3)
    """

    found: int = 0
    lost: int = 0
    unreliable: int = 0
    bursts: int = 0
    drops: list[Drop] = field(default_factory=list)
    offset_at_edge: bool = False
    # Weighted sums, each with the sum of its weights.
    _signal: np.ndarray = field(default_factory=lambda: np.zeros(2), compare=False)
    _offset: np.ndarray = field(default_factory=lambda: np.zeros(2), compare=False)
    _clock: np.ndarray = field(default_factory=lambda: np.zeros(2), compare=False)
    _clock_edge: np.ndarray = field(default_factory=lambda: np.zeros(2), compare=False, init=False)
    _last_noise: np.ndarray = field(default_factory=lambda: np.zeros(0), compare=False)

    @property
    def snr_db(self) -> float:
        """The frames' power over all that the model leaves of them, distortion included; the mean in dB."""
        return _mean(self._signal)

    @property
    def frequency_offset(self) -> float:
        """The carrier's [subcarrier spacings]. Offsets at the search's edge do not count; NaN if all were."""
        return _mean(self._offset)

    @property
    def clock_offset_ppm(self) -> float:
        """How much faster the transmitter's sample clock runs. NaN without oversampling, or at the edge."""
        return math.nan if self.clock_at_edge else -1e6 * _mean(self._clock)

    @property
    def clock_at_edge(self) -> bool:
        """Whether that offset lay at the edge of its search, ±150 ppm, or beyond it, for most frames."""
        return _mean(self._clock_edge) > 0.5

    @property
    def clock_offset_std_ppm(self) -> float:
        """The error bar of :attr:`clock_offset_ppm`."""
        return 1e6 / math.sqrt(self._clock[1]) if self._clock[1] and not self.clock_at_edge else math.inf

    def _facts(self) -> Facts:
        counts = {name: getattr(self, name) for name in ("found", "lost", "unreliable", "bursts")}
        levels = {name: getattr(self, name) for name in ("snr_db", "frequency_offset", "clock_offset_ppm")}
        edge = {name: True for name in ("offset_at_edge", "clock_at_edge") if getattr(self, name)}
        return {**counts, "drops": len(self.drops), **levels, **edge}

    def add(self, frames: AlignedFrames, channel: ChannelEstimate, search: Search) -> None:
        live = (channel.status < Status.NO_SIGNAL).numpy(force=True)
        self.add_levels(frames, channel.noise_variance.numpy(force=True), live, search)

    def add_levels(self, frames: AlignedFrames, noise: np.ndarray, live: np.ndarray, search: Search) -> None:
        """With each frame's ``noise`` variance at each antenna, and whether that antenna was ``live``."""
        count, timing = len(frames.starts), frames.timing
        live = live.reshape(count, -1)
        levels = noise.astype(float), np.mean(np.abs(frames.received) ** 2, -1)
        usable = live.any(1)
        noise, power = (np.mean(level.reshape(count, -1)[usable], 1, where=live[usable]) for level in levels)
        noise = noise + 1e-300
        self.found += count
        self.offset_at_edge |= frames.offset.at_edge
        self._signal += np.sum(10 * np.log10(np.maximum(power / noise - 1, 1e-3))), len(noise)
        self._offset += np.array([frames.offset.value, 1]) * count * (not frames.offset.at_edge)
        self._clock += np.array([timing.clock, 1]) * count / timing.edges[-1] / timing.clock_std**2
        self._clock_edge += np.array([timing.clock_at_edge, 1]) * count
        earlier, self._last_noise = self._last_noise, noise
        if frames.continued:
            return
        if frames.before is not None and frames.before.uncertain and usable.all():
            near = np.concatenate((earlier[-_NEAR_FRAMES:], noise[:_NEAR_FRAMES]))
            if near.max() < _SPOILT * np.median(np.concatenate((earlier, noise))):
                return
        self._add_break(frames, power, noise, search)

    def _add_break(self, frames: AlignedFrames, power: np.ndarray, noise: np.ndarray, search: Search) -> None:
        before, period = frames.before, search.period
        if before is None or before.interval > CONTEXT_PERIODS * period:
            self.bursts += 1
            return
        if before.power is not None:
            levels = (np.median(power), np.median(noise)) if len(noise) else (math.inf, 0)
            if before.power < max(_LEAST_BUSY_POWER * levels[0], math.sqrt(levels[0]) * math.sqrt(levels[1])):
                self.bursts += 1
                return
            # Windows that were placed apart differ by a few samples anyway.
            periods = round(before.interval / period)
            if abs(before.interval - periods * period) <= search.span / 2:
                self.lost += periods - 1
                return
        periods = math.ceil(before.interval / period)
        self.lost += periods - 1
        size = (periods * period - before.interval) * search.oversampling
        self.drops.append(Drop(round(frames.starts[0] * search.oversampling), max(1, round(size))))


def _mean(sums: np.ndarray) -> float:
    return float(sums[0] / sums[1]) if sums[1] else math.nan
