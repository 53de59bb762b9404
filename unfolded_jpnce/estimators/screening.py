"""Bringing frames to unit scale, and keeping bad ones away from the arithmetic."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from unfolded_jpnce._core.batching import choose, map_tensors
from unfolded_jpnce._core.numerics import energy, interleaved
from unfolded_jpnce.estimators.estimate import ChannelEstimate, Status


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


def restore(estimate: ChannelEstimate, received: UnitFrames, reference: UnitFrames) -> ChannelEstimate:
    """Undo the scaling, and blank the frames that have no estimate."""
    estimate = estimate.rescaled(received.norm / reference.norm, received.norm)
    finite = (
        estimate.gains.isfinite().all(-1) & (estimate.phase.sum(-1) + estimate.dopplers.sum(-1)).isfinite()
    )
    status = estimate.status.masked_fill(~finite, int(Status.NUMERICAL_FAILURE))
    blank = (status == int(Status.NUMERICAL_FAILURE)) | received.invalid | reference.invalid
    blank = blank | received.silent | reference.silent
    status = status.masked_fill(received.silent | reference.silent, int(Status.NO_SIGNAL))
    status = status.masked_fill(received.invalid | reference.invalid, int(Status.INVALID_INPUT))
    return replace(choose(blank, map_tensors(torch.zeros_like, estimate), estimate), status=status)
