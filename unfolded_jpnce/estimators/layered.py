"""Estimators that can be watched one iteration at a time."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import replace

from torch import Tensor, nn

from unfolded_jpnce._core.precision import at_full_precision
from unfolded_jpnce.estimators.sparse_bayesian import GridEstimator
from unfolded_jpnce.link.channel import PathChannel
from unfolded_jpnce.sbl.state import SBLState


class LayeredEstimator(GridEstimator):
    """A first state, followed by a list of iterations."""

    def first_state(self, received: Tensor, reference: Tensor) -> SBLState:
        """The state that this estimator starts from, for the arguments of a call of it."""
        return self.start(received, reference)

    @abstractmethod
    def iterations(self) -> list[nn.Module]: ...

    def layer_channels(
        self,
        received: Tensor,
        reference: Tensor,
        phase_noise_variance: Tensor | None = None,
        last_only: bool = False,
    ) -> Iterator[PathChannel]:
        """The channel after each iteration, for training and inspection.

        Frames are flattened to ``(B, N)``, and there are no chunks, stops or statuses.
        ``phase_noise_variance (B,)`` gives each frame a σ² of its own.
        """
        state, layers = self.first_state(received, reference), self.iterations()
        if phase_noise_variance is not None:
            state = replace(state, phase_noise_variance=phase_noise_variance.to(state.phase)[:, None])
        for depth, layer in enumerate(layers, start=1):
            # Not round the whole loop: the caller runs between the yields.
            state = at_full_precision(layer.__call__)(state)
            if depth == len(layers) or not last_only:
                yield self.channel_of(state)
