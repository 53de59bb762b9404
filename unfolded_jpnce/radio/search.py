"""What to look for in a recording."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from unfolded_jpnce._core.checks import check_integer, check_number
from unfolded_jpnce.link.frame import Frame
from unfolded_jpnce.link.pulse import DEFAULT_ROLLOFF, Pulse
from unfolded_jpnce.radio.filters import Samples
from unfolded_jpnce.radio.transmitter import check_oversampling


def line_share(pilots: Samples, share: float) -> float:
    """Of a signal's power, in the strongest line of repeating ``pilots`` that have a ``share`` of it."""
    spectrum = np.abs(np.fft.fft(pilots, 4 * len(pilots))) ** 2
    return float(share * spectrum.max() / spectrum.mean() / len(pilots))


@dataclass(frozen=True, eq=False)
class Search:
    """Frames that hold ``reference (N,)``, one every N + ``prefix`` + ``frame_gap`` samples within a burst.

    Attributes:
        c1: The chirp rate of the prefix.
        oversampling: The recording's sample rate over the link's.
        pulse: With ``lags`` and ``rolloff``, as for the estimators. By default a raised cosine, if the
            recording is oversampled.
        reference_share: The reference's share of a frame's energy.
        pilot_line: The :func:`line_share` of all that frames repeat, if that is more than the reference.
        frequency_offset: Where the channel's centre lies in the recording [subcarrier spacings].
    """

    reference: Samples
    prefix: int
    c1: float | None
    max_delay: float
    max_doppler: float
    max_frequency_offset: float = 1.0
    frame_gap: int = 0
    oversampling: float = 1.0
    pulse: str | None = None
    lags: tuple[int, int] | None = None
    rolloff: float = DEFAULT_ROLLOFF
    reference_share: float = 1.0
    frequency_offset: float = 0.0
    pilot_line: float | None = None

    def __post_init__(self) -> None:
        check_oversampling(self.oversampling, self.rolloff)
        check_integer("frame_gap", self.frame_gap, 0, 2**40)
        check_number("max_doppler", self.max_doppler, 0, self.length / 2)
        check_number("max_frequency_offset", self.max_frequency_offset, 0)
        if abs(check_number("frequency_offset", self.frequency_offset)) > self.band_edge:
            raise ValueError(
                f"frequency_offset must lie in the recorded band, ±{self.band_edge:g} subcarrier spacings; "
                f"got {self.frequency_offset:g}. Its unit is not Hz"
            )
        if self.oversampling > 1 and self.pulse is None:
            object.__setattr__(self, "pulse", "raised_cosine")
        if self.span > self.prefix:
            raise ValueError(
                f"the prefix of {self.prefix} samples is shorter than the channel's span of {self.span}; "
                "set --frame.prefix_length, or lower --max-delay or --lags"
            )

    @classmethod
    def for_frame(cls, frame: Frame, *ranges: Any, **options: Any) -> "Search":
        pilots = frame.pilot_signal(torch.complex128, "cpu").numpy()
        return cls(
            pilots,
            frame.prefix_length,
            frame.c1,
            *ranges,
            **{"reference_share": frame.pilot_share, **options},
        )

    @property
    def length(self) -> int:
        return len(self.reference)

    @property
    def band_edge(self) -> float:
        """Half the recording's sample rate [subcarrier spacings]."""
        return self.length * self.oversampling / 2

    @property
    def period(self) -> int:
        return self.length + self.prefix + self.frame_gap

    @property
    def span(self) -> int:
        """The last lag of a frame's window. The delays and the pulse's tails must fit up to it."""
        pulse = Pulse.covering(self.max_delay, self.length, self.pulse, self.lags, self.rolloff)
        if self.lags or not self.pulse:
            return pulse.num_lags - 1
        return max(self.prefix, math.ceil(self.max_delay))

    def ranges(self, max_doppler: float) -> dict[str, Any]:
        """For an estimator of the frames that are found."""
        if self.pulse is None:
            return {"max_delay": self.max_delay, "max_doppler": max_doppler}
        # A recording has no time origin, so the pulse is sought anywhere in the window.
        pulse = {"pulse": self.pulse, "lags": (0, self.span), "rolloff": self.rolloff}
        return {"max_delay": self.span, "max_doppler": max_doppler, **pulse}

    def unit_reference(self) -> Samples:
        scaled = self.reference / np.abs(self.reference).max()
        return scaled / np.linalg.norm(scaled)
