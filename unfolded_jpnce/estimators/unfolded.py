"""The classical iteration, stacked a fixed number of times, with its constants learned."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import asdict
from importlib import resources
from os import PathLike
from typing import Any

import torch
from torch import Tensor

from unfolded_jpnce._core.batching import on_accelerator
from unfolded_jpnce._core.checks import check_choice, check_integer
from unfolded_jpnce._core.compiling import one_operation
from unfolded_jpnce._core.threads import without_torch_threads
from unfolded_jpnce._core.tracing import is_readable
from unfolded_jpnce._core.weights_file import Stored, check_weights_fit, read_weights, write_weights
from unfolded_jpnce._jit.dispatch import is_compiled
from unfolded_jpnce.estimators.estimate import ChannelEstimate
from unfolded_jpnce.estimators.stack import LayerStack
from unfolded_jpnce.estimators.training_range import OutsideTrainingWarning, TrainingRange
from unfolded_jpnce.layers.control import MAX_HIDDEN_SIZE
from unfolded_jpnce.layers.evidence.structure import PAPER, SPREAD, Structure

SHIPPED_WEIGHTS = ("default", "tdl", "paper")
# The settings that belong to the weights, whatever the link.
NETWORK_SETTINGS = (
    "structure",
    "num_layers",
    "phase_rank",
    "hidden_size",
    "doppler_resolution",
    "delay_resolution",
)
# Far beyond any useful network; it keeps a damaged header from asking for all the memory.
_MAX_LAYERS = 1000


class UnfoldedJPNCE(LayerStack):
    """Deep-unfolded JPNCE-SBL. Untrained, it is :class:`JPNCESBL` run for ``num_layers`` iterations.

    No weight's shape depends on N or on the grid. Call it under ``torch.no_grad()`` for speed
    and bounded memory, unless it came from :meth:`load` or :meth:`pretrained`, which freeze it.

    Call it as ``estimator(received, reference)`` on frames ``(..., N)``, for a :class:`ChannelEstimate`.

    Args:
        num_subcarriers: N, the samples of a frame.
        max_delay: The largest delay [samples].
        max_doppler: The largest Doppler [subcarrier spacings].
        phase_noise_variance: σ² [rad² a sample]; 0 is an ideal oscillator, and ``None`` estimates it.
        num_layers: The number of iterations.
        phase_rank: L, the number of Wiener modes in the phase; ``None`` is all N.
        hidden_size: Width of the networks that adjust each layer's values; 0 leaves them out.
        options: Those of :class:`.GridEstimator`, such as ``structure``, and of :class:`Estimator`.

    Attributes:
        trained_for: What its weights were trained on, if that is known. Far outside it the estimator
            gives an :class:`OutsideTrainingWarning`. It looks at the frames too, which reads the host:
            on a GPU in the first call only, and never with ``check_reference=False``.

    Example:
        >>> import torch, unfolded_jpnce as uj
        >>> sent = uj.Link().simulate(4, 20, 1e-3, generator=torch.Generator().manual_seed(0))
        >>> network = uj.UnfoldedJPNCE(64, 12, 3, 1e-3, num_layers=2)
        >>> uj.squared_error(network(sent.received, sent.reference), sent.channel).log().mean().backward()
        >>> any(weight.grad is not None and weight.grad.any() for weight in network.parameters())
        True
    """

    _shown_settings = ("phase_noise_variance", "structure", "num_layers", "phase_rank", "hidden_size")

    def __init__(
        self,
        num_subcarriers: int = 64,
        max_delay: float = 12,
        max_doppler: float = 3,
        phase_noise_variance: float | None = 1e-3,
        *,
        num_layers: int = 10,
        phase_rank: int | None = 16,
        hidden_size: int = 16,
        **options: Any,
    ) -> None:
        ranges = (num_subcarriers, max_delay, max_doppler)
        super().__init__(*ranges, phase_noise_variance, layers=(), learn_start=True, **options)
        self.num_layers = check_integer("num_layers", num_layers, 1, _MAX_LAYERS)
        self.hidden_size = check_integer("hidden_size", hidden_size, 0, MAX_HIDDEN_SIZE)
        self.phase_rank = phase_rank
        self.layers.extend(
            self._structure.iteration(phase_rank, self.doppler_resolution, hidden_size)
            for _ in range(num_layers)
        )
        self.trained_for: TrainingRange | None = None
        self._has_looked = self._has_warned = False

    @one_operation
    def forward(self, received: Tensor, reference: Tensor) -> ChannelEstimate:
        """Estimate from ``received (..., N)``, prefix removed, and ``reference (N,)`` or ``(..., N)``."""
        estimate = super().forward(received, reference)
        looks = self.check_reference and not (
            self._has_warned or self._has_looked and on_accelerator(received)
        )
        if looks and self.trained_for is not None and is_readable(estimate.gains):
            self._has_looked = True
            with torch.no_grad(), without_torch_threads(is_compiled(received)):
                reasons = list(self.trained_for.against_frames(estimate, received))
            self._warn_of(reasons, stacklevel=6)
        return estimate

    def _warn_of(self, reasons: Iterable[str], stacklevel: int) -> None:
        if text := "; and ".join(reasons):
            self._has_warned = True
            message = (
                f"the weights were trained {text}. The estimate may be poor: compare it with FastJPNCE's, "
                "or fine-tune on your frames with `unfolded-jpnce train`"
            )
            warnings.warn(message, OutsideTrainingWarning, stacklevel=stacklevel)

    @classmethod
    def pretrained(
        cls, phase_noise_variance: float | None = 1e-3, *, weights: str = "default", **overrides: Any
    ) -> "UnfoldedJPNCE":
        """Shipped weights. ``overrides`` are as in :meth:`load`.

        Args:
            phase_noise_variance: σ² [rad²]; ``None`` estimates it.
            weights: ``default`` for a few paths at whole-sample delays, ``tdl`` for 3GPP channels
                through a pulse, or ``paper`` for the paper's own steps, unfolded.

        Example:
            >>> import torch, unfolded_jpnce as uj
            >>> sent = uj.Link().simulate(4, 20, 1e-3, generator=torch.Generator().manual_seed(0))
            >>> estimate = uj.UnfoldedJPNCE.pretrained(None)(sent.received, sent.reference)
            >>> uj.nmse_db(estimate, sent.channel) < -35
            True
        """
        overrides["phase_noise_variance"] = phase_noise_variance
        return cls._of(shipped_weights(weights), f"the {weights} weights", overrides)

    @classmethod
    def load(cls, path: str | PathLike[str], **overrides: Any) -> "UnfoldedJPNCE":
        """Read a ``.safetensors`` file or a training checkpoint, running no code from it.

        ``overrides`` replace saved constructor arguments, such as ``phase_noise_variance``.
        """
        return cls._of(read_weights(path), str(path), overrides)

    @classmethod
    def _of(cls, stored: Stored, source: str, overrides: Mapping[str, Any]) -> "UnfoldedJPNCE":
        settings, length = dict(stored.settings), stored.settings.get("num_subcarriers")
        # The saved chirp and lags belong to the saved frame and ranges.
        if overrides.get("num_subcarriers", length) != length:
            settings.pop("c1", None)
        if "max_delay" in overrides or "pulse" in overrides:
            settings.pop("lags", None)
        try:
            estimator = cls(**{**settings, **overrides})
            # Without a record of their training, the weights' own settings tell something of it.
            known = stored.trained_for
            trained_for = TrainingRange(**known) if known else TrainingRange.of_settings(stored.settings)
        except (KeyError, TypeError, ValueError) as error:
            kind = TypeError if isinstance(error, TypeError) else ValueError
            raise kind(f"cannot build the estimator of {source}: {error}") from None
        shape = f"{estimator.num_layers} layers of hidden size {estimator.hidden_size}"
        check_weights_fit(source, stored.weights, estimator.state_dict(), shape)
        estimator.load_state_dict(stored.weights, assign=True)
        estimator.trained_for, variance = trained_for, estimator.phase_noise_variance
        used = TrainingRange.of_settings(estimator.settings(), max_phase_noise_variance=variance)
        estimator._warn_of(trained_for.against_settings(used), stacklevel=4)
        return estimator.requires_grad_(False).eval()

    def save(self, path: str | PathLike[str]) -> None:
        """Write the settings and weights as ``.safetensors``, atomically."""
        trained_for = None if self.trained_for is None else asdict(self.trained_for)
        write_weights(path, self.settings(), self.state_dict(), trained_for=trained_for)

    def settings(self) -> dict[str, Any]:
        """The constructor arguments that rebuild this estimator."""
        names: tuple[str, ...] = ("num_subcarriers", "max_delay", "max_doppler", "phase_noise_variance", "c1")
        settings = {name: getattr(self, name) for name in (*names, *NETWORK_SETTINGS)}
        if self.pulse.is_continuous:
            settings.update(pulse=self.pulse.shape, lags=list(self.pulse.lags), rolloff=self.pulse.rolloff)
        return settings

    def classical_settings(self) -> dict[str, Any]:
        """The arguments that give :class:`JPNCESBL` the same phase rank, and a grid that is fair to it."""
        usual = Structure(PAPER).usual_resolutions(self.pulse.is_continuous)
        own = {name: getattr(self, name) for name in usual}
        return {"phase_rank": self.phase_rank, **(usual if self.structure == SPREAD else own)}


def shipped_weights(name: str) -> Stored:
    check_choice("weights", name, SHIPPED_WEIGHTS)
    with resources.as_file(resources.files("unfolded_jpnce") / f"pretrained/{name}.safetensors") as path:
        return read_weights(path)
