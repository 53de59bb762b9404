"""What a sweep compares: estimators, receivers and yardsticks, by short name or by class path."""

import importlib
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

import torch
from torch import nn

from unfolded_jpnce._core.checks import check_choice, check_integer
from unfolded_jpnce.estimators.base import Estimator
from unfolded_jpnce.estimators.unfolded import UnfoldedJPNCE

# These know the truth, so they are run by the sweep itself and not built from a class.
BOUND, ORACLE_LMMSE, PERFECT_CSI = "bound", "oracle_lmmse", "perfect_csi"
ESTIMATORS = {
    "classical": "unfolded_jpnce.JPNCESBL",
    "unfolded": "unfolded_jpnce.UnfoldedJPNCE",
    "fast": "unfolded_jpnce.FastJPNCE",
    "newton_omp": "unfolded_jpnce.NewtonOMP",
    "on_grid_sbl": "unfolded_jpnce.OnGridSBL",
    "off_grid_sbl": "unfolded_jpnce.OffGridSBL",
    "grid_fission_sbl": "unfolded_jpnce.GridFissionSBL",
}
_CLASSES = {**ESTIMATORS, "joint": "unfolded_jpnce.JointReceiver"}
FAMILIES = (*_CLASSES, BOUND, ORACLE_LMMSE, PERFECT_CSI)
# An entry that states the size of its network means the default weights, on any link.
_NETWORK_KEYS = {"num_layers", "hidden_size"}


@dataclass(frozen=True)
class Method:
    """One curve of a sweep.

    Attributes:
        name: Its label.
        class_path: One of ``FAMILIES``, or the import path of an estimator class.
        init_args: Constructor arguments beyond those that the link fixes.
        phase_noise: What it is told of σ²: known, ignored (0) or unknown (``None``).
        detector: mmse or ep, for error rates.
        feedback_rounds: How often decided data join the reference, for error rates.
        waveform: afdm, or ofdm for the same link with both chirps off.
    """

    name: str
    class_path: str
    init_args: dict[str, Any] = field(default_factory=dict)
    phase_noise: str = "known"
    detector: str = "mmse"
    feedback_rounds: int = 0
    waveform: str = "afdm"

    def __post_init__(self) -> None:
        check_choice("phase_noise", self.phase_noise, ("known", "ignored", "unknown"))
        check_choice("detector", self.detector, ("mmse", "ep"))
        check_choice("waveform", self.waveform, ("afdm", "ofdm"))
        check_integer("feedback_rounds", self.feedback_rounds, 0)
        if not isinstance(self.init_args, dict):
            raise TypeError(f"init_args of {self.name} must be 'key: value' pairs, got {self.init_args!r}")

    @classmethod
    def parse(cls, entry: object) -> "Method":
        """From an entry of a config's ``estimators``."""
        settings: dict[str, Any] = dict(entry) if isinstance(entry, Mapping) else {"class_path": entry}
        for key in settings:
            check_choice("a key of an entry in estimators", key, [item.name for item in fields(cls)])
        path = settings.get("class_path")
        if not isinstance(path, str) or path not in FAMILIES and "." not in path:
            raise ValueError(
                f"each entry of estimators needs a class_path: module.Class, or one of "
                f"{', '.join(FAMILIES)}; got {path!r}"
            )
        name = settings.get("name", path.rsplit(".", 1)[-1])
        if name is None:
            raise ValueError(f"the name of {path} in estimators has no value; give it one, or remove the key")
        family = {value: key for key, value in _CLASSES.items()}.get(path, path)
        return cls(
            **{
                **settings,
                "name": str(name),
                "class_path": family,
                "init_args": settings.get("init_args") or {},
            }
        )

    def with_checkpoint(self, checkpoint: str | None) -> "Method":
        if checkpoint is None or self.class_path != "unfolded":
            return self
        return replace(self, init_args={"checkpoint": checkpoint, **self.init_args})

    def factory(self) -> Callable[..., Any]:
        module, _, name = _CLASSES.get(self.class_path, self.class_path).rpartition(".")
        try:
            found: Callable[..., Any] = getattr(importlib.import_module(module), name)
        except (ImportError, AttributeError) as error:
            raise ImportError(f"cannot import the class_path {self.class_path}: {error}") from None
        return found

    def build(self, settings: Mapping[str, Any], variance: float | None, device: torch.device) -> Any:
        """Construct it from what a receiver knows: the link's ``settings`` and σ²."""
        told = {"known": variance, "ignored": 0.0, "unknown": None}[self.phase_noise]
        offered = {**settings, "phase_noise_variance": told}
        factory, extra = self.factory(), dict(self.init_args)
        parameters = inspect.signature(factory).parameters
        ours = self.class_path in _CLASSES or isinstance(factory, type) and issubclass(factory, Estimator)
        if not (ours and any(p.kind is p.VAR_KEYWORD for p in parameters.values())):
            offered = {name: value for name, value in offered.items() if name in parameters}
        try:
            if factory is not UnfoldedJPNCE:
                built = factory(**{**offered, **extra})
            elif (checkpoint := extra.pop("checkpoint", None)) is not None:
                built = UnfoldedJPNCE.load(checkpoint, **{**offered, **extra})
            else:
                suited = "default" if offered.get("pulse") is None or _NETWORK_KEYS & set(extra) else "tdl"
                built = UnfoldedJPNCE.pretrained(**{"weights": suited, **offered, **extra})
        except (TypeError, ValueError) as error:
            raise ValueError(f"cannot build {self.name}: {error}") from None
        if not callable(built):
            raise TypeError(f"{self.name} cannot be called; an estimator needs __call__(received, reference)")
        return built.to(device) if isinstance(built, nn.Module) else built
