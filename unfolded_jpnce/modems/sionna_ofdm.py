"""Sionna's own OFDM link as the rival in a coded sweep. Needs the ``sionna`` extra.

It is an oracle: it is told the noise level and the channel's true covariances, with the phase noise in the
one over time, and it counts the interference between subcarriers and symbols as more noise. Each stream
has a comb of pilots that the others leave empty.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from unfolded_jpnce._core.numerics import phasor, power
from unfolded_jpnce.link.channel import TapChannel
from unfolded_jpnce.link.qam import bits_per_symbol
from unfolded_jpnce.link.sionna import load_sionna
from unfolded_jpnce.modems.modem import Reception, described, received_through

# Sionna's estimator holds about this many matrices over the subcarriers for each symbol.
_MATRICES, _CHUNK_BYTES = 12, 2**28
_MOST_HYPOTHESES, _DETECTED_BLOCKS = 256, 50
_WHERE = {"precision": "single", "device": "cpu"}


@dataclass(frozen=True)
class OFDMLayout:
    """What the rival may choose.

    Attributes:
        symbols: In a block; with the ``prefix`` this sets the subcarrier spacing.
        advance: The share of the prefix by which the FFT's window starts early, for the pulse's first lags.
        spacing: Between the pilots of a symbol [subcarriers]. The comb is staggered from symbol to symbol.
        boost: A pilot's power over a data symbol's.
        order: Whether the estimator filters over frequency or over time first.
        detector: ``lmmse``, or for several streams ``ml``: maximum likelihood, or Sionna's expectation
            propagation where that has too many hypotheses.
    """

    symbols: int
    prefix: int
    qam_order: int
    advance: float = 0.15
    spacing: int = 8
    boost: float = 2.0
    order: str = "f-t"
    num_streams: int = 1
    detector: str = "lmmse"

    def subcarriers(self, block_samples: int) -> int:
        return block_samples // self.symbols - self.prefix

    def pilot_masks(self, block_samples: int) -> np.ndarray:
        """``(U, symbols, subcarriers)``. Golden steps from symbol to symbol fill the gaps at any spacing."""
        offsets = (0.5 + np.arange(self.symbols) * (math.sqrt(5) - 1) / 2) % 1 * self.spacing
        shifts = np.arange(self.num_streams) * self.spacing // self.num_streams
        combs = (offsets.astype(int) + shifts[:, None]) % self.spacing
        return np.asarray(np.arange(self.subcarriers(block_samples)) % self.spacing == combs[..., None])

    def coded_bits(self, block_samples: int) -> int:
        return int((~self.pilot_masks(block_samples).any(0)).sum()) * bits_per_symbol(self.qam_order)


class OracleSionnaOFDM:
    """Sionna's resource grid, modulator, ``LMMSEChannelEstimator`` and detector.

    Args:
        examples: Channels of the link ``(B, U, S)`` or ``(B, U, A, S)``, from which the statistics are taken.
            Their phase noise is in their taps, in single precision.
    """

    def __init__(self, layout: OFDMLayout, examples: TapChannel) -> None:
        phy, self._chosen = load_sionna("coded sweeps"), layout
        ofdm, self._samples = phy.ofdm, examples.phase.shape[-1]
        self._period = self._samples // layout.symbols
        self._size, self._advance = layout.subcarriers(self._samples), round(layout.advance * layout.prefix)
        self._masks = layout.pilot_masks(self._samples)
        taken = np.asarray(self._masks.any(0))
        values = math.sqrt(layout.boost) * np.exp(2j * np.pi * np.random.default_rng(0).random(taken.sum()))
        pilots = values * self._masks[:, taken]
        grid = self._grid(phy, taken, pilots)
        self.bits_per_symbol, self.coded_bits = (
            bits_per_symbol(layout.qam_order),
            layout.coded_bits(self._samples),
        )
        pilot_energy = layout.boost * self._masks.sum() / layout.num_streams
        energy = pilot_energy + (~taken).sum()
        self._share = pilot_energy / energy
        self._amplitude = math.sqrt(self._samples * self._size / (self._period * energy))

        constellation = phy.mapping.Constellation("qam", self.bits_per_symbol, **_WHERE)
        self._mapper = phy.mapping.Mapper(constellation=constellation, **_WHERE)
        self._to_grid = ofdm.ResourceGridMapper(grid, **_WHERE)
        self._modulator = ofdm.OFDMModulator(layout.prefix, **_WHERE)
        self._demodulator = ofdm.OFDMDemodulator(self._size, -self._advance, layout.prefix, **_WHERE)
        self._detector = self._detector_for(phy, grid, constellation)
        covariances, self._interference = self._statistics(examples)
        # One for each stream, since their powers and delays may differ.
        self._estimators = [
            ofdm.LMMSEChannelEstimator(
                self._grid(phy, mask, own[own != 0][None]), *both, order=layout.order, **_WHERE
            )
            for mask, own, both in zip(self._masks, pilots, covariances, strict=True)
        ]

    def _grid(self, phy: Any, mask: np.ndarray, pilots: np.ndarray) -> Any:
        """For transmitters that leave ``mask`` to their ``pilots (U, count)``."""
        masks, chosen = np.tile(mask, (len(pilots), 1, 1, 1)), self._chosen
        return phy.ofdm.ResourceGrid(
            chosen.symbols,
            self._size,
            1.0,
            num_tx=len(pilots),
            cyclic_prefix_length=chosen.prefix,
            pilot_pattern=phy.ofdm.PilotPattern(masks, pilots[:, None], **_WHERE),
            **_WHERE,
        )

    def _detector_for(self, phy: Any, grid: Any, constellation: Any) -> Any:
        chosen = self._chosen
        streams = phy.mimo.StreamManagement(np.ones((1, chosen.num_streams), int), 1)
        if chosen.detector == "lmmse":
            return phy.ofdm.LinearDetector(
                "lmmse", "bit", "app", grid, streams, constellation=constellation, **_WHERE
            )
        if chosen.qam_order**chosen.num_streams > _MOST_HYPOTHESES:
            return phy.ofdm.EPDetector("bit", grid, streams, self.bits_per_symbol, **_WHERE)
        return phy.ofdm.MaximumLikelihoodDetector(
            "bit", "app", grid, streams, constellation=constellation, **_WHERE
        )

    @property
    def layout(self) -> str:
        chosen = self._chosen
        pilots = int(self._masks.sum()) / chosen.symbols / chosen.num_streams
        text = described(chosen.symbols, self._size, chosen.prefix, chosen.qam_order, pilots, self._share)
        return text + f", {type(self._detector).__name__}" * (chosen.num_streams > 1)

    def transmit(self, bits: Tensor) -> Tensor:
        sent: Tensor = self._amplitude * self._modulator(self._grid_of(bits))[:, :, 0].to(torch.complex128)
        return pad(sent, (0, self._samples - sent.shape[-1]))

    def llrs(self, reception: Reception) -> Tensor:
        grids = self._demodulated(reception.samples)
        noise = torch.tensor(reception.noise_variance / self._amplitude**2 + self._interference)
        streams = zip(
            *(self._estimated(stream, grids, noise) for stream in range(len(self._masks))), strict=True
        )
        parts = (
            whole.split(_DETECTED_BLOCKS) for whole in (grids, *(torch.cat(part, 3) for part in streams))
        )
        return torch.cat([self._detector(*part, noise)[:, :, 0] for part in zip(*parts, strict=True)])

    def _estimated(self, stream: int, grids: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """The estimator is linear, but solves anew for each block. Its answer to each pilot serves all."""
        mask, estimator = self._masks[stream], self._estimators[stream]
        places = torch.from_numpy(np.flatnonzero(mask))
        impulses = one_hot(places, mask.size).to(grids.dtype).view(-1, 1, 1, *mask.shape)
        count = max(1, _CHUNK_BYTES // (16 * _MATRICES * mask.size * self._size))
        answers, errors = zip(*(estimator(part, noise) for part in impulses.split(count)), strict=True)
        gains = grids.flatten(-2)[..., places] @ torch.cat(answers).flatten(1)
        gains = gains.view(*grids.shape[:3], 1, 1, *mask.shape)
        return gains, errors[0][:1].expand(gains.shape)

    def _grid_of(self, bits: Tensor) -> Tensor:
        grid: Tensor = self._to_grid(self._mapper(bits.unsqueeze(2).float()))
        return grid

    def _demodulated(self, samples: Tensor) -> Tensor:
        """``(B, 1, A, symbols, subcarriers)``, at the scale of the grid that was sent."""
        early = samples.roll(self._advance, -1)[..., : self._chosen.symbols * self._period] / self._amplitude
        grids: Tensor = self._demodulator(
            early.reshape(len(early), 1, -1, early.shape[-1]).to(torch.complex64)
        )
        return grids

    def _statistics(self, examples: TapChannel) -> tuple[list[tuple[Tensor, Tensor]], float]:
        """Each stream's covariances over symbols and over subcarriers, and the power that a gain leaves."""
        shape, chosen, size = examples.phase.shape[:2], self._chosen, self._size
        taps = examples.values[..., chosen.prefix - self._advance :].unfold(-1, size, self._period)
        lags = torch.arange(examples.lags[0], examples.lags[1] + 1, dtype=torch.float64)
        turns = phasor(-2 * math.pi / size * torch.outer(lags, torch.arange(size) - size // 2)).to(taps.dtype)
        gains = (taps[..., : chosen.symbols, :].mean(-1).mT @ turns).view(*shape, -1, chosen.symbols, size)
        bits = torch.randint(2, (*shape, self.coded_bits), generator=torch.Generator().manual_seed(0))
        silence = torch.zeros_like(examples.values[:, 0, ..., 0, :])
        heard = self._demodulated(received_through(examples, self.transmit(bits), silence, 0).samples)
        interference = float(power(heard - (gains * self._grid_of(bits)).sum(1, keepdim=True)).mean())
        return [(_covariance(own.mT), _covariance(own)) for own in gains.unbind(1)], interference


def _covariance(values: Tensor) -> Tensor:
    rows = values.flatten(0, -2).to(torch.complex128)
    return rows.T @ rows.conj() / len(rows)
