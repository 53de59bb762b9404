"""The estimator that reaches the bound: the same Bayesian model on a small active set."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_jpnce._core.antennas import first_antenna
from unfolded_jpnce._core.batching import choose, chunk_length, map_tensors, put, select
from unfolded_jpnce._core.checks import check_integer, check_number, check_positive, warn_if_detached
from unfolded_jpnce._core.limits import check_iterations, check_phase_noise
from unfolded_jpnce._core.precision import at_full_precision
from unfolded_jpnce._core.scaling import Scale, UnitFrames
from unfolded_jpnce.channel_models.diffuse.evidence import (
    covariance_factor,
    expected_error,
    negative_log_evidence,
)
from unfolded_jpnce.channel_models.diffuse.fit import fit_diffuse
from unfolded_jpnce.channel_models.diffuse.prior import DiffuseGrid
from unfolded_jpnce.channel_models.specular.candidates import (
    DELAY_OVERSAMPLING,
    DOPPLER_OVERHANG,
    DOPPLER_OVERSAMPLING,
)
from unfolded_jpnce.channel_models.specular.evidence import DEFAULT_FALSE_ALARM, detection_threshold
from unfolded_jpnce.channel_models.specular.fit import GAIN_VARIANCE, fit_gains
from unfolded_jpnce.channel_models.specular.model import PathModel, Paths
from unfolded_jpnce.channel_models.specular.search import PathSearch
from unfolded_jpnce.channel_models.specular.uncertainty import (
    Uncertainty,
    path_uncertainty,
    unseen_doppler_variance,
)
from unfolded_jpnce.estimators.base import Estimator
from unfolded_jpnce.estimators.estimate import ChannelEstimate, Status, as_diffuse, loop_status, restore
from unfolded_jpnce.estimators.noise_normalisation import with_noise_normalised
from unfolded_jpnce.inference.dictionary import LONGEST_COMPILED
from unfolded_jpnce.inference.sample_posterior import sample_values
from unfolded_jpnce.inference.wiener import FIRST_DRIFT
from unfolded_jpnce.link.pulse import DEFAULT_ROLLOFF, Pulse
from unfolded_jpnce.link.transform import lagged_copies

# A CPU's cache should hold a chunk with this many paths, since most frames use few of their slots.
_USUAL_PATHS = 6
# The diffuse channel's fit costs N³, and beyond this takes seconds a frame.
_LONGEST_DEFAULT_DIFFUSE = 512


class FastJPNCE(Estimator):
    """Adds, merges and drops paths by evidence, and refines them with the full-rank phase.

    It is told neither the path count nor the noise level, and no gradient flows through it. With
    ``num_antennas`` the antennas share the phase, the delays and the Dopplers, and each has its own gains.

    Call it as ``estimator(received, reference)`` on frames ``(..., N)``, for a :class:`ChannelEstimate`.

    Args:
        num_subcarriers: N, the samples of a frame.
        max_delay: The largest delay [samples].
        max_doppler: The largest Doppler [subcarrier spacings].
        phase_noise_variance: σ² [rad² a sample]; 0 is an ideal oscillator, and ``None`` estimates it.
        pulse: sinc, periodic or raised_cosine for continuous delays seen through that filter.
        lags: The first and last lag of the pulse [samples].
        rolloff: Excess bandwidth of the raised cosine.
        spread: Also fit diffuse scattering, and keep it where its evidence is better.
            By default on for continuous delays and for static channels, up to N = 512.
        max_paths: The most paths in a frame; by default N/4, and at most 64.
        false_alarm: The chance of finding a path in pure noise.
        max_iterations: The most iterations of the search; by default ``2·max_paths + 8``.
        tolerance: A fit has converged when a step gains less than this [nats]; 0 runs every iteration.
        options: Those of :class:`Estimator`.

    Example:
        >>> import torch, unfolded_jpnce as uj
        >>> sent = uj.Link().simulate(4, 20, 1e-3, generator=torch.Generator().manual_seed(0))
        >>> uj.FastJPNCE(64, 12, 3, None)(sent.received, sent.reference).num_paths
        tensor([3, 3, 3, 3])
    """

    _shown_settings = ("phase_noise_variance",)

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
            phase_noise_variance = check_phase_noise(phase_noise_variance)
        self.phase_noise_variance = phase_noise_variance
        self.pulse = Pulse.covering(max_delay, num_subcarriers, pulse, lags, rolloff)
        self.max_paths = self.path_limit(max_paths)
        if max_iterations is None:
            max_iterations = 2 * self.max_paths + 8
        if tolerance == 0:
            check_iterations("max_iterations", max_iterations)
        false_alarm = check_positive("false_alarm", false_alarm, 0.5)
        self.search = PathSearch(
            threshold=detection_threshold(self.pulse, max_delay, max_doppler, false_alarm, self.num_antennas),
            max_iterations=check_integer("max_iterations", max_iterations, 1),
            tolerance=check_number("tolerance", tolerance, 0),
            learn_phase_noise=phase_noise_variance is None,
        )
        self.doppler_margin = DOPPLER_OVERHANG if max_doppler > 0 else 0.0
        if spread is None:
            suits = self.pulse.is_continuous or max_doppler == 0
            spread = suits and num_subcarriers <= _LONGEST_DEFAULT_DIFFUSE
        self.spread, self._is_mostly_compiled = spread, not spread or num_subcarriers <= LONGEST_COMPILED
        self._diffuse_grid = DiffuseGrid(self.pulse, self.max_delay, self.max_doppler)
        atoms = math.prod(self._diffuse_grid.shape) if spread else 0
        self.num_slots = max(self.max_paths, atoms)
        taps = 4 * (self.num_antennas - 1) * num_subcarriers * self._diffuse_grid.shape[0]
        self._diffuse_values = sample_values(num_subcarriers, atoms) + taps if spread else 1
        self._reserve_for_search(atoms)

    def _reserve_for_search(self, diffuse_atoms: int) -> None:
        length = self.num_subcarriers
        delays = (DELAY_OVERSAMPLING if self.pulse.is_continuous else 1) * int(self.max_delay) + 1
        dopplers = 2 * DOPPLER_OVERSAMPLING * (self.max_doppler + DOPPLER_OVERHANG) + 1
        # Complex values: the FFTs and lagged references of the search, and each path's derivatives.
        search, path = length * (10 * delays + 2 * self.pulse.num_lags), 16 * length + delays * dopplers
        path, diffuse_atoms = path + 16 * length * (self.num_antennas - 1), diffuse_atoms * self.num_antennas
        self._most_search_values = search + self.max_paths * path
        self.reserve(
            f"{delays:,} delays × {dopplers:,.0f} Dopplers",
            max(self._most_search_values, self._diffuse_values),
            usual=search + _USUAL_PATHS * path + length * diffuse_atoms,
        )

    def _most_frame_bytes(self, frames: Tensor) -> int:
        # One frame with all its paths widens the whole chunk, and the error bars are in double precision.
        unknowns = self.max_paths * (2 * self.num_antennas + 2)
        most = int(self._most_search_values + 2 * unknowns**2) * torch.complex128.itemsize
        return max(most, super()._most_frame_bytes(frames))

    def model(self, reference: Tensor) -> PathModel:
        copies = lagged_copies(reference, self.pulse.lags, self.c1)
        return PathModel(copies, self.pulse, self.max_delay, self.max_doppler)

    def no_paths(self, received: Tensor) -> Paths:
        variance = self.phase_noise_variance
        if variance is None:
            variance = FIRST_DRIFT / self.num_subcarriers
        return Paths.none(received, self.max_paths, variance)

    @torch.no_grad()
    @at_full_precision
    def estimate_unit(self, received: Tensor, reference: Tensor) -> ChannelEstimate:
        """As for any estimator; it also takes the antennas of each frame together, as ``(B, A, N)``."""
        model, frames = self.model(reference), received.reshape(len(received), -1, self.num_subcarriers)
        found, iterations, done = self.search.run(model, frames, self.no_paths(frames))
        estimate = self.read_out(model, frames, found.paths, iterations, done)
        return estimate if received.ndim == 3 else first_antenna(estimate)

    def _estimate_all(self, frames: Tensor, references: Tensor) -> ChannelEstimate:
        warn_if_detached(self, frames, references)
        if self.num_antennas == 1:
            return super()._estimate_all(frames, references)
        frames, references = frames.unflatten(0, (-1, self.num_antennas)), references[:: self.num_antennas]

        def work(chunk: slice) -> ChannelEstimate:
            def solve(rows: Tensor | slice, noise: Tensor | None) -> ChannelEstimate:
                unit = UnitFrames.of_antennas(frames[chunk][rows], noise)
                known = UnitFrames.of_antennas(select(select(references, chunk), rows).unsqueeze(1))
                sent = known.values[:, 0]
                return restore(
                    self.diagnose(self.estimate_unit(unit.values, sent), unit.values, sent),
                    Scale.of(unit, known),
                )

            return with_noise_normalised(
                solve,
                lambda found: found.noise_variance.unsqueeze(1),
                self.num_subcarriers,
                self.search.tolerance > 0,
            ).result

        whole = self._in_chunks(work, frames)
        return map_tensors(lambda part: part.flatten(0, 1), whole)

    @at_full_precision
    def read_out(
        self, model: PathModel, received: Tensor, paths: Paths, rounds: Tensor, done: Tensor
    ) -> ChannelEstimate:
        """The paths ``(B, A)`` with error bars, or a diffuse channel where its evidence is better."""
        paths = paths.resized(self.search.slots_in_use(paths))
        uncertainty = path_uncertainty(
            model,
            paths.live_gains,
            paths.delays,
            paths.dopplers,
            torch.full_like(paths.delays, GAIN_VARIANCE),
            paths.noise_variance,
            paths.phase_noise_variance,
        )
        if self.search.learn_phase_noise and model.has_doppler:
            unseen = unseen_doppler_variance(paths.noise_variance.unsqueeze(-1), received.shape[1])
            uncertainty = replace(uncertainty, doppler_std=(uncertainty.doppler_std.square() + unseen).sqrt())
        estimate = self._path_estimate(paths, uncertainty, rounds, loop_status(done))
        if self.spread:
            estimate = self._with_diffuse(model, received, paths, uncertainty.occam_cost, estimate)
        return estimate.strongest_first(over_antennas=True)

    def _with_diffuse(
        self, model: PathModel, received: Tensor, paths: Paths, occam_cost: Tensor, estimate: ChannelEstimate
    ) -> ChannelEstimate:
        """Put a diffuse channel in the place of each frame's paths where it has the better evidence."""
        # Paths can be numbered in any order, and each order has the same evidence.
        path_cost = fit_gains(model, received, paths).negative_log_likelihood(model) + occam_cost
        path_cost = path_cost - (estimate.num_paths[:, 0] + 1).lgamma()
        has_signal, rows = estimate.num_paths[:, 0] > 0, torch.arange(len(received), device=received.device)
        # Leaving the silent frames out reads the host.
        rows = rows[has_signal] if self.search.tolerance > 0 else rows
        frame_bytes = self._diffuse_values * torch.complex128.itemsize
        size = chunk_length(received, frame_bytes, self.cpu_chunk_bytes, self.memory_limit)
        for part in (rows[start : start + size] for start in range(0, len(rows), size)):
            sparse = select(estimate, part)
            diffuse, cost = self._diffuse_estimate(select(model.copies, part), received[part], sparse)
            estimate = put(
                estimate, part, choose((cost < path_cost[part]) & has_signal[part], diffuse, sparse)
            )
        return estimate

    def _diffuse_estimate(
        self, copies: Tensor, received: Tensor, sparse: ChannelEstimate
    ) -> tuple[ChannelEstimate, Tensor]:
        """A diffuse channel's atoms in the slots of ``sparse``, and its negative log evidence."""
        first_variance = self.no_paths(received).phase_noise_variance
        fit = fit_diffuse(self._diffuse_grid, copies, received, first_variance, self.search.learn_phase_noise)
        factor = covariance_factor(fit)
        estimate = as_diffuse(
            sparse,
            gains=fit.gains,
            delays=fit.dictionary.atom_delays(),
            dopplers=fit.dictionary.dopplers.flatten(1),
            gain_std=fit.posterior.variance.sqrt().unsqueeze(1),
            phase=fit.phase,
            noise_variance=fit.noise_variance,
            phase_noise_variance=fit.phase_noise_variance,
            expected_error=expected_error(fit, factor, self.pulse),
        )
        estimate = replace(estimate, status=torch.full_like(sparse.status, int(Status.CONVERGED)))
        return estimate, negative_log_evidence(fit, factor)

    def _path_estimate(
        self, paths: Paths, uncertainty: Uncertainty, rounds: Tensor, status: Tensor
    ) -> ChannelEstimate:
        def each(shared: Tensor) -> Tensor:
            return shared.unsqueeze(1).expand(-1, paths.gains.shape[1], *shared.shape[1:])

        def slotted(values: Tensor) -> Tensor:
            return pad(values * each(paths.present), (0, self.num_slots - values.shape[-1]))

        variance = paths.phase_noise_variance
        return ChannelEstimate(
            gains=slotted(paths.gains),
            delays=slotted(each(paths.delays)),
            dopplers=slotted(each(paths.dopplers)),
            phase=each(paths.phase),
            pulse=self.pulse,
            c1=self.c1,
            num_paths=each(paths.present.sum(-1)),
            noise_variance=each(paths.noise_variance[:, 0]),
            iterations=each(rounds),
            status=each(status),
            phase_noise_variance=each(
                torch.zeros_like(paths.phase[:, 0]) if variance is None else variance[:, 0]
            ),
            expected_error=uncertainty.expected_error,
            gain_std=slotted(uncertainty.gain_std),
            doppler_std=slotted(uncertainty.doppler_std),
            delay_std=slotted(uncertainty.delay_std),
        )
