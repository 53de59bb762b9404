"""The estimator that reaches the bound: the same Bayesian model on a small active set."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_jpnce._core.batching import choose, map_tensors, select
from unfolded_jpnce._core.checks import check_integer, check_number, check_positive
from unfolded_jpnce.estimators.base import Estimator
from unfolded_jpnce.estimators.estimate import ChannelEstimate, loop_status
from unfolded_jpnce.link.pulse import DEFAULT_ROLLOFF, Pulse
from unfolded_jpnce.link.transform import lagged_copies
from unfolded_jpnce.paths.evidence import DEFAULT_FALSE_ALARM, detection_threshold
from unfolded_jpnce.paths.fit import GAIN_VARIANCE, Paths, fit_gains
from unfolded_jpnce.paths.linearisation import PathModel
from unfolded_jpnce.paths.search import PathSearch
from unfolded_jpnce.paths.uncertainty import Uncertainty, path_uncertainty
from unfolded_jpnce.spread.fit import fit_spread, grid_shape

_USUAL_PATHS = 6
_LONGEST_DEFAULT_SPREAD = 512
_FIRST_PHASE_NOISE_GUESS = 0.1  # rad² over one frame


class FastJPNCE(Estimator):
    """Adds, merges and drops paths by evidence, and refines them with the full-rank phase.

    It is told neither the path count nor the noise level, and no gradient flows through it.

    Args:
        phase_noise_variance: σ² [rad²]; 0 is an ideal oscillator, and ``None`` estimates it.
        pulse: sinc, periodic or raised_cosine for continuous delays seen through that filter.
        lags: The first and last lag of the pulse [samples].
        rolloff: Excess bandwidth of the raised cosine.
        spread: Also fit a spread over delay and Doppler, and keep it where its evidence is better.
            By default on for continuous delays and for static channels, up to N = 512.
        max_paths: The most paths in a frame; by default N/4, and at most 64.
        false_alarm: The chance of finding a path in pure noise.
        max_iterations: The most rounds of the search; by default ``2·max_paths + 8``.
        tolerance: A fit has settled when a step gains less than this [nats]; 0 runs every round.
        options: Those of :class:`Estimator`.

    Example:
        >>> import torch, unfolded_jpnce as uj
        >>> sent = uj.Link().simulate(4, 20, 1e-3, generator=torch.Generator().manual_seed(0))
        >>> uj.FastJPNCE(64, 12, 3, None)(sent.received, sent.reference).num_paths
        tensor([3, 3, 3, 3])
    """

    def __init__(
        self,
        num_subcarriers: int = 64,
        max_delay: float = 12,
        max_doppler: float = 3,
        phase_noise_variance: float | None = None,
        *,
        pulse: str | None = None,
        lags: Sequence[int] | None = None,
        rolloff: float = DEFAULT_ROLLOFF,
        spread: bool | None = None,
        max_paths: int | None = None,
        false_alarm: float = DEFAULT_FALSE_ALARM,
        max_iterations: int | None = None,
        tolerance: float = 0.1,
        **options: Any,
    ) -> None:
        super().__init__(num_subcarriers, max_delay, max_doppler, **options)
        if phase_noise_variance is not None:
            phase_noise_variance = check_number("phase_noise_variance", phase_noise_variance, 0)
        self.phase_noise_variance = phase_noise_variance
        self.pulse = Pulse.covering(max_delay, num_subcarriers, pulse, lags, rolloff)
        self.max_paths = self.path_limit(max_paths)
        if max_iterations is None:
            max_iterations = 2 * self.max_paths + 8
        false_alarm = check_positive("false_alarm", false_alarm, 0.5)
        self.search = PathSearch(
            threshold=detection_threshold(self.pulse, max_delay, max_doppler, false_alarm),
            max_rounds=check_integer("max_iterations", max_iterations, 1),
            tolerance=check_number("tolerance", tolerance, 0),
            learn_phase_noise=phase_noise_variance is None,
        )
        self.doppler_margin = 0.5 if max_doppler > 0 else 0.0
        delays = (3 if self.pulse.is_continuous else 1) * int(max_delay) + 1
        cells = delays * (8 * max_doppler + 5)
        search_size = num_subcarriers * (10 * delays + 2 * self.pulse.num_lags)
        needed = search_size + self.max_paths * (16 * num_subcarriers + cells)
        if spread is None:
            suits = self.pulse.is_continuous or max_doppler == 0
            spread = suits and num_subcarriers <= _LONGEST_DEFAULT_SPREAD
        self.spread = spread
        atoms = math.prod(grid_shape(self.pulse, max_delay, max_doppler)) if spread else 0
        spread_size = num_subcarriers * (6 * num_subcarriers + 5 * atoms) if spread else 1
        self.num_slots = max(self.max_paths, atoms)
        self._spread_chunk = max(1, self.cpu_chunk_bytes // (16 * spread_size))
        self.reserve(
            f"{delays:,} delays × {cells / delays:,.0f} Dopplers",
            max(needed, spread_size),
            usual=search_size + _USUAL_PATHS * (16 * num_subcarriers + cells) + num_subcarriers * atoms,
        )

    def model(self, reference: Tensor) -> PathModel:
        copies = lagged_copies(reference, self.pulse.lags, self.c1)
        return PathModel(copies, self.pulse, self.max_delay, self.max_doppler)

    def no_paths(self, received: Tensor) -> Paths:
        variance = self.phase_noise_variance
        if variance is None:
            variance = _FIRST_PHASE_NOISE_GUESS / self.num_subcarriers
        return Paths.none(received, self.max_paths, variance)

    @torch.no_grad()
    def estimate_unit(self, received: Tensor, reference: Tensor) -> ChannelEstimate:
        model = self.model(reference)
        found, rounds, done = self.search.run(model, received, self.no_paths(received))
        return self.read_out(model, received, found.paths, rounds, done)

    def read_out(
        self, model: PathModel, received: Tensor, paths: Paths, rounds: Tensor, done: Tensor
    ) -> ChannelEstimate:
        """The paths as a result with error bars, or the spread model where its evidence is better."""
        paths = paths.resized(self.search.slots_in_use(paths))
        uncertainty = path_uncertainty(
            model,
            paths.gains * paths.present,
            paths.delays,
            paths.dopplers,
            torch.full_like(paths.delays, GAIN_VARIANCE),
            paths.noise_variance,
            paths.phase_noise_variance,
        )
        count = paths.present.sum(-1)
        estimate = self._result(paths, uncertainty, count, rounds, loop_status(done))
        if not self.spread:
            return estimate.strongest_first()

        rows = torch.arange(len(count), device=count.device)
        if self.search.tolerance > 0:
            rows = rows[count > 0]
        for start in range(0, len(rows), self._spread_chunk):
            part = rows[start : start + self._spread_chunk]
            local, frames, sparse = select(model, part), received[part], select(paths, part)
            fit = fit_spread(
                local, frames, self.no_paths(frames).phase_noise_variance, self.search.learn_phase_noise
            )
            cost = fit_gains(local, frames, sparse).surprise() + uncertainty.narrowing[part]
            # Paths can be numbered in any order, and each order has the same evidence.
            cost = cost - (count[part] + 1).lgamma()
            other = self._result(fit.paths, fit.uncertainty, count[part], rounds[part], 0 * rounds[part])
            better = choose((fit.cost < cost) & (count[part] > 0), other, select(estimate, part))
            estimate = map_tensors(
                lambda whole, new, at=part: whole.index_put((at,), new.to(whole.dtype)), estimate, better
            )
        return estimate.strongest_first()

    def _result(
        self, paths: Paths, uncertainty: Uncertainty, count: Tensor, rounds: Tensor, status: Tensor
    ) -> ChannelEstimate:
        def slotted(values: Tensor) -> Tensor:
            return pad(values * paths.present, (0, self.num_slots - values.shape[-1]))

        variance = paths.phase_noise_variance
        return ChannelEstimate(
            gains=slotted(paths.gains),
            delays=slotted(paths.delays),
            dopplers=slotted(paths.dopplers),
            phase=paths.phase,
            pulse=self.pulse,
            c1=self.c1,
            num_paths=count,
            noise_variance=paths.noise_variance[:, 0],
            iterations=rounds,
            status=status,
            phase_noise_variance=torch.zeros_like(paths.phase[:, 0]) if variance is None else variance[:, 0],
            expected_error=uncertainty.expected_error,
            gain_std=slotted(uncertainty.gain_std),
            doppler_std=slotted(uncertainty.doppler_std),
            delay_std=slotted(uncertainty.delay_std),
        )
