"""What the other frames of a burst say of each frame's channel. Tensors are ``(bursts, frames, ...)``."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_jpnce._core.numerics import add_diagonal, energy, phasor, power
from unfolded_jpnce.linalg.doppler import doppler_phasors

# A frame this many frames away counts 1/e. Sample clocks 50 ppm apart move a long frame's taps by a
# tenth of a sample in that time.
_REACH = 8.0
# Steps of the power method that brings the neighbours' phases into line. They start near it.
_ALIGNMENTS = 2
# Of a spectrum's power: a Doppler that it has all but ruled out is not extrapolated from noise.
_EXTRAPOLATION_NOISE = 1e-3
# Frames' data are alike from this squared correlation on, or this over their symbols, which chance passes in
# one pair of 100,000. A channel that is fitted to one of them has about that share of the other's error.
_ALIKE, _ALIKE_BY_CHANCE = 0.05, 11.5
_TINY = 1e-20


@dataclass(frozen=True)
class Neighbours:
    """Frames with like data make like errors, so the channels that are fitted to them confirm each other.

    Attributes:
        precision: How well each frame shows its own channel ``(B, T)``; 0 for one that shows nothing.
        symbols: Each frame's decided data ``(B, T, S)``; zeros where they are certain without any help.
    """

    precision: Tensor
    symbols: Tensor

    @cached_property
    def _dependent(self) -> Tensor:
        """Whether each column's frame may share the errors of each row's ``(B, T, T)``, as its own does."""
        energies, least = energy(self.symbols), max(_ALIKE, _ALIKE_BY_CHANCE / self.symbols.shape[-1])
        alike = power(self.symbols @ self.symbols.mH) > least * energies.unsqueeze(1) * energies.unsqueeze(2)
        return alike | self._own

    @property
    def _own(self) -> Tensor:
        return torch.eye(self.precision.shape[1], dtype=torch.bool, device=self.precision.device)

    @cached_property
    def _nearness(self) -> Tensor:
        places = torch.arange(self.precision.shape[1], device=self.precision.device)
        return (-(places - places.unsqueeze(-1)).abs().to(self.precision.dtype) / _REACH).exp()

    @cached_property
    def _weights(self) -> Tensor:
        """Of each column's frame for each row's ``(B, T, T)``. Frames that are alike count as one."""
        copies = (self._nearness * self._dependent).sum(-1)
        return self._nearness * (self.precision / copies).unsqueeze(1) + _TINY

    @property
    def independent(self) -> Tensor:
        """Whether most of what the other frames show comes from data unlike each frame's own ``(B, T)``."""
        others = self._nearness * self.precision.unsqueeze(1) * ~self._own
        return (others * self._dependent).sum(-1) <= others.sum(-1) / 2

    def adjacent(self, step: int) -> Tensor:
        """The precision ``(B, T)`` of the frame ``step`` before each; 0 if there is none, or it is alike."""
        shown = (self.precision.unsqueeze(1) * ~self._dependent).diagonal(-step, 1, 2)
        return pad(shown, (1, 0) if step > 0 else (0, 1))

    def pooled(self, values: Tensor) -> Tensor:
        """The local mean of real ``(B, T, K)``."""
        return self._weights / self._weights.sum(-1, keepdim=True) @ values

    def lasting(self, taps: Tensor) -> Tensor:
        """The mean of the other frames' ``taps (B, T, L, N)``, with their phases in line."""
        flat = taps.flatten(2)
        others = self._weights * ~self._dependent
        others = others / others.sum(-1, keepdim=True).clamp_min(_TINY)
        gram = flat @ flat.mH
        mixture = (others == others.amax(-1, keepdim=True)).to(flat.dtype) * others
        for _ in range(_ALIGNMENTS):
            mixture = others * phasor((mixture @ gram).angle())
        return (mixture @ flat).view(taps.shape)

    def guides(self, taps: Tensor, spectrum: Tensor, dopplers: Tensor, period: int) -> Tensor:
        """``(B, T, 3, L, N)``: what lasts, and what the frames before and after foretell beyond that.

        Args:
            spectrum: The power ``(B, T, V)`` at each of ``dopplers (V,)``.
            period: The samples from one frame to the next.
        """
        length, lasting = taps.shape[-1], self.lasting(taps)
        waves = doppler_phasors(dopplers.double(), length) / math.sqrt(length)
        # Each tap's Doppler components, by LMMSE.
        loading = _EXTRAPOLATION_NOISE * spectrum.sum(-1, keepdim=True) / spectrum.clamp_min(_TINY)
        gram = add_diagonal(
            (waves @ waves.mH).repeat(*taps.shape[:2], 1, 1).flatten(0, 1), loading.flatten(0, 1)
        )
        fitter = torch.linalg.inv_ex(gram).inverse.unflatten(0, taps.shape[:2]).to(taps.dtype)
        waves = waves.to(taps.dtype)
        parts = taps @ waves.mH @ fitter
        turn, found = phasor(2 * math.pi * dopplers * period / length), [lasting]
        for step in (1, -1):
            foretold = ((parts * turn**step) @ waves).roll(step, 1)
            found.append(without(foretold * (self.adjacent(step) > 0)[..., None, None], lasting))
        return torch.stack(found, 2)


def without(taps: Tensor, guide: Tensor) -> Tensor:
    """``taps (..., L, N)`` less their part along ``guide``."""
    along = (taps * guide.conj()).sum((-2, -1)) / energy(guide).sum(-1).clamp_min(_TINY)
    return taps - along[..., None, None] * guide


def unexplained_share(taps: Tensor, guides: Tensor) -> Tensor:
    """The share of the power of ``taps (..., L, N)`` that lies along none of ``guides (..., G, L, N)``."""
    left = taps
    for guide in guides.unbind(-3):
        left = without(left, guide)
    return power(left).sum((-2, -1)) / power(taps).sum((-2, -1)).clamp_min(_TINY)
