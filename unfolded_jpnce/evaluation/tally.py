"""Sums over frames from which a ratio and its confidence interval follow."""

import math
from typing import NamedTuple

from scipy import stats
from torch import Tensor

_CONFIDENCE = 0.95


class Tally(NamedTuple):
    """For ``Σ top / Σ bottom``, where each frame gives one top and one bottom."""

    frames: int = 0
    top: float = 0.0
    bottom: float = 0.0
    top_squares: float = 0.0
    bottom_squares: float = 0.0
    products: float = 0.0

    @classmethod
    def of(cls, top: Tensor, bottom: Tensor | float) -> "Tally":
        top = top.double()
        bottom = bottom + 0 * top
        sums = (top, bottom, top * top, bottom * bottom, top * bottom)
        return cls(len(top), *(math.fsum(values.tolist()) for values in sums))

    def merged(self, other: "Tally") -> "Tally":
        return Tally(self.frames + other.frames, *(a + b for a, b in zip(self[1:], other[1:], strict=True)))

    @property
    def ratio(self) -> float:
        return self.top / self.bottom

    def interval(self, counts: bool = False) -> tuple[float, float] | None:
        """The 95% interval, by the delta method on the log of the ratio; none from one frame.

        The frame is the unit, since errors within one come together. With ``counts``, a sum of
        zero gets the exact bound on the share of frames with any error.
        """
        if self.top == 0:
            return 0.0, (1 - (1 - _CONFIDENCE) ** (1 / self.frames)) * counts
        if self.frames < 2:
            return None
        scatter = self.top_squares - 2 * self.ratio * self.products + self.ratio**2 * self.bottom_squares
        relative = math.sqrt(max(scatter, 0) * self.frames / (self.frames - 1)) / self.top
        factor = math.exp(stats.t.ppf((1 + _CONFIDENCE) / 2, self.frames - 1) * relative)
        return self.ratio / factor, min(self.ratio * factor, 1.0 if counts else math.inf)

    def share_interval(self) -> tuple[float, float]:
        """Wilson's interval for a share, as if all that a frame counts came out alike."""
        z, share = stats.norm.ppf((1 + _CONFIDENCE) / 2) ** 2 / self.frames, self.ratio
        reach = math.sqrt(z * share * (1 - share) + z**2 / 4)
        return max(0.0, float(share + z / 2 - reach) / float(1 + z)), min(
            1.0, float(share + z / 2 + reach) / float(1 + z)
        )

    def exact_interval(self) -> tuple[float, float]:
        """The Clopper-Pearson interval, where each frame's top is 0 or 1."""
        found = stats.binomtest(round(self.top), self.frames).proportion_ci(_CONFIDENCE)
        return float(found.low), float(found.high)
