"""A frame's constants, and the linear operators between its symbols and what is sent."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from unfolded_jpnce._core.numerics import phasor
from unfolded_jpnce.link.frame import Frame
from unfolded_jpnce.link.waveforms import Waveform
from unfolded_jpnce.receiver.unfolded.demapper import Demapper
from unfolded_jpnce.receiver.unfolded.tiles import Tiles

# Enough random frames to measure a mean power to about 5%.
NUM_PROBES = 16


@dataclass(frozen=True)
class Subcarriers:
    """For a waveform whose symbols each lie at one frequency, as OFDM's do.

    Attributes:
        bins: The DFT bin of each data symbol ``(U, S)``.
        weights: Triangular, of the F bands of the tiles on each symbol ``(U, F, S)``.
    """

    bins: Tensor
    weights: Tensor


@dataclass(frozen=True, kw_only=True)
class FrameModel:
    """What the symbol step and the decoder's step need of a link, whatever stands for its channel.

    Attributes:
        data_bins: ``(U, S)``.
        rotation: ``exp(jφ)`` of the transmitters ``(B, U, N)``, which the operators then include.
    """

    waveform: Waveform
    length: int
    data_bins: Tensor
    tiles: Tiles
    demapper: Demapper
    subcarriers: Subcarriers | None
    rotation: Tensor | None = None

    def rotated(self, rotation: Tensor | None) -> Self:
        return self if rotation is self.rotation else replace(self, rotation=rotation)

    @property
    def load(self) -> float:
        """The share of the bins that carry data."""
        return self.data_bins.shape[1] / self.length

    @property
    def num_bands(self) -> int:
        return 1 if self.subcarriers is None else self.subcarriers.weights.shape[1]

    def modulated(self, symbols: Tensor) -> Tensor:
        """The samples ``(B, U, N)`` of ``symbols`` alone."""
        return self._samples(self._bins(symbols.new_zeros(len(self.data_bins), self.length), symbols))

    def demodulated(self, samples: Tensor) -> Tensor:
        """The adjoint of :meth:`modulated`."""
        samples = samples if self.rotation is None else samples * self.rotation.conj()
        return self.waveform.demodulate(samples).gather(-1, self.data_bins.expand(*samples.shape[:-1], -1))

    def _samples(self, bins: Tensor) -> Tensor:
        samples = self.waveform.modulate(bins)
        return samples if self.rotation is None else samples * self.rotation

    def _bins(self, known: Tensor, symbols: Tensor) -> Tensor:
        return known.expand(len(symbols), -1, -1).scatter(-1, self.data_bins.expand_as(symbols), symbols)

    def band_means(self, values: Tensor) -> Tensor:
        """From symbols ``(B, U, S)`` to bands ``(B, U, G)``. Symbols that are spread make one band."""
        if self.subcarriers is None:
            return values.mean(-1, keepdim=True)
        # A band without data takes the mean of all.
        weights = self.subcarriers.weights + 1e-6
        return torch.einsum("bus,ugs->bug", values, weights / weights.sum(-1, keepdim=True))

    def by_symbol(self, values: Tensor) -> Tensor:
        """From bands ``(B, U, G)`` to a shape that broadcasts over the symbols."""
        if self.subcarriers is None:
            return values
        return torch.einsum("bug,ugs->bus", values, self.subcarriers.weights)

    def tile_means(self, values: Tensor) -> Tensor:
        """From tiles ``(..., T, F)`` to bands ``(..., G)``."""
        bands = self.tiles.mean(values)
        return bands.mean(-1, keepdim=True) if self.subcarriers is None else bands


def frame_model(frames: Sequence[Frame], tiles: Tiles, is_cyclic: bool) -> FrameModel:
    """For a frame of each stream, in double precision on the CPU."""
    waveform, bins = frames[0].transform, torch.tensor([own.data_indices for own in frames], device="cpu")
    return FrameModel(
        waveform=waveform,
        length=tiles.length,
        data_bins=bins,
        tiles=tiles,
        demapper=Demapper.of(frames[0].qam_order),
        subcarriers=_subcarriers(waveform, bins, tiles) if is_cyclic else None,
    )


def probe_frames(length: int) -> Tensor:
    """Fixed random symbols of unit size in every bin, ``(NUM_PROBES, N)``."""
    generator = torch.Generator().manual_seed(0)
    angles = torch.rand(NUM_PROBES, length, dtype=torch.float64, device="cpu", generator=generator)
    return phasor(2 * math.pi * angles)


def _subcarriers(waveform: Waveform, data_bins: Tensor, tiles: Tiles) -> Subcarriers | None:
    """A symbol lies at one frequency if a cyclic delay only turns it, whatever the others are."""
    probes = probe_frames(tiles.length)
    turns = waveform.demodulate(waveform.modulate(probes).roll(-1, -1)) / probes
    if (turns - turns[0]).abs().max() > 1e-3:
        return None
    cycles, num_bands = turns[0, data_bins].angle() / (2 * math.pi), len(tiles.window)
    apart = cycles.unsqueeze(1) * num_bands - torch.arange(num_bands, device="cpu").unsqueeze(-1)
    weights = (1 - ((apart + num_bands / 2) % num_bands - num_bands / 2).abs()).clamp_min(0)
    return Subcarriers((cycles * tiles.length).round().long() % tiles.length, weights)
