"""Half-overlapping time-frequency tiles, on each of which the channel is close to one gain."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_jpnce._core.numerics import power
from unfolded_jpnce.channel_models.diffuse.prior import DiffuseGrid
from unfolded_jpnce.linalg.doppler import doppler_phasors
from unfolded_jpnce.receiver.unfolded.bases import Basis

# A tile should be long beside the delays and short beside the fades, so its length is their geometric
# mean times this. On 3GPP channels, half or twice that length loses up to 2 dB to an exact filter.
_LENGTH_FACTOR = 0.8
_SHORTEST, _LONGEST = 8, 256


def tile_size(length: int, max_delay: float, max_doppler: float) -> int:
    best = _LENGTH_FACTOR * math.sqrt(length * max(max_delay, 2) / max(max_doppler, 1e-3))
    return max(_SHORTEST, 2 ** round(math.log2(min(best, _LONGEST, length / 2))))


@dataclass(frozen=True)
class Tiles:
    """A short-time Fourier transform with a sine window of F samples.

    Attributes:
        shares: Of the frame's samples, in each tile's time ``(T,)``.
    """

    length: int
    window: Tensor
    shares: Tensor

    @classmethod
    def of_size(cls, length: int, size: int) -> "Tiles":
        window = ((torch.arange(size, dtype=torch.float64, device="cpu") + 0.5) * (math.pi / size)).sin()
        weights = _cut(window.new_ones(length), size) * window.square()
        return Tiles(length, window.to(torch.complex128), weights.sum(-1) / length)

    def time_means(self, values: Tensor) -> Tensor:
        """Under each window, from ``(..., N)`` to ``(..., T)``."""
        weighted = _cut(values, len(self.window)) * self.window.real.square()
        return weighted.sum(-1) / (self.shares * self.length)

    def analysed(self, samples: Tensor) -> Tensor:
        """From ``(..., N)`` to ``(..., T, F)``."""
        return torch.fft.fft(_cut(samples, len(self.window)) * self.window)

    def synthesised(self, tiles: Tensor) -> Tensor:
        """The inverse of :meth:`analysed`, by overlap and add."""
        early, late = (torch.fft.ifft(tiles) * self.window).chunk(2, -1)
        return (early[..., 1:, :] + late[..., :-1, :]).flatten(-2)[..., : self.length]

    def neighbours(self, values: Tensor) -> Tensor:
        """The sum over the four tiles around each."""
        in_time = torch.cat((values[..., :1, :], values, values[..., -1:, :]), -2)
        return values.roll(1, -1) + values.roll(-1, -1) + in_time[..., 2:, :] + in_time[..., :-2, :]

    def from_other_end(self, values: Tensor) -> Tensor:
        """In the first tiles in time the mean of the last, the reverse, and 0 between ``(..., T, 1)``."""
        means = values.mean(-1, keepdim=True)
        return torch.cat((means[..., -1:, :], 0 * means[..., 1:-1, :], means[..., :1, :]), -2)

    def mean(self, values: Tensor) -> Tensor:
        """Over time, from ``(..., T, F)`` to ``(..., F)``."""
        return (values * self.shares.unsqueeze(-1)).sum(-2)


@dataclass(frozen=True)
class ModeTiles(Tiles):
    """With the channel's modes on them.

    Attributes:
        over_time: The Doppler modes at the tiles' centres ``(Q, T)``.
        over_frequency: The delay modes' responses ``(D, F)``.
    """

    over_time: Tensor
    over_frequency: Tensor
    time_powers: Tensor
    frequency_powers: Tensor

    @classmethod
    def of(cls, grid: DiffuseGrid, dopplers: Basis, delays: Basis) -> "ModeTiles":
        length = dopplers.modes.shape[-1]
        tiles = Tiles.of_size(length, tile_size(length, grid.max_delay, grid.max_doppler))
        over_time = tiles.time_means(dopplers.modes) * math.sqrt(length)
        over_frequency = frequency_responses(delays, grid.pulse.lags[0], len(tiles.window))
        modes = over_time.to(torch.complex128), over_frequency, over_time.square(), power(over_frequency)
        return cls(length, tiles.window, tiles.shares, *modes)

    def gains(self, coefficients: Tensor) -> Tensor:
        """The channel on each tile ``(..., T, F)``, of ``coefficients (..., Q, D)``."""
        return self.over_time.T @ (coefficients @ self.over_frequency)

    def mode_means(self, values: Tensor) -> Tensor:
        """Of complex ``values (..., T, F)`` times each mode's conjugate: the adjoint of :meth:`gains`."""
        by_delay = values @ (self.over_frequency.mH / len(self.window))
        return (by_delay.mT @ (self.over_time * self.shares).T).mT

    def mode_power_means(self, values: Tensor) -> Tensor:
        """Of real ``values (..., T, F)`` times each mode's power, ``(..., Q, D)``."""
        by_delay = values @ (self.frequency_powers.T / len(self.window))
        return (by_delay.mT @ (self.time_powers * self.shares).T).mT


def frequency_responses(delays: Basis, first_lag: int, size: int) -> Tensor:
    """Of the delay modes, at the bins of a DFT of ``size``."""
    lags = first_lag + torch.arange(delays.modes.shape[-1], dtype=torch.float64, device="cpu")
    return delays.modes.to(torch.complex128) @ doppler_phasors(-lags, size)


def _cut(samples: Tensor, size: int) -> Tensor:
    """Padded with zeros, so that every sample lies in two tiles."""
    hop = size // 2
    return pad(samples, (hop, hop + -samples.shape[-1] % hop)).unfold(-1, size, hop)
