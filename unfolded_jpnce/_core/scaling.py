"""Bringing frames to unit scale, and keeping bad ones away from the arithmetic."""

from dataclasses import dataclass

import torch
from torch import Tensor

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


@dataclass(frozen=True)
class Scale:
    """What was taken from each frame and its reference to give both unit norm, ``(B,)``.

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
