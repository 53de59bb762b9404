"""A close look at each frame of a run: its power over delay, and its strongest path."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.special import gammainccinv

from unfolded_jpnce.radio.filters import Reals, Signal
from unfolded_jpnce.radio.frame_timing import Run
from unfolded_jpnce.radio.matches import scores, shares
from unfolded_jpnce.radio.search import Search

# A path between two Dopplers then loses at most 0.2 dB.
FINE_STEP = 0.25
_POINTS = 4
# On one antenna, noise scores this in fewer than one frame in 10,000.
_CLEAR_SCORE = 16.0
# In log odds. A run's ends have a neighbour on one side only, so they need a clear path, or this much
# evidence, or a quarter of the usual.
_LEAST_END_EVIDENCE = 5.0


@dataclass(frozen=True, eq=False)
class Profiles:
    """For the T frames of ``run``.

    Attributes:
        delays: ``(M,)``, counted from each frame's time in the run.
        power: ``(T, M)``, the share of the frame that matches at each delay, over all ``dopplers``.
        amplitude: ``(T, M)``, the size of the best match at each delay, less what noise gives.
        peak_delays: With ``peak_dopplers``, each frame's strongest path ``(T,)``.
        clear: Whether that path stands out from the noise, and lies in the run's range ``(T,)``.
        level: Each frame's mean power ``(T,)``.
    """

    run: Run
    delays: Reals
    dopplers: Reals
    power: Reals
    amplitude: Reals
    peak_delays: Reals
    peak_dopplers: Reals
    clear: NDArray[np.bool_]
    level: Reals

    @property
    def step(self) -> float:
        return float(self.delays[1] - self.delays[0])

    def part(self, rows: slice) -> "Profiles":
        frames = (self.power, self.amplitude, self.peak_delays, self.peak_dopplers, self.clear, self.level)
        return Profiles(self.run.part(rows), self.delays, self.dopplers, *(values[rows] for values in frames))  # type: ignore[arg-type]

    @classmethod
    def of(cls, run: Run, matched: Signal, search: Search) -> "Profiles":
        """Without the frames at the run's ends that may be noise."""
        length, widest = search.length, math.ceil(search.max_delay)
        points, margin = _POINTS if search.oversampling > 1 else 1, min(search.span + 4, length // 4)
        times = np.arange(-margin, widest + margin + length) + np.arange(points)[:, None] / points
        delays = np.arange(-margin * points, (widest + margin + 1) * points) / points
        reach = search.max_doppler + 1
        dopplers = np.arange(run.offsets.min() - reach, run.offsets.max() + reach + 1e-9, FINE_STEP)
        samples = matched.at(run.times[:, None, None] + times).reshape(-1, len(run.times), *times.shape)
        antennas, level = (
            len(samples),
            np.mean(np.abs(samples[:, :, 0, margin : margin + length]) ** 2, (0, 2)),
        )
        groups = [group.mean(1) for group in shares(samples, search.unit_reference(), dopplers)]
        share = torch.cat(groups).permute(1, 3, 2, 0).flatten(1, 2).double().numpy()

        inside = np.flatnonzero((delays > -1) & (delays < widest + 1))
        frames, cells = np.arange(len(share)), share[:, inside, 1:-1]
        place, row = np.unravel_index(cells.reshape(len(share), -1).argmax(1), cells.shape[1:])
        below, top, above = (share[frames, inside[place], row + offset] for offset in range(3))
        between = (above - below) / (2 * np.maximum(2 * top - above - below, 1e-300))
        peaks = delays[inside[place]], dopplers[row + 1] + FINE_STEP * between.clip(-1, 1)
        least_score = gammainccinv(antennas, math.exp(-_CLEAR_SCORE)) / antennas
        clear = (scores(torch.from_numpy(top), length).numpy() > least_score) & (top >= share.max((1, 2)))
        amplitude = np.sqrt(share.max(-1))
        amplitude = np.maximum(0, amplitude - np.median(amplitude, 1, keepdims=True))
        profiles = cls(run, delays, dopplers, FINE_STEP * share.sum(-1), amplitude, *peaks, clear, level)

        least = min(_LEAST_END_EVIDENCE, float(np.median(run.evidence)) / 4)
        whole = np.flatnonzero(clear | (run.evidence > least))
        return profiles.part(slice(whole[0], whole[-1] + 1) if len(whole) else slice(0))
