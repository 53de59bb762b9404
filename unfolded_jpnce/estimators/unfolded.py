"""The classical iteration, stacked a fixed number of times, with its constants learned."""

from importlib import resources
from os import PathLike
from typing import Any

from unfolded_jpnce._core.checks import check_integer
from unfolded_jpnce._core.weights_file import check_weights_fit, read_weights, write_weights
from unfolded_jpnce.estimators.stack import LayerStack
from unfolded_jpnce.sbl.iteration import Iteration

# Far beyond any useful network; they keep a damaged header from asking for all the memory.
_MAX_LAYERS, _MAX_HIDDEN_SIZE = 1000, 1024


class UnfoldedJPNCE(LayerStack):
    """Deep-unfolded JPNCE-SBL. Untrained, it is :class:`JPNCESBL` run for ``num_layers`` iterations.

    No weight's shape depends on N or on the grid. Call it under ``torch.no_grad()`` for speed
    and bounded memory, unless it came from :meth:`load` or :meth:`pretrained`, which freeze it.

    Args:
        num_layers: The number of iterations.
        phase_rank: L, the number of Wiener modes in the phase; ``None`` is all N.
        hidden_size: Width of the networks that adjust each layer's values; 0 leaves them out.
        options: Those of :class:`GridEstimator` and :class:`Estimator`.
    """

    def __init__(
        self,
        num_subcarriers: int = 64,
        max_delay: float = 12,
        max_doppler: float = 3,
        phase_noise_variance: float = 1e-3,
        *,
        num_layers: int = 10,
        phase_rank: int | None = 16,
        hidden_size: int = 16,
        **options: Any,
    ) -> None:
        ranges = (num_subcarriers, max_delay, max_doppler)
        super().__init__(*ranges, phase_noise_variance, layers=(), learn_start=True, **options)
        self.num_layers = check_integer("num_layers", num_layers, 1, _MAX_LAYERS)
        self.hidden_size = check_integer("hidden_size", hidden_size, 0, _MAX_HIDDEN_SIZE)
        self.phase_rank = phase_rank
        self.layers.extend(
            Iteration(phase_rank, self.doppler_resolution, hidden_size) for _ in range(num_layers)
        )

    @classmethod
    def pretrained(cls, phase_noise_variance: float = 1e-3, **overrides: Any) -> "UnfoldedJPNCE":
        """The shipped weights, trained on the default frame. ``overrides`` are as in :meth:`load`."""
        shipped = resources.files("unfolded_jpnce") / "pretrained" / "unfolded.safetensors"
        with resources.as_file(shipped) as path:
            return cls.load(path, phase_noise_variance=phase_noise_variance, **overrides)

    @classmethod
    def load(cls, path: str | PathLike[str], **overrides: Any) -> "UnfoldedJPNCE":
        """Read a ``.safetensors`` file or a training checkpoint, running no code from it.

        ``overrides`` replace saved constructor arguments, such as ``phase_noise_variance``.
        """
        settings, weights = read_weights(path)
        # The saved chirp and lags belong to the saved frame and ranges.
        if overrides.get("num_subcarriers", settings.get("num_subcarriers")) != settings.get(
            "num_subcarriers"
        ):
            settings.pop("c1", None)
        if "max_delay" in overrides or "pulse" in overrides:
            settings.pop("lags", None)
        try:
            estimator = cls(**{**settings, **overrides})
        except (TypeError, ValueError) as error:
            raise type(error)(f"cannot build the estimator of {path}: {error}") from None
        shape = f"{estimator.num_layers} layers of hidden size {estimator.hidden_size}"
        check_weights_fit(path, weights, estimator.state_dict(), shape)
        estimator.load_state_dict(weights, assign=True)
        return estimator.requires_grad_(False).eval()

    def save(self, path: str | PathLike[str]) -> None:
        """Write the settings and weights as ``.safetensors``, atomically."""
        write_weights(path, self.settings(), self.state_dict())

    def settings(self) -> dict[str, Any]:
        """The constructor arguments that rebuild this estimator."""
        names: tuple[str, ...] = ("num_subcarriers", "max_delay", "max_doppler", "phase_noise_variance", "c1")
        names += ("num_layers", "phase_rank", "hidden_size", "doppler_resolution", "delay_resolution")
        settings = {name: getattr(self, name) for name in names}
        if self.pulse.is_continuous:
            settings.update(pulse=self.pulse.shape, lags=list(self.pulse.lags), rolloff=self.pulse.rolloff)
        return settings
