"""The spread's prior: atoms on a fine fixed grid, of variance ``profile[delay] · spectrum[doppler]``.

Both factors are learned from the frame by maximising the evidence, so no profile is assumed.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from unfolded_jpnce._core.dictionary import Dictionary
from unfolded_jpnce._core.gain_posterior import Posterior
from unfolded_jpnce._core.numerics import power, real_matmul
from unfolded_jpnce.link.pulse import Pulse

# Atoms a quarter of a cell apart correlate by 0.9, so what lies between two is in their span.
_GRID_STEP = 0.25
# A range narrower than a cell still needs a few points to give its profile a shape.
_FEWEST_STEPS = 6
# Neighbouring cells pool their statistics over this many grid steps: one frame has few to spare.
_POOLING = 0.7
# Keeps a cell that the frame says nothing about from dividing 0 by 0.
_TINY = 1e-12


@dataclass(frozen=True)
class SpreadGrid:
    """Delays over ``[0, max_delay]`` and Dopplers over ``±max_doppler``."""

    pulse: Pulse
    max_delay: float
    max_doppler: float

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of delays and of Dopplers."""
        delay_steps, doppler_steps = int(self.max_delay), 0
        if self.pulse.is_continuous and self.max_delay > 0:
            delay_steps = max(_FEWEST_STEPS, math.ceil(self.max_delay / _GRID_STEP))
        if self.max_doppler > 0:
            doppler_steps = max(_FEWEST_STEPS, 2 * math.ceil(self.max_doppler / _GRID_STEP))
        return delay_steps + 1, doppler_steps + 1

    def dictionary(self, copies: Tensor, num_frames: int) -> Dictionary:
        """The atoms, given the reference at every lag of the pulse ``(B or 1, L, N)``."""
        (num_delays, num_dopplers), dtype = self.shape, copies.real.dtype
        delays = torch.linspace(0, self.max_delay, num_delays, dtype=dtype, device=copies.device)
        dopplers = torch.linspace(-1, 1, num_dopplers, dtype=dtype, device=copies.device)
        delayed = real_matmul(self.pulse.weights(delays, copies.shape[-1]), copies)
        return Dictionary.on_grid(delayed, delays, dopplers * self.max_doppler, num_frames)


@dataclass(frozen=True)
class SpreadPrior:
    """The delay profile ``(B, D)`` and the Doppler spectrum ``(B, V)``."""

    profile: Tensor
    spectrum: Tensor

    @classmethod
    def flat(cls, dictionary: Dictionary) -> "SpreadPrior":
        """Of unit power. The updates find a falling profile as fast from here as from any guess."""
        count, *sizes = dictionary.dopplers.shape
        return cls(*(dictionary.dopplers.new_full((count, size), 1 / size) for size in sizes))

    def variances(self) -> Tensor:
        """Of each atom ``(B, D·V)``; never 0, since the posterior divides by them."""
        return (self.profile.unsqueeze(-1) * self.spectrum.unsqueeze(1)).flatten(1) + 1e-20

    def updated(self, posterior: Posterior) -> "SpreadPrior":
        """MacKay's fixed-point step: the power that a row or column shows over what its prior expects."""
        shape = (*self.profile.shape, self.spectrum.shape[-1])
        shown = (power(posterior.mean) / posterior.prior_variance).view(shape)
        expected = posterior.determination.view(shape)
        overall = (shown.sum((1, 2)) / expected.sum((1, 2)).clamp_min(1e-30)).unsqueeze(-1).clamp_min(1e-3)

        def factor(axis: int) -> Tensor:
            steps = torch.arange(shape[3 - axis], dtype=shown.dtype, device=shown.device)
            pool = (-((steps - steps.unsqueeze(-1)) / _POOLING).square() / 2).exp()
            return (shown.sum(axis) @ pool + _TINY) / (expected.sum(axis) @ pool + _TINY)

        # Both factors carry the overall change, and their product must carry it once.
        return SpreadPrior(self.profile * factor(2), self.spectrum * factor(1) / overall)
