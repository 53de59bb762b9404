"""The grid, the loop and the read-out that the sparse Bayesian estimators share."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from unfolded_jpnce._core.batching import iterate
from unfolded_jpnce._core.checks import check_number
from unfolded_jpnce._core.limits import MOST_SUBCARRIERS, check_phase_noise
from unfolded_jpnce._core.precision import at_full_precision
from unfolded_jpnce._core.scaling import Scale, UnitFrames
from unfolded_jpnce.channel_models.specular.evidence import detection_threshold
from unfolded_jpnce.estimators.base import Estimator
from unfolded_jpnce.estimators.estimate import ChannelEstimate, loop_status, restore
from unfolded_jpnce.estimators.path_count import LEAST_PATH, paths_and_noise
from unfolded_jpnce.inference.dictionary import LONGEST_COMPILED
from unfolded_jpnce.inference.gain_posterior import posterior_values
from unfolded_jpnce.inference.wiener import FIRST_DRIFT
from unfolded_jpnce.layers.evidence.features import Fit
from unfolded_jpnce.layers.evidence.structure import PAPER, Structure
from unfolded_jpnce.layers.paper.iteration import has_converged
from unfolded_jpnce.layers.paper.start import VirtualGrid, initial_state
from unfolded_jpnce.layers.state import SBLState
from unfolded_jpnce.link.channel import PathChannel
from unfolded_jpnce.link.pulse import DEFAULT_ROLLOFF, Pulse


class GridEstimator(Estimator):
    """The base of the estimators on the grid ``[0, max_delay] × [−max_doppler − 1, max_doppler + 1]``.

    Args:
        phase_noise_variance: σ², the Wiener innovation variance [rad²]; 0 is an ideal oscillator,
            and ``None`` estimates it.
        doppler_resolution: r_ν, the widest spacing of the Doppler grid [subcarrier spacings].
        delay_resolution: r_τ, the widest spacing of the delay grid [samples].
        pulse: The pulse through which delays between the samples are seen; sinc if r_τ is below 1.
        lags: The first and last lag of the pulse [samples].
        rolloff: Excess bandwidth of the raised cosine.
        structure: The kind of iteration: the ``paper``'s, or one that needs far fewer, for a channel
            that is ``sparse`` or a ``spread``. A diffuse channel's grid ends at ``±max_doppler``.
    """

    def __init__(
        self,
        num_subcarriers: int = 64,
        max_delay: float = 12,
        max_doppler: float = 3,
        phase_noise_variance: float | None = 1e-3,
        *,
        doppler_resolution: float = 1.0,
        delay_resolution: float = 1.0,
        pulse: str | None = None,
        lags: Sequence[int] | None = None,
        rolloff: float = DEFAULT_ROLLOFF,
        structure: str = PAPER,
        **options: Any,
    ) -> None:
        super().__init__(num_subcarriers, max_delay, max_doppler, **options)
        if phase_noise_variance is not None:
            phase_noise_variance = check_phase_noise(phase_noise_variance)
        self.phase_noise_variance = phase_noise_variance
        self.structure, self._structure = structure, Structure(structure)
        finest = 1 / MOST_SUBCARRIERS
        self.doppler_resolution = check_number("doppler_resolution", doppler_resolution, finest, 1 / finest)
        self.delay_resolution = check_number("delay_resolution", delay_resolution, finest, 1)
        if delay_resolution < 1:
            pulse = pulse or "sinc"
        self.pulse = Pulse.covering(max_delay, num_subcarriers, pulse, lags, rolloff)
        papers = VirtualGrid(self.max_delay, self.max_doppler, delay_resolution, doppler_resolution)
        self._grid = self._structure.grid(papers)
        self.doppler_margin = self._grid.doppler_margin
        self.num_delays, self.num_dopplers = self._grid.shape
        atoms = self.num_delays * self.num_dopplers
        self._is_mostly_compiled = num_subcarriers <= min(atoms, LONGEST_COMPILED)
        self.reserve(
            f"{self.num_delays} delays × {self.num_dopplers} Dopplers = {atoms:,} atoms",
            posterior_values(num_subcarriers, atoms),
        )

    @at_full_precision
    def start(
        self,
        received: Tensor,
        reference: Tensor,
        prior_variance: Tensor | float = 1.0,
        noise_precision: Tensor | float = 1.0,
        held_out: Sequence[int] = (),
    ) -> SBLState:
        """The state before the first iteration, for frames of any scale, flattened to ``(B, N)``.

        γ and β refer to frames and references of unit norm, and multiply the structure's own, which for
        the paper's are 1. Nothing of the samples ``held_out`` reaches the state.
        """
        (samples, references), observed = self.flatten(received, reference), None
        if held_out:
            observed = torch.ones_like(samples.real[0], dtype=torch.bool)
            observed[list(held_out)] = False
            samples = samples.where(observed, 0)
        frames, known, length = UnitFrames.of(samples), UnitFrames.of(references), self.num_subcarriers
        dictionary = self._grid.dictionary(known.values, self.pulse, self.c1, len(samples), observed)
        told = self.phase_noise_variance
        variance = frames.norm.new_full((1, 1), FIRST_DRIFT / length if told is None else told)
        prior, precision = self._structure.first_values(length, self.num_delays * self.num_dopplers)
        first = (variance, prior * prior_variance, precision * noise_precision)
        return replace(
            initial_state(
                frames.values, Scale.of(frames, known), dictionary, *first, self._structure.reads_precision
            ),
            phase_noise_unknown=variance > 0 if told is None else None,
            max_doppler=self.max_doppler,
            num_held_out=len(set(held_out)),
        )

    @at_full_precision
    def converge(
        self,
        state: SBLState,
        iteration: Callable[[SBLState], SBLState],
        max_iterations: int,
        tolerance: float,
        finish: Callable[[SBLState], SBLState] = lambda state: state,
    ) -> ChannelEstimate:
        """Iterate each frame until ``‖Δγ‖/‖γ‖ < tolerance``, then ``finish`` it and read it out."""

        def step(old: SBLState, _: int) -> tuple[SBLState, Tensor]:
            new = iteration(old)
            return new, has_converged(old, new, tolerance)

        found, steps, done = iterate(
            state, step, lambda last: self.read_out(finish(last)), max_iterations, tolerance > 0
        )
        return replace(found, iterations=steps, status=found.status.maximum(loop_status(done)))

    @at_full_precision
    def channel_of(self, state: SBLState) -> PathChannel:
        """Every atom with its posterior mean, at the scale of the frames that the state began with."""
        channel = self._unit_channel(state)
        if state.scale is None:
            return channel
        usable = ~(state.scale.invalid | state.scale.silent)
        return replace(channel, gains=channel.gains * (state.scale.gain * usable).unsqueeze(-1))

    @at_full_precision
    def diagnose(self, estimate: ChannelEstimate, received: Tensor, reference: Tensor) -> ChannelEstimate:
        """Under a sparse prior the weak atoms are no paths, but they would hide scattering from the test."""
        if self.structure == PAPER or self.pulse.is_continuous:
            return super().diagnose(estimate, received, reference)
        found = super().diagnose(estimate.pruned(reference, LEAST_PATH), received, reference)
        return replace(found, gains=estimate.gains)

    @at_full_precision
    def read_out(self, state: SBLState) -> ChannelEstimate:
        """:meth:`channel_of` with its path count, noise level and status, strongest path first."""
        failed = state.posterior.failed
        threshold = detection_threshold(self.pulse, self.max_delay, self.max_doppler + 1)
        num_paths, noise_variance = paths_and_noise(state, threshold, self.phase_noise_variance != 0)
        if self.structure != PAPER:
            noise_variance = Fit.of(state).noise[:, 0]
        estimate = ChannelEstimate(
            **vars(self._unit_channel(state)),
            num_paths=num_paths,
            noise_variance=noise_variance,
            iterations=torch.zeros_like(num_paths),
            status=loop_status(torch.ones_like(failed), failed),
            phase_noise_variance=state.phase_noise_variance[:, 0].expand_as(noise_variance),
        ).strongest_first()
        return estimate if state.scale is None else restore(estimate, state.scale)

    def _unit_channel(self, state: SBLState) -> PathChannel:
        return PathChannel(
            gains=state.posterior.mean,
            delays=state.dictionary.atom_delays(),
            dopplers=state.dictionary.dopplers.flatten(1),
            phase=state.phase,
            pulse=self.pulse,
            c1=self.c1,
        )
