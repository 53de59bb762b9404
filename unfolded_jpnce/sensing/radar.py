"""The path search and the phase step of :class:`FastJPNCE`, on a coherent burst."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_jpnce._core.checks import DEFAULT_MEMORY_LIMIT, check_number
from unfolded_jpnce._core.limits import check_phase_noise
from unfolded_jpnce._core.numerics import phasor, power
from unfolded_jpnce._core.summarised import Facts
from unfolded_jpnce._jit.dispatch import torch_only
from unfolded_jpnce.channel_models.specular.candidates import DOPPLER_OVERHANG, best_candidate, search_axes
from unfolded_jpnce.channel_models.specular.evidence import detection_threshold
from unfolded_jpnce.channel_models.specular.fit import Fit, fit_gains
from unfolded_jpnce.channel_models.specular.model import Paths
from unfolded_jpnce.channel_models.specular.search import PathSearch
from unfolded_jpnce.channel_models.specular.uncertainty import unseen_doppler_variance
from unfolded_jpnce.estimators.estimate import loop_status
from unfolded_jpnce.inference.wiener import FIRST_DRIFT
from unfolded_jpnce.linalg.doppler import doppler_ramp
from unfolded_jpnce.link.frame import Frame
from unfolded_jpnce.link.pulse import DEFAULT_ROLLOFF
from unfolded_jpnce.sensing.acquisition import clutter_doppler
from unfolded_jpnce.sensing.base import TargetFinder
from unfolded_jpnce.sensing.bound import deviations
from unfolded_jpnce.sensing.burst import BurstModel, Geometry
from unfolded_jpnce.sensing.diagnosis import echoes_left, is_ambiguous, restored_map
from unfolded_jpnce.sensing.search import find_targets
from unfolded_jpnce.sensing.targets import Targets

# A fit has settled when a step gains less than this [nats].
_TOLERANCE = 0.1
# The search holds a delay within half a sample of the range, and one that comes this far was held [samples].
_DELAY_EDGE = 0.49


class Radar(TargetFinder):
    r"""Finds the targets in a burst of known frames, with the oscillator's phase noise.

    Frame t starts at sample tP, where the period P is N, the prefix and any gap:

    .. math:: r_t[n] = e^{j\varphi[tP + n]} \sum_p h_p \, e^{j 2\pi k_p (tP + n)/N} \,
        s_t[n - \tau_p] + w_t[n]

    It is told neither the number of targets nor the noise level. It works in double precision, and no
    gradient flows through it.

    Call it as ``radar(received, sent)`` on bursts ``(..., T, N)``, for :class:`Targets`.

    Args:
        frame: Gives N and the prefix. The frames may hold anything, in any waveform.
        max_delay: The largest delay [samples], which the prefix must cover.
        max_doppler: The largest Doppler [subcarrier spacings].
        pulse: periodic, sinc or raised_cosine, with its ``lags`` and ``rolloff``; ``None`` is whole delays.
        false_alarm: The chance of any false target in a burst.
        phase_noise_variance: σ² [rad² a sample]; 0 ignores the phase noise, and ``None`` estimates it.
        own_oscillator: The sender's oscillator also receives, so an echo turns by ``φ[n] − φ[n − τ]``.
        static_clutter: Fits all echoes without a Doppler, however many, and leaves them out of the result.
        max_frequency_offset: With ``static_clutter``, how far the carriers' offset may move the clutter
            [subcarrier spacings]. The strongest Doppler within that becomes 0, and ``phase`` has the offset.
        max_targets: By default 64, or fewer in a burst of under 512 samples, or as fit ``memory_limit``.
        frame_gap: Idle samples between a frame and the next one's prefix.
        memory_limit: For a burst with ``max_targets`` [bytes].

    Example:
        >>> import torch, unfolded_jpnce as uj
        >>> frame = uj.design_frame(128, 16, 1)
        >>> scene = uj.Scene(frame, delays=[4.3, 11.6], dopplers=[0.5, -0.2], gains_db=[0, -30])
        >>> echoes = scene.simulate(2, 25, 1e-4, generator=torch.Generator().manual_seed(0))
        >>> targets = uj.Radar(frame, max_delay=16, max_doppler=1)(echoes.received, echoes.sent)
        >>> targets.num_targets, targets.delays[0, :2].round(decimals=1)
        (tensor([2, 2]), tensor([ 4.3000, 11.6000]))
    """

    def __init__(
        self,
        frame: Frame,
        max_delay: float,
        max_doppler: float,
        pulse: str | None = "periodic",
        false_alarm: float = 1e-2,
        *,
        phase_noise_variance: float | None = None,
        own_oscillator: bool = False,
        static_clutter: bool = False,
        max_frequency_offset: float = 0.0,
        max_targets: int | None = None,
        lags: Sequence[int] | None = None,
        rolloff: float = DEFAULT_ROLLOFF,
        frame_gap: int = 0,
        memory_limit: int = DEFAULT_MEMORY_LIMIT,
    ) -> None:
        geometry = Geometry.of(
            frame, (max_delay, max_doppler), (pulse, lags, rolloff), frame_gap, own_oscillator
        )
        super().__init__(frame, geometry, false_alarm, max_targets, memory_limit)
        self.phase_noise_variance = (
            None if phase_noise_variance is None else check_phase_noise(phase_noise_variance)
        )
        self.static_clutter = bool(static_clutter)
        self.max_frequency_offset = check_number(
            "max_frequency_offset", max_frequency_offset, 0, geometry.length / 2
        )
        if max_frequency_offset and (own_oscillator or not static_clutter):
            raise ValueError(
                "max_frequency_offset needs static_clutter, and another radio's oscillator; without clutter "
                "an offset cannot be told from Doppler, so add it to max_doppler"
            )
        if static_clutter and max_doppler == 0:
            raise ValueError("static_clutter leaves no target at max_doppler=0")

    def _facts(self) -> Facts:
        settings = {"own_oscillator": self.geometry.own_oscillator, "static_clutter": self.static_clutter}
        return super()._facts() | {"phase_noise_variance": self.phase_noise_variance, **settings}

    @property
    def fewest_frames(self) -> int:
        """The clutter may take up to half of the samples."""
        return math.ceil(2 * self.geometry.num_copies / self.geometry.length) if self.static_clutter else 1

    def _burst_bytes(self, num_frames: int, num_targets: int) -> int:
        return self.geometry.burst_bytes(num_frames, num_targets, self.static_clutter)

    @torch_only()
    def _find(self, received: Tensor, sent: Tensor, num_used: int, slots: int) -> Targets:
        model = self.geometry.model(sent, num_used, self.static_clutter)
        burst = self.geometry.joined(received).unsqueeze(1)
        offset, learns = self._offset_phase(model, burst), self.phase_noise_variance is None
        burst = burst * phasor(-offset).unsqueeze(1)
        threshold = detection_threshold(model.pulse, model.max_delay, model.max_doppler, self.false_alarm)
        search = PathSearch(threshold, 2 * slots + 8, _TOLERANCE, learns, favours_neighbours=False)
        variance = FIRST_DRIFT / model.length if learns else self.phase_noise_variance or 0.0
        nothing = Paths.none(burst, slots, variance, model.num_samples)
        model, fit, done = find_targets(search, model, burst, nothing)

        paths, (delays, dopplers) = fit.paths, search_axes(model)
        count, noise = paths.present.sum(-1), paths.noise_variance
        if (has_more := count == slots).any():
            has_more &= best_candidate(model.turned(paths), fit.residual, paths).score > threshold
        has_peak, is_dense = echoes_left(model, sent, fit)
        beyond = (paths.delays < -_DELAY_EDGE) | (paths.delays > model.max_delay + _DELAY_EDGE)
        beyond = beyond | (paths.dopplers.abs() > model.max_doppler + DOPPLER_OVERHANG)
        phase = self.geometry.split(paths.phase + offset, model.num_frames)
        variances = 0 * noise if paths.phase_noise_variance is None else paths.phase_noise_variance
        is_unseen = (count == 0) & (learns and not self.static_clutter)
        unturned = fit_gains(model, burst, replace(paths, phase_noise_variance=None))
        return Targets(
            num_targets=count,
            **self._strongest_first(model, fit, slots),
            noise_variance=noise[:, 0],
            phase_noise_variance=variances[:, 0].masked_fill(is_unseen, torch.nan),
            phase=phase - phase[:, :1, :1],
            num_frames=torch.full_like(count, num_used),
            status=loop_status(done),
            overflow=has_more | is_dense,
            structured_residual=has_peak,
            at_edge=(beyond & paths.present).any(-1),
            ambiguous=is_ambiguous(model),
            map_before=restored_map(model, unturned, noise),
            map_after=restored_map(model, fit, noise) if variance else None,
            map_extent=(float(delays[-1]), float(dopplers[-1]) / self.geometry.cells(model.num_frames)),
        )

    def _offset_phase(self, model: BurstModel, burst: Tensor) -> Tensor:
        """What the carriers' offset adds to the phase, to within an eighth of a turn in the burst."""
        if not self.max_frequency_offset:
            return torch.zeros_like(burst.real[:, 0])
        most = self.max_frequency_offset * self.geometry.cells(model.num_frames)
        return clutter_doppler(model, burst, most) * doppler_ramp(model.length, burst)

    def _strongest_first(self, model: BurstModel, fit: Fit, slots: int) -> dict[str, Any]:
        """The members that each target has, in the units of a frame."""
        geometry, paths, cells = self.geometry, fit.paths, self.geometry.cells(model.num_frames)
        delay_std, doppler_std = deviations(model, fit).unbind(1)
        if geometry.own_oscillator:
            gains = geometry.before_lead(paths.live_gains[:, 0], -paths.dopplers / cells)
        else:
            gains = paths.live_gains[:, 0] * phasor(paths.phase[:, :1])
            unseen = unseen_doppler_variance(paths.noise_variance) * (self.phase_noise_variance is None)
            doppler_std = (doppler_std.square() + unseen).sqrt()
        members = {
            "gains": gains,
            "delays": paths.delays,
            "dopplers": paths.dopplers / cells,
            "delay_std": delay_std,
            "doppler_std": doppler_std / cells,
        }
        order = torch.where(paths.present, power(gains), -1).argsort(dim=-1, descending=True, stable=True)
        return {name: pad(own.gather(-1, order), (0, slots - own.shape[-1])) for name, own in members.items()}
