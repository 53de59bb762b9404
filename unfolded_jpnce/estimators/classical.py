"""The paper's estimator."""

from typing import Any

from torch import Tensor, nn

from unfolded_jpnce._core.checks import check_number
from unfolded_jpnce._core.limits import check_iterations
from unfolded_jpnce._core.precision import at_full_precision
from unfolded_jpnce.estimators.estimate import ChannelEstimate
from unfolded_jpnce.estimators.layered import LayeredEstimator
from unfolded_jpnce.layers.paper.iteration import USUAL_TOLERANCE


class JPNCESBL(LayeredEstimator):
    """The paper's estimator: joint phase-noise and off-grid channel estimation by sparse Bayesian learning.

    It repeats one :class:`Iteration`, the paper's Algorithm 1 with its formulas corrected. The same
    algorithm is one page of plain NumPy in :func:`~unfolded_jpnce.layers.paper.numpy_form.numpy_jpnce_sbl`.

    Call it as ``estimator(received, reference)`` on frames ``(..., N)``, for a :class:`ChannelEstimate`.

    Args:
        num_subcarriers: N, the samples of a frame.
        max_delay: The largest delay [samples].
        max_doppler: The largest Doppler [subcarrier spacings].
        phase_noise_variance: σ² [rad² a sample]; 0 is an ideal oscillator, and ``None`` estimates it.
        phase_rank: L, the number of Wiener modes in the phase; ``None`` is all N.
        max_iterations: The most iterations for a frame.
        tolerance: A frame stops when ``‖Δγ‖/‖γ‖`` falls below this; 0 runs every iteration.
        options: Those of :class:`.GridEstimator` and :class:`Estimator`.

    Example:
        >>> import torch, unfolded_jpnce as uj
        >>> sent = uj.Link().simulate(4, 20, 1e-3, generator=torch.Generator().manual_seed(0))
        >>> estimate = uj.JPNCESBL(64, 12, 3, 1e-3)(sent.received, sent.reference)
        >>> uj.nmse_db(estimate, sent.channel) < -20
        True
    """

    _shown_settings = ("phase_noise_variance", "structure", "phase_rank", "max_iterations")

    def __init__(
        self,
        num_subcarriers: int = 64,
        max_delay: float = 12,
        max_doppler: float = 3,
        phase_noise_variance: float | None = 1e-3,
        *,
        phase_rank: int | None = 16,
        max_iterations: int = 100,
        tolerance: float = USUAL_TOLERANCE,
        **options: Any,
    ) -> None:
        super().__init__(num_subcarriers, max_delay, max_doppler, phase_noise_variance, **options)
        self.max_iterations = check_iterations("max_iterations", max_iterations)
        self.tolerance = check_number("tolerance", tolerance, 0)
        self.phase_rank = phase_rank
        self.iteration = self._structure.iteration(phase_rank, self.doppler_resolution)

    def iterations(self) -> list[nn.Module]:
        return [self.iteration] * self.max_iterations

    @at_full_precision
    def estimate_unit(self, received: Tensor, reference: Tensor) -> ChannelEstimate:
        state = self.start(received, reference)
        return self.converge(state, self.iteration, self.max_iterations, self.tolerance)
