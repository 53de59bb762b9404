"""The grid, the loop and the read-out that the sparse Bayesian estimators share."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from unfolded_jpnce._core.batching import iterate
from unfolded_jpnce._core.checks import check_number, check_positive
from unfolded_jpnce._core.gain_posterior import dense_values
from unfolded_jpnce._core.precision import at_full_precision
from unfolded_jpnce._core.scaling import Scale, UnitFrames
from unfolded_jpnce.estimators.base import Estimator
from unfolded_jpnce.estimators.estimate import ChannelEstimate, loop_status, restore
from unfolded_jpnce.estimators.path_count import paths_and_noise
from unfolded_jpnce.link.channel import PathChannel
from unfolded_jpnce.link.pulse import DEFAULT_ROLLOFF, Pulse
from unfolded_jpnce.paths.evidence import detection_threshold
from unfolded_jpnce.sbl.iteration import has_converged
from unfolded_jpnce.sbl.start import VirtualGrid, initial_state
from unfolded_jpnce.sbl.state import SBLState


class GridEstimator(Estimator):
    """An estimator on the grid ``[0, max_delay] × [−max_doppler − 1, max_doppler + 1]``.

    Args:
        phase_noise_variance: σ², the Wiener innovation variance [rad²]; 0 is an ideal oscillator.
        doppler_resolution: r_ν, the widest spacing of the Doppler grid [subcarrier spacings].
        delay_resolution: r_τ, the widest spacing of the delay grid [samples].
        pulse: The pulse through which delays between the samples are seen; sinc if r_τ is below 1.
        lags: The first and last lag of the pulse [samples].
        rolloff: Excess bandwidth of the raised cosine.
    """

    def __init__(
        self,
        num_subcarriers: int = 64,
        max_delay: float = 12,
        max_doppler: float = 3,
        phase_noise_variance: float = 1e-3,
        *,
        doppler_resolution: float = 1.0,
        delay_resolution: float = 1.0,
        pulse: str | None = None,
        lags: Sequence[int] | None = None,
        rolloff: float = DEFAULT_ROLLOFF,
        **options: Any,
    ) -> None:
        super().__init__(num_subcarriers, max_delay, max_doppler, **options)
        if phase_noise_variance is None:
            raise TypeError(
                f"{type(self).__name__} needs phase_noise_variance as a number; FastJPNCE can estimate it"
            )
        self.phase_noise_variance = check_number("phase_noise_variance", phase_noise_variance, 0)
        self.doppler_resolution = check_positive("doppler_resolution", doppler_resolution)
        self.delay_resolution = check_positive("delay_resolution", delay_resolution, 1)
        if delay_resolution < 1:
            pulse = pulse or "sinc"
        self.pulse = Pulse.covering(max_delay, num_subcarriers, pulse, lags, rolloff)
        self._grid = VirtualGrid(self.max_delay, self.max_doppler, delay_resolution, doppler_resolution)
        self.num_delays, self.num_dopplers = self._grid.shape
        atoms = self.num_delays * self.num_dopplers
        self.reserve(
            f"{self.num_delays} delays × {self.num_dopplers} Dopplers = {atoms:,} atoms",
            dense_values(num_subcarriers, atoms),
        )

    @at_full_precision
    def start(
        self,
        received: Tensor,
        reference: Tensor,
        prior_variance: Tensor | float = 1.0,
        noise_precision: Tensor | float = 1.0,
    ) -> SBLState:
        """The state before the first iteration, for frames of any scale, flattened to ``(B, N)``.

        γ and β refer to frames and references of unit norm.
        """
        frames, known = map(UnitFrames.of, self.flatten(received, reference))
        dictionary = self._grid.dictionary(known.values, self.pulse, self.c1, len(frames.values))
        variance, scale = frames.norm.new_full((1, 1), self.phase_noise_variance), Scale.of(frames, known)
        return initial_state(frames.values, scale, dictionary, variance, prior_variance, noise_precision)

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
    def read_out(self, state: SBLState) -> ChannelEstimate:
        """:meth:`channel_of` with its path count, noise level and status, strongest path first."""
        failed = state.posterior.failed
        threshold = detection_threshold(self.pulse, self.max_delay, self.max_doppler + 1)
        num_paths, noise_variance = paths_and_noise(state, threshold, self.phase_noise_variance > 0)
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
