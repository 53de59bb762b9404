"""What a set of weights was trained on, and the words for a use far outside it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields
from typing import Any

import torch
from torch import Tensor

from unfolded_jpnce._core.checks import check_number
from unfolded_jpnce._core.numerics import energy
from unfolded_jpnce.estimators.estimate import ChannelEstimate, Status
from unfolded_jpnce.estimators.path_count import occupied_cells

# "Far" for each quantity: a factor, or decibels. The shipped weights hold up this far, and not much further.
_FAR_SHORTER, _FAR_LONGER, _FAR_WIDER, _FAR_PHASE_NOISE, _FAR_PATHS = 2, 16, 6, 2, 1.5
# A channel that the weights cannot fit passes for noise, so the margin below is the narrower.
_FAR_BELOW_DB, _FAR_ABOVE_DB = 6, 12


class OutsideTrainingWarning(UserWarning):
    """Learned weights are used far outside what they were trained on.

    An :class:`UnfoldedJPNCE` gives it once. The default weights, say, have never seen delays between samples.

    Example:
        >>> import unfolded_jpnce as uj
        >>> import warnings
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     estimator = uj.UnfoldedJPNCE.pretrained(None, pulse="sinc")
        >>> caught[0].category.__name__
        'OutsideTrainingWarning'
    """


@dataclass(frozen=True)
class TrainingRange:
    """``None`` is unknown.

    Attributes:
        continuous_delays: Whether delays lay between the samples.
        lowest_snr_db: With ``highest_snr_db``, a whole frame's energy over the noise variance [dB].
        max_paths: The most paths, where the channel was a few.
    """

    num_subcarriers: int
    max_delay: float
    max_doppler: float
    continuous_delays: bool
    max_phase_noise_variance: float | None = None
    lowest_snr_db: float | None = None
    highest_snr_db: float | None = None
    max_paths: int | None = None

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if not isinstance(value, bool) and (value is not None or field.default is not None):
                check_number(field.name, value)

    @classmethod
    def of_settings(cls, settings: Mapping[str, Any], **more: Any) -> "TrainingRange":
        """From an estimator's constructor arguments."""
        ranges = (settings[name] for name in ("num_subcarriers", "max_delay", "max_doppler"))
        return cls(*ranges, settings.get("pulse") is not None, **more)  # type: ignore[call-arg]

    def against_settings(self, used: "TrainingRange") -> Iterator[str]:
        if used.continuous_delays and not self.continuous_delays:
            yield 'on whole-sample delays, but a pulse is given (weights="tdl" suits that)'
        if not 1 / _FAR_SHORTER <= used.num_subcarriers / self.num_subcarriers <= _FAR_LONGER:
            yield f"on frames of {self.num_subcarriers} samples, but these have {used.num_subcarriers}"
        for name in ("max_delay", "max_doppler"):
            if getattr(used, name) + 1 > _FAR_WIDER * (getattr(self, name) + 1):
                yield f"up to {name}={getattr(self, name):.3g}, but it is {getattr(used, name):.3g}"
        yield from self._against_phase_noise(used.max_phase_noise_variance or 0, used.num_subcarriers)

    def against_frames(self, estimate: ChannelEstimate, received: Tensor) -> Iterator[str]:
        """Of the median frame, since a few in any batch are faded. This reads the host."""
        levels = frame_snr_db(estimate, received)
        counts = estimate.num_paths.maximum(occupied_cells(estimate, 10 ** (levels / 10)))
        found = (estimate.status < int(Status.NO_SIGNAL)) & (counts > 0) & levels.isfinite()
        if not found.any():
            return
        snr_db = float(levels[found].median())
        low, high = self.lowest_snr_db, self.highest_snr_db
        if low is not None and high is not None and not low - _FAR_BELOW_DB <= snr_db <= high + _FAR_ABOVE_DB:
            yield f"on frame energies {low:.0f} to {high:.0f} dB over the noise, but these have {snr_db:.0f}"
        paths, most = int(counts[found].median()), self.max_paths
        # In more noise than any in training, the paths that show are only the strongest.
        noisy = low is not None and snr_db < low
        if most is not None and (paths >= _FAR_PATHS * most or noisy and paths > most):
            yield f"on up to {most} paths, but these frames have {paths} or more"
        if estimate.phase_noise_variance is not None:
            variance = float(estimate.phase_noise_variance.detach()[found].median())
            yield from self._against_phase_noise(variance, received.shape[-1])

    def _against_phase_noise(self, variance: float, length: int) -> Iterator[str]:
        """What makes a start hard is the phase's drift over a whole frame."""
        most = self.max_phase_noise_variance
        if most is not None and variance * length > _FAR_PHASE_NOISE * most * self.num_subcarriers:
            yield (
                f"up to phase_noise_variance={most:.2g} over {self.num_subcarriers} samples, but it is "
                f"{variance:.2g} over {length}"
            )


def frame_snr_db(estimate: ChannelEstimate, received: Tensor) -> Tensor:
    """Each frame's energy over its estimated noise variance."""
    return 10 * (energy(received.detach().to(torch.complex128)) / estimate.noise_variance.detach()).log10()
