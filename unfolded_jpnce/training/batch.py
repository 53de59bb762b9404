"""Known frames for one step of an estimator's training."""

import copy
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from unfolded_jpnce.link.channel import Channel


class Batch:
    """A plain class, because Lightning would rebuild a dataclass field by field.

    Args:
        received: ``(B, N)``.
        reference: ``(N,)`` or ``(B, N)``.
        told_variance: The σ² that the estimator is told ``(B,)``; NaN where it must find it.
        channel: The truth. Without it, the samples ``held_out`` are predicted from the others.
        bound: Each frame's Cramér-Rao bound, where the channel is a sum of paths.
        ranges: Estimator settings that are narrower for these frames than for the whole training.
    """

    def __init__(
        self,
        received: Tensor,
        reference: Tensor,
        told_variance: Tensor,
        channel: Channel | None = None,
        bound: Tensor | None = None,
        held_out: tuple[int, ...] = (),
        ranges: Mapping[str, Any] | None = None,
    ) -> None:
        self.received, self.reference, self.told_variance = received, reference, told_variance
        self.channel, self.bound, self.held_out, self.ranges = channel, bound, held_out, ranges or {}

    def like(self, weight: Tensor) -> "Batch":
        """On the device, and in the precision, of ``weight``."""
        moved, kind = copy.copy(self), weight.dtype.to_complex()
        moved.received, moved.reference = (
            part.to(weight.device, kind) for part in (self.received, self.reference)
        )
        moved.told_variance = self.told_variance.to(weight)
        moved.channel = None if self.channel is None else self.channel.to(weight)
        moved.bound = None if self.bound is None else self.bound.to(weight)
        return moved

    @property
    def shared_variance(self) -> float | None:
        """Of a validation batch, whose frames are all told the same."""
        return None if torch.isnan(self.told_variance[0]) else float(self.told_variance[0])
