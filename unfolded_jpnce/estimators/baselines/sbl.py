"""Two other ways for sparse Bayesian learning to get off the grid."""

import math
from abc import abstractmethod
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from unfolded_jpnce._core.checks import check_integer, check_number
from unfolded_jpnce._core.limits import check_iterations
from unfolded_jpnce._core.numerics import take_rows
from unfolded_jpnce._core.precision import at_full_precision
from unfolded_jpnce.estimators.baselines.decoupling import decoupled_estimate, decouples
from unfolded_jpnce.estimators.estimate import ChannelEstimate
from unfolded_jpnce.estimators.sparse_bayesian import GridEstimator
from unfolded_jpnce.inference.dictionary import Dictionary
from unfolded_jpnce.layers.evidence.structure import PAPER
from unfolded_jpnce.layers.paper.grid import active_set, doppler_offsets
from unfolded_jpnce.layers.paper.hyperparameters import HyperparameterUpdate
from unfolded_jpnce.layers.paper.posterior import PosteriorUpdate
from unfolded_jpnce.layers.state import SBLState
from unfolded_jpnce.linalg.doppler import doppler_phasors, doppler_ramp


class _SBLBaseline(GridEstimator):
    """The γ, β and posterior layers of JPNCE-SBL, without its phase step."""

    _shown_settings = ("phase_noise_variance", "decoupled")

    def __init__(
        self,
        num_subcarriers: int = 64,
        max_delay: float = 12,
        max_doppler: float = 3,
        phase_noise_variance: float = 0.0,
        *,
        phase_noise: str = "decoupled",
        max_iterations: int = 100,
        tolerance: float = 3e-5,
        **options: Any,
    ) -> None:
        if phase_noise_variance is None:
            raise TypeError(
                f"{type(self).__name__} needs phase_noise_variance as a number; FastJPNCE can estimate it"
            )
        ranges = num_subcarriers, max_delay, max_doppler
        super().__init__(*ranges, phase_noise_variance, structure=PAPER, **options)
        self._told_variance = phase_noise_variance
        self.decoupled = decouples(phase_noise, phase_noise_variance)
        self.max_iterations = check_iterations("max_iterations", max_iterations)
        self.tolerance = check_number("tolerance", tolerance, 0)
        self.hyperparameters, self.posterior = HyperparameterUpdate(), PosteriorUpdate()

    @at_full_precision
    def estimate_unit(self, received: Tensor, reference: Tensor) -> ChannelEstimate:
        def ideal(frames: Tensor, known: Tensor) -> ChannelEstimate:
            state = self.start(frames, known)
            return self.learn(replace(state, phase_noise_variance=0 * state.phase_noise_variance))

        if self.decoupled:
            return decoupled_estimate(ideal, received, reference, self._told_variance)
        return ideal(received, reference)

    def on_grid(self, state: SBLState) -> SBLState:
        stepped: SBLState = self.posterior(self.hyperparameters(state))
        return stepped

    @abstractmethod
    def learn(self, state: SBLState) -> ChannelEstimate: ...


class OnGridSBL(_SBLBaseline):
    """A baseline: plain sparse Bayesian learning on the fixed grid.

    Call it as ``estimator(received, reference)`` on frames ``(..., N)``, for a :class:`ChannelEstimate`.

    Args:
        num_subcarriers: N, the samples of a frame.
        max_delay: The largest delay [samples].
        max_doppler: The largest Doppler [subcarrier spacings].
        phase_noise_variance: σ² [rad² a sample], which it must be told; 0 is an ideal oscillator.
        options: These and the other keywords are those of :class:`OffGridSBL`.

    Example:
        >>> import torch, unfolded_jpnce as uj
        >>> sent = uj.Link().simulate(4, 20, generator=torch.Generator().manual_seed(0))
        >>> estimate = uj.OnGridSBL(64, max_delay=12, max_doppler=3)(sent.received, sent.reference)
        >>> uj.nmse_db(estimate, sent.channel) < -10
        True
    """

    def learn(self, state: SBLState) -> ChannelEstimate:
        return self.converge(state, self.on_grid, self.max_iterations, self.tolerance)


class OffGridSBL(_SBLBaseline):
    """A baseline: a fixed grid with the first-order dictionary ``Φ + Ω diag(ξ)`` (Wei et al., 2022).

    ξ is solved afresh each iteration on the strongest atoms and clipped to half a cell. The
    expansion is about the middle of the frame, where it is best, and the final gains are refitted
    on exact atoms at the Dopplers found.

    Call it as ``estimator(received, reference)`` on frames ``(..., N)``, for a :class:`ChannelEstimate`.

    Args:
        num_subcarriers: N, the samples of a frame.
        max_delay: The largest delay [samples].
        max_doppler: The largest Doppler [subcarrier spacings].
        phase_noise_variance: σ² [rad² a sample], which it must be told; 0 is an ideal oscillator.
        phase_noise: ``decoupled`` estimates the phase once between two runs, and ``ignored`` does not.
        max_iterations: The most iterations for a frame.
        tolerance: A frame stops when ``‖Δγ‖/‖γ‖`` falls below this; 0 runs every iteration.
        options: Those of :class:`.GridEstimator` and :class:`Estimator`.

    Example:
        >>> import torch, unfolded_jpnce as uj
        >>> sent = uj.Link().simulate(4, 20, generator=torch.Generator().manual_seed(0))
        >>> estimate = uj.OffGridSBL(64, max_delay=12, max_doppler=3)(sent.received, sent.reference)
        >>> uj.nmse_db(estimate, sent.channel) < -25
        True
    """

    def learn(self, state: SBLState) -> ChannelEstimate:
        grid, base = state.dictionary.dopplers[:1], state.dictionary.phasors[:1]
        slopes = base * (1j * (doppler_ramp(self.num_subcarriers, base) - math.pi))
        limit = self.doppler_resolution / 2

        def iteration(state: SBLState) -> SBLState:
            state = self.hyperparameters(state)
            dictionary, active = state.dictionary, active_set(state)
            directions = replace(dictionary, table=slopes).atoms(active)
            # The model is linear in ξ, so a step from the old ξ lands on the fresh solution.
            old = (dictionary.dopplers - grid).flatten(1)
            step = doppler_offsets(state, active, dictionary.atoms(active), directions)
            offsets = (old.gather(1, active) + step).clamp(-limit, limit)
            offsets = torch.zeros_like(old).scatter(1, active, offsets).view_as(dictionary.dopplers)
            phasors = base + offsets.unsqueeze(-1) * slopes
            linear = Dictionary(dictionary.copies, dictionary.delays, grid + offsets, phasors)
            stepped: SBLState = self.posterior(replace(state, dictionary=linear))
            return stepped

        def on_exact_atoms(state: SBLState) -> SBLState:
            phasors = doppler_phasors(state.dictionary.dopplers, self.num_subcarriers)
            exact: SBLState = self.posterior(
                replace(state, dictionary=replace(state.dictionary, table=phasors))
            )
            return exact

        return self.converge(state, iteration, self.max_iterations, self.tolerance, on_exact_atoms)


class GridFissionSBL(_SBLBaseline):
    """A baseline: SBL on ever finer grids. The paper cites Pote and Rao (2023) for it.

    It runs SBL, keeps the strongest atoms, splits each in three on a grid twice as fine, and repeats.

    Call it as ``estimator(received, reference)`` on frames ``(..., N)``, for a :class:`ChannelEstimate`.

    Args:
        num_subcarriers: N, the samples of a frame.
        max_delay: The largest delay [samples].
        max_doppler: The largest Doppler [subcarrier spacings].
        phase_noise_variance: σ² [rad² a sample], which it must be told; 0 is an ideal oscillator.
        rounds: The number of splits. The iterations are shared evenly among the grids.
        options: Those of :class:`OffGridSBL`.

    Example:
        >>> import torch, unfolded_jpnce as uj
        >>> sent = uj.Link().simulate(4, 20, generator=torch.Generator().manual_seed(0))
        >>> estimate = uj.GridFissionSBL(64, max_delay=12, max_doppler=3)(sent.received, sent.reference)
        >>> uj.nmse_db(estimate, sent.channel) < -35
        True
    """

    def __init__(
        self,
        num_subcarriers: int = 64,
        max_delay: float = 12,
        max_doppler: float = 3,
        phase_noise_variance: float = 0.0,
        *,
        rounds: int = 5,
        **options: Any,
    ) -> None:
        super().__init__(num_subcarriers, max_delay, max_doppler, phase_noise_variance, **options)
        self.rounds = check_integer("rounds", rounds, 1, 20)

    def learn(self, state: SBLState) -> ChannelEstimate:
        each, kept = (max(1, self.max_iterations // (self.rounds + 1)), active_set(state).shape[-1])
        for depth in range(1, self.rounds + 1):
            for _ in range(each):
                state = self.on_grid(state)
            state = self.posterior(self._split(state, kept, self.doppler_resolution / 2**depth))
        before = each * self.rounds
        estimate = self.converge(state, self.on_grid, max(1, self.max_iterations - before), self.tolerance)
        return replace(estimate, iterations=estimate.iterations + before)

    def _split(self, state: SBLState, kept: int, spacing: float) -> SBLState:
        dictionary = state.dictionary
        delays, dopplers = dictionary.atom_delays(), dictionary.dopplers.flatten(1)
        # Neighbours split onto the same point; the first such atom takes the variance of all.
        same = (delays[..., None] == delays[:, None]) & (
            (dopplers[..., None] - dopplers[:, None]).abs() < spacing / 2
        )
        pooled = (same * state.prior_variance.unsqueeze(1)).sum(-1) * ~same.tril(-1).any(-1)
        variance, parents = pooled.topk(kept)
        steps = torch.arange(-1, 2, dtype=dopplers.dtype, device=dopplers.device)
        children = dopplers.gather(1, parents).unsqueeze(-1) + spacing * steps
        finer = Dictionary(
            take_rows(dictionary.copies, parents // dictionary.dopplers.shape[-1]),
            delays.gather(1, parents),
            children,
            doppler_phasors(children, self.num_subcarriers),
        )
        prior = (variance / 3).clamp_min(1e-14).repeat_interleave(3, -1)
        return replace(state, dictionary=finer, prior_variance=prior)
