"""An estimator made of whatever steps it is given."""

from collections.abc import Iterable
from dataclasses import replace
from os import PathLike
from typing import Any

import torch
from torch import Tensor, nn

from unfolded_jpnce._core.numerics import energy, phasor
from unfolded_jpnce._core.precision import at_full_precision
from unfolded_jpnce._core.weights_file import check_weights_fit, read_weights, write_weights
from unfolded_jpnce.estimators.estimate import ChannelEstimate, loop_status
from unfolded_jpnce.estimators.layered import LayeredEstimator
from unfolded_jpnce.layers.control import Control, Knob
from unfolded_jpnce.layers.paper.iteration import USUAL_TOLERANCE, has_converged
from unfolded_jpnce.layers.state import SBLState

# The paper starts from γ = β = 1. These spans reach 35 and 43 dB away, near where a run ends.
_START_KNOBS = (Knob("initial_variance", 8.0, factor=True), Knob("initial_precision", 10.0, factor=True))
# Offsets start at 0, and the first twenty steps of a default run take none further than this.
_LEAST_LEARNED = 0.05
# The last layer may move the fit by this many times the frame's noise, or by the share of a frame
# without noise that rounding moves.
_LAST_MOVE, _EXACT = 1.0, 1e-8


class LayerStack(LayeredEstimator):
    """Runs ``layers`` once, in order, between its ``first_state`` and its ``read_out``.

    It has every estimator's checks, scaling, chunks and statuses, and gradients reach all its layers.
    A frame's status is ``MAX_ITERATIONS`` unless the layers have converged on it.

    Call it as ``estimator(received, reference)`` on frames ``(..., N)``, for a :class:`ChannelEstimate`.

    Args:
        num_subcarriers: N, the samples of a frame.
        max_delay: The largest delay [samples].
        max_doppler: The largest Doppler [subcarrier spacings].
        phase_noise_variance: σ² [rad² a sample]; 0 is an ideal oscillator, and ``None`` estimates it.
        layers: Modules from :class:`SBLState` to :class:`SBLState`, such as the paper's four steps,
            an :class:`Iteration` of them, or your own. The gains are those of the last
            :class:`PosteriorUpdate`, so end with one.
        learn_start: Makes the first γ and β learnable.
        options: Those of :class:`.GridEstimator` and :class:`Estimator`.

    Example:
        >>> import torch, unfolded_jpnce as uj
        >>> steps = [uj.HyperparameterUpdate(), uj.PhaseUpdate(16), uj.GridUpdate(1.0), uj.PosteriorUpdate()]
        >>> stack = uj.LayerStack(64, 12, 3, 1e-3, layers=100 * steps)
        >>> sent = uj.Link().simulate(4, 20, 1e-3, generator=torch.Generator().manual_seed(0))
        >>> uj.nmse_db(stack(sent.received, sent.reference), sent.channel) < -25
        True
    """

    # Its kernels need a third of what is reckoned for torch, and each layer has a fixed cost to share.
    cpu_chunk_bytes = 160 * 2**20
    _shown_settings: tuple[str, ...] = ("phase_noise_variance", "num_layers")

    def __init__(
        self,
        num_subcarriers: int = 64,
        max_delay: float = 12,
        max_doppler: float = 3,
        phase_noise_variance: float | None = 1e-3,
        *,
        layers: Iterable[nn.Module],
        learn_start: bool = False,
        **options: Any,
    ) -> None:
        super().__init__(num_subcarriers, max_delay, max_doppler, phase_noise_variance, **options)
        # A checkpoint's optimiser knows the parameters by their order, so this one stays first.
        self.initial = Control(_START_KNOBS).requires_grad_(learn_start)
        self.layers = nn.ModuleList(layers)
        self.num_layers = len(self.layers)

    def _first_factors(self, received: Tensor, reference: Tensor) -> tuple[Tensor, Tensor]:
        frames, _ = self.flatten(received, reference)
        return self.initial(frames.real.new_empty(0, len(frames), 1))

    def iterations(self) -> list[nn.Module]:
        return list(self.layers)

    @at_full_precision
    def estimate_unit(self, received: Tensor, reference: Tensor) -> ChannelEstimate:
        # ``before`` is the state that held the last posterior but one.
        state = solved = before = self.first_state(received, reference)
        for index, layer in enumerate(self.layers):
            state = layer(state)
            if not isinstance(state, SBLState):
                raise TypeError(
                    f"layer {index}, a {type(layer).__name__}, returned a {type(state).__name__}; a step "
                    "must return an SBLState, such as dataclasses.replace(state, phase=...)"
                )
            if state.posterior is not solved.posterior:
                before, solved = solved, state
        estimate = self.read_out(state)
        return replace(
            estimate,
            iterations=torch.full_like(estimate.iterations, len(self.layers)),
            status=estimate.status.maximum(loop_status(self._has_settled(before, state, estimate))),
        )

    @torch.no_grad()
    def _has_settled(self, before: SBLState, last: SBLState, estimate: ChannelEstimate) -> Tensor:
        """Learned steps aim at the last layer and not at a fixed point, so only their fit must stand still.

        Steps that have learned nothing creep, and are held to the classical estimator's rule.
        """
        fits = [state.posterior.signal * phasor(state.phase) for state in (before, last)]
        # A last layer that spoils the fit must not pass by the noise that it adds itself.
        spoiled = (energy(last.residual()) / energy(before.residual())).nan_to_num(1).clamp_min(1)
        noise = self.num_subcarriers * estimate.noise_variance / spoiled
        still = energy(fits[1] - fits[0]) < _LAST_MOVE * noise + _EXACT
        converged = has_converged(before, last, USUAL_TOLERANCE)
        return torch.where(self._has_learned(still), still, converged & (before is not last))

    def _has_learned(self, like: Tensor) -> Tensor:
        controls = [module for module in self.modules() if isinstance(module, Control)]
        known = {id(weight) for control in controls for weight in control.parameters()}
        if any(id(weight) not in known for weight in self.parameters()):
            # Nothing tells where a user's own parameters began.
            return torch.ones_like(like)
        offsets = torch.cat([control.offset for control in controls])
        return (offsets.abs().amax() > _LEAST_LEARNED).to(like.device)

    def save_weights(self, path: str | PathLike[str]) -> None:
        """Write the weights as ``.safetensors``, atomically. The layers themselves are your code."""
        write_weights(path, {}, self.state_dict())

    def load_weights(self, path: str | PathLike[str]) -> None:
        """Take the weights that a stack of the same layers saved, running no code from the file."""
        weights = read_weights(path).weights
        check_weights_fit(path, weights, self.state_dict(), f"this {type(self).__name__}")
        self.load_state_dict(weights)
