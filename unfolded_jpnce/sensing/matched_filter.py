"""The usual radar processing: a windowed matched filter, and CFAR on its delay-Doppler map."""

import math
from dataclasses import dataclass

import numpy as np
import scipy
import torch
from torch import Tensor
from torch.nn.functional import max_pool2d, pad

from unfolded_jpnce._core.numerics import energy, power
from unfolded_jpnce._core.summarised import Facts
from unfolded_jpnce.estimators.estimate import loop_status
from unfolded_jpnce.link.ambiguity import doppler_spectrum
from unfolded_jpnce.link.frame import Frame
from unfolded_jpnce.link.pulse import DEFAULT_ROLLOFF
from unfolded_jpnce.sensing.base import TargetFinder
from unfolded_jpnce.sensing.burst import Geometry
from unfolded_jpnce.sensing.targets import Targets

# Points of the map in a cell. A parabola through three then finds a peak to a few thousandths of a cell.
_OVERSAMPLING = 3
# The training cells lie this far from the cell under test, outside a window's main lobe [cells].
_GUARD, _TRAINING = 2, 8
# A frame of very few samples would otherwise get no threshold at all.
_MOST_SHARED = 0.02


@dataclass(frozen=True)
class _Window:
    """Its ``values``; the RMS ``width`` of their power, and the cells that one spans; both 1 if flat."""

    values: Tensor
    width: float
    correlation: float

    @classmethod
    def of(cls, name: str, length: int, like: Tensor) -> "_Window":
        values = scipy.signal.get_window(name, length)
        shares, places = values**2 / np.sum(values**2), np.linspace(-0.5, 0.5, length, endpoint=False)
        width = math.sqrt(12 * shares @ (places - shares @ places) ** 2)
        return cls(torch.from_numpy(values).to(like.real), width, length * shares @ shares)


class MatchedFilterRadar(TargetFinder):
    """A baseline: peaks of the windowed matched filter that pass an ordered-statistic CFAR.

    The noise level at a peak is the median of the 264 cells around it. A parabola places it between the
    cells. It knows nothing of phase noise or of sidelobes, and gives no error bars or flags of misfit. The
    prefixes' gaps repeat a strong target every N/P subcarrier spacings, for a period of P samples.

    Call it as :class:`Radar` is called. It takes the prefix to be cyclic.

    Args:
        frame: With the ranges, ``false_alarm``, ``max_targets`` and ``frame_gap``, as for :class:`Radar`.
        window: Over the band and over the burst: a name that ``scipy.signal.get_window`` knows.

    Example:
        >>> import torch, unfolded_jpnce as uj
        >>> frame, generator = uj.design_frame(128, 16, 1), torch.Generator().manual_seed(0)
        >>> echoes = uj.Scene(frame, [4.3], [0.5]).simulate(1, 0, generator=generator)
        >>> targets = uj.MatchedFilterRadar(frame, 16, 1)(echoes.received, echoes.sent)
        >>> targets.num_targets, targets.delays[0, 0].round(decimals=1)
        (tensor([1]), tensor(4.3000))
    """

    def __init__(
        self,
        frame: Frame,
        max_delay: float,
        max_doppler: float,
        false_alarm: float = 1e-2,
        *,
        window: str = "hamming",
        max_targets: int | None = None,
        frame_gap: int = 0,
    ) -> None:
        geometry = Geometry.of(
            frame, (max_delay, max_doppler), ("periodic", None, DEFAULT_ROLLOFF), frame_gap
        )
        super().__init__(frame, geometry, false_alarm, max_targets)
        scipy.signal.get_window(window, 8)
        self.window = window

    def _facts(self) -> Facts:
        return super()._facts() | {"window": self.window}

    def _reaches(self, num_frames: int) -> tuple[int, int]:
        """The last delay and the last Doppler [whole cells]."""
        return math.ceil(self.geometry.max_delay), math.ceil(
            self.geometry.max_doppler * self.geometry.cells(num_frames)
        )

    def _burst_bytes(self, num_frames: int, num_targets: int) -> int:
        delays, dopplers = (2 * (reach + _TRAINING + 1) for reach in self._reaches(num_frames))
        return 256 * self.geometry.span(num_frames) + 4 * (2 * _TRAINING + 1) ** 2 * delays * dopplers

    def _find(self, received: Tensor, sent: Tensor, num_used: int, slots: int) -> Targets:
        geometry, (last_delay, reach) = self.geometry, self._reaches(received.shape[1])
        cells, margin = geometry.cells(received.shape[1]), _TRAINING * _OVERSAMPLING
        band, time = (
            _Window.of(self.window, size, sent) for size in (geometry.length, geometry.span(sent.shape[1]))
        )
        gains, noise_gain = self._filtered(received, sent, band, time)
        powers = power(gains) / noise_gain
        inner = powers[:, margin:-margin, margin:-margin]
        levels = _median_levels(powers[:, ::_OVERSAMPLING, ::_OVERSAMPLING])
        nearest = [
            (torch.arange(size, device=sent.device) + _OVERSAMPLING // 2) // _OVERSAMPLING
            for size in inner.shape[1:]
        ]
        levels = levels[:, nearest[0]][:, :, nearest[1]]

        area = inner.shape[1:].numel() / _OVERSAMPLING**2
        factor = _cfar_factor(self.false_alarm, area, num_used * geometry.length, band, time)
        is_peak = inner == max_pool2d(powers, 3, 1, 1)[:, margin:-margin, margin:-margin]
        passed = is_peak & (inner > factor * levels)
        strengths, places = pad((inner * passed).flatten(1), (0, slots)).topk(slots)
        rows, columns = (
            part + margin for part in torch.unravel_index(places * (strengths > 0), inner.shape[1:])
        )
        logs, bursts = powers.log(), torch.arange(len(powers), device=sent.device).unsqueeze(-1)

        def vertex(down: int, right: int) -> Tensor:
            before, at, after = (
                logs[bursts, rows + step * down, columns + step * right] for step in (-1, 0, 1)
            )
            return ((before - after) / (2 * (before - 2 * at + after))).nan_to_num()

        noise, found = inner.flatten(1).median(-1).values / math.log(2), passed.sum((1, 2))
        unknown, never = torch.full_like(strengths, torch.nan), found < 0
        return Targets(
            num_targets=found.clamp_max(slots),
            gains=gains[bursts, rows, columns],
            delays=(rows + vertex(1, 0) - margin) / _OVERSAMPLING,
            dopplers=((columns + vertex(0, 1) - margin) / _OVERSAMPLING - reach) / cells,
            delay_std=unknown,
            doppler_std=unknown,
            noise_variance=noise,
            phase_noise_variance=0 * noise,
            phase=torch.zeros_like(received.real),
            num_frames=torch.full_like(found, num_used),
            status=loop_status(~never),
            overflow=found > slots,
            structured_residual=never,
            at_edge=never,
            ambiguous=never,
            map_before=inner / noise[:, None, None],
            map_after=None,
            map_extent=(float(last_delay), reach / cells),
        )

    def _filtered(
        self, received: Tensor, sent: Tensor, band: _Window, time: _Window
    ) -> tuple[Tensor, Tensor]:
        """The gain at each point of the map, training cells included, and its variance in unit noise."""
        geometry, (last_delay, reach) = self.geometry, self._reaches(received.shape[1])
        spectra = torch.fft.fft(sent) * torch.fft.ifftshift(band.values)
        bins = torch.fft.fftfreq(
            geometry.length, 1 / geometry.length, dtype=band.values.dtype, device=sent.device
        )
        reach, rows = _OVERSAMPLING * (reach + _TRAINING), []

        def template(delay: float) -> Tensor:
            turns = (-2j * math.pi * delay / geometry.length * bins).exp()
            return geometry.joined(torch.fft.ifft(spectra * turns)) * time.values

        burst = geometry.joined(received)
        for step in range(-_OVERSAMPLING * _TRAINING, _OVERSAMPLING * (last_delay + _TRAINING) + 1):
            rows.append(doppler_spectrum(template(step / _OVERSAMPLING).conj() * burst, reach, _OVERSAMPLING))
        peak = (template(0).conj() * geometry.joined(sent)).sum(-1).real[:, None, None]
        return torch.stack(rows, 1) / peak, energy(template(0))[:, None, None] / peak.square()


def _cfar_factor(false_alarm: float, area: float, samples: int, band: _Window, time: _Window) -> float:
    """The α over the level that a peak of noise in ``area`` cells passes with that probability."""
    # The level varies as the mean of 1/spread cells would. What it shares with the peak is no error.
    training = ((2 * _TRAINING + 1) ** 2 - (2 * _GUARD + 1) ** 2) * math.log(2) ** 2
    correlation = band.correlation * time.correlation
    spread = max(math.sqrt(correlation) * (1 / training - 1 / samples), -_MOST_SHARED) or 1e-9
    nats = 10.0
    for _ in range(8):
        # Rice's density of the peaks above that.
        peaks = 1 + area * band.width * time.width * math.pi / 3 * (nats - 1)
        nats = max(1.0, math.log(peaks / false_alarm))
    return math.expm1(nats * spread) / spread


def _median_levels(cells: Tensor) -> Tensor:
    """The mean that the median of each inner cell's training cells implies."""
    offsets = torch.arange(-_TRAINING, _TRAINING + 1, device=cells.device).abs()
    training = offsets.maximum(offsets.unsqueeze(-1)) > _GUARD
    windows = cells.unfold(1, len(offsets), 1).unfold(2, len(offsets), 1)
    return windows[..., training].median(-1).values / math.log(2)
