"""MacKay's fixed-point updates of γ, β and σ²: each moves by what it shows over what it expects."""

import math
from abc import ABC, abstractmethod
from dataclasses import replace

from torch import Tensor, nn

from unfolded_jpnce._core.precision import at_full_precision
from unfolded_jpnce.layers.control import Knob, controlled, optional_control
from unfolded_jpnce.layers.evidence import features
from unfolded_jpnce.layers.evidence.features import Fit
from unfolded_jpnce.layers.paper.phase_noise import changed_phase_noise
from unfolded_jpnce.layers.state import SBLState

# Far outside anything that a unit-norm frame asks for; they only keep float32 finite.
_LARGEST_VARIANCE, _PRECISION_RANGE = 1e2, (1e-2, 1e11)

_FRAME_KNOBS = (
    Knob("noise_step", 1.0, factor=True),
    Knob("noise_gain", 3.0, factor=True),
    Knob("phase_noise_step", 1.5, factor=True),
    Knob("phase_noise_gain", 4.0),
)


class _PriorUpdate(nn.Module, ABC):
    # A γ stops at this share of the noise variance, from where it can still grow back.
    floor: float

    def __init__(self, knobs: tuple[Knob, ...], num_features: int, hidden_size: int | None) -> None:
        super().__init__()
        self.noise_control = optional_control(_FRAME_KNOBS, features.NUM_FRAME_FEATURES, hidden_size)
        self.prior_control = optional_control(knobs, num_features, hidden_size)

    @abstractmethod
    def log_factor(self, state: SBLState, fit: Fit) -> Tensor:
        """On each γ ``(B, M)``."""

    @at_full_precision
    def forward(self, state: SBLState) -> SBLState:
        fit = Fit.of(state)
        step, gain, phase_step, phase_gain = controlled(
            self.noise_control, _FRAME_KNOBS, lambda: fit.features
        )
        precision = state.noise_precision * gain * (-step * (fit.noise * state.noise_precision).log()).exp()
        # One step spans no more than the range of γ, which keeps its gradient finite.
        variance = state.prior_variance * self.log_factor(state, fit).clamp_max(30).exp()
        return replace(
            state,
            prior_variance=variance.maximum(self.floor * fit.noise).clamp_max(_LARGEST_VARIANCE),
            noise_precision=precision.clamp(*_PRECISION_RANGE),
            phase_noise_variance=changed_phase_noise(state, phase_step * fit.phase_noise_change + phase_gain),
        )


class SparsePriorUpdate(_PriorUpdate):
    r"""MacKay's step on γ, β and σ², for a channel of a few paths.

    .. math:: \gamma_m \leftarrow \gamma_m \frac{|\mu_m|^2}{\theta \, (\gamma_m - \Sigma_{mm})},
        \quad \theta = \ln M + 1.25

    An atom keeps its power only if its evidence exceeds θ.

    The step takes an :class:`SBLState`, and replaces its ``prior_variance (B, M)``, its
    ``noise_precision (B, 1)`` and, where that is unknown, its ``phase_noise_variance`` [rad² a sample].

    Args:
        hidden_size: Makes the steps and their gains learnable; 0 learns scalars alone.

    Example:
        >>> import torch, unfolded_jpnce as uj
        >>> sent = uj.Link().simulate(4, 20, 1e-3, generator=torch.Generator().manual_seed(0))
        >>> steps = [uj.SparsePriorUpdate(), uj.JointUpdate(None, 1.0), uj.PosteriorUpdate()]
        >>> stack = uj.LayerStack(64, 12, 3, 1e-3, layers=10 * steps, structure="sparse")
        >>> uj.nmse_db(stack(sent.received, sent.reference), sent.channel) < -35
        True
    """

    floor = 3e-2
    _knobs = (Knob("prior_step", 1.5, factor=True), Knob("prior_gain", 7.0))

    def __init__(self, hidden_size: int | None = None) -> None:
        super().__init__(self._knobs, features.NUM_PATH_FEATURES, hidden_size)

    def log_factor(self, state: SBLState, fit: Fit) -> Tensor:
        step, gain = controlled(self.prior_control, self._knobs, lambda: features.path_features(state, fit))
        return step * fit.ratio.log() + gain - math.log(features.path_threshold(fit.ratio.shape[-1]))


class SpreadPriorUpdate(_PriorUpdate):
    """MacKay's factors pooled over each delay and each Doppler, so that γ is a profile times a spectrum.

    The step takes an :class:`SBLState`, and replaces its ``prior_variance (B, M)``, its
    ``noise_precision (B, 1)`` and, where that is unknown, its ``phase_noise_variance`` [rad² a sample].

    Args:
        hidden_size: Makes the weight of each pool learnable, with those of the atom itself and of its
            neighbourhood, which a line of sight needs; 0 learns scalars alone.

    Example:
        >>> import torch, unfolded_jpnce as uj
        >>> sent = uj.Link().simulate(4, 20, 1e-3, generator=torch.Generator().manual_seed(0))
        >>> estimator = uj.JPNCESBL(64, 12, 3, 1e-3, structure="spread")
        >>> state = estimator.first_state(sent.received, sent.reference)
        >>> profile = uj.SpreadPriorUpdate()(state).prior_variance.unflatten(1, (13, -1)).sum(-1)
        >>> bool((profile.argmax(-1, keepdim=True) == sent.channel.delays).any(-1).all())
        True
    """

    floor = 1e-3
    _knobs = (
        *(Knob(f"{pool}_weight", 1.5) for pool in ("atom", "delay", "doppler", "neighbourhood")),
        Knob("prior_gain", 5.0),
    )

    def __init__(self, hidden_size: int | None = None) -> None:
        super().__init__(self._knobs, features.NUM_SPREAD_FEATURES, hidden_size)

    def log_factor(self, state: SBLState, fit: Fit) -> Tensor:
        pooled = features.pooled_ratios(state, fit)
        own, delay, doppler, around, gain = controlled(
            self.prior_control, self._knobs, lambda: features.spread_features(state, fit, pooled)
        )
        separable = (1 + delay) * pooled[0] + (1 + doppler) * pooled[1]
        return separable + around * pooled[2] + own * (fit.ratio + 3e-2).log() + gain
