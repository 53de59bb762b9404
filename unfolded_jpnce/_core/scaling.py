"""Bringing frames to unit scale, and keeping bad ones away from the arithmetic."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from unfolded_jpnce._core.movable import Movable
from unfolded_jpnce._core.numerics import energy, interleaved

# The least share of a frame's energy that is taken for noise. A fit of many atoms leaves about
# this much from rounding alone, and below it a search would chase that rounding.
_LEAST_NOISE_SHARE = {torch.float32: 1e-9, torch.float64: 1e-14}


@dataclass(frozen=True)
class UnitFrames:
    """Frames ``(B, N)`` of unit norm. Those that cannot be used hold a harmless stand-in."""

    values: Tensor
    norm: Tensor
    invalid: Tensor
    silent: Tensor

    @classmethod
    def of(cls, frames: Tensor) -> "UnitFrames":
        # Dividing by the peak first keeps the squares in range at any scale.
        peak = interleaved(frames.detach()).abs().amax(-1)
        invalid, silent = ~peak.isfinite(), peak == 0
        unusable = invalid | silent
        peak = peak.masked_fill(unusable, 1)
        scaled = torch.view_as_real(torch.where(unusable[:, None], 1, frames)) / peak[:, None, None]
        norm = energy(torch.view_as_complex(scaled)).sqrt()
        return cls(torch.view_as_complex(scaled / norm[:, None, None]), peak * norm, invalid, silent)

    @classmethod
    def of_antennas(cls, frames: Tensor, noise: Tensor | None = None) -> "UnitFrames":
        """``(B, A, N)`` with a mean energy of 1 over the antennas; the other members are ``(B, A)``.

        Given their ``noise (B, A)`` variances, the antennas are first brought to one noise level, and one
        that cannot be used holds noise of that level. Otherwise it holds zeros.
        """
        count, num_antennas, length = frames.shape
        each = cls.of(frames.flatten(0, 1))
        each = cls(*(part.unflatten(0, (count, num_antennas)) for part in vars(each).values()))
        if num_antennas == 1:
            return each
        values, levels = each.values, each.norm * each.usable
        if noise is not None:
            drawn = np.random.default_rng(0).standard_normal((num_antennas, length, 2)) @ [1, 1j]
            white = torch.from_numpy(drawn / math.sqrt(2 * length)).to(frames)
            values = torch.where(each.usable.unsqueeze(-1), values, white)
            levels = torch.where(each.usable, levels * noise.rsqrt(), math.sqrt(length))
        shares = (levels / levels.amax(-1, keepdim=True)).nan_to_num(1)
        shares = shares * shares.square().mean(-1, keepdim=True).rsqrt()
        norm = each.norm / shares.masked_fill(shares == 0, 1)
        return cls(values * shares.unsqueeze(-1), norm, each.invalid, each.silent)

    @property
    def usable(self) -> Tensor:
        return ~(self.invalid | self.silent)


@dataclass(frozen=True, repr=False)
class Scale(Movable):
    """What was taken from each frame and its reference to give both unit norm, ``(B,)`` or ``(B, A)``.

    Attributes:
        gain: The true channel over the one between the unit-norm signals.
        amplitude: The norm of the received frame.
        invalid: The frame or its reference is not finite.
        silent: The frame or its reference is all zero.
    """

    gain: Tensor
    amplitude: Tensor
    invalid: Tensor
    silent: Tensor

    @classmethod
    def of(cls, received: UnitFrames, reference: UnitFrames) -> "Scale":
        invalid, silent = received.invalid | reference.invalid, received.silent | reference.silent
        return cls(received.norm / reference.norm, received.norm, invalid, silent)


def noise_floor(like: Tensor) -> float:
    """The least noise variance that a unit-norm frame can show above rounding."""
    return _LEAST_NOISE_SHARE[like.real.dtype] / like.shape[-1]
