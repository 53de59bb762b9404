"""What a sweep compares: estimators, receivers and yardsticks, by short name or by class path."""

import importlib
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

import torch
from torch import nn

from unfolded_jpnce._core.checks import check_choice, check_integer
from unfolded_jpnce._core.limits import MOST_ITERATIONS, check_iterations
from unfolded_jpnce.estimators.base import Estimator
from unfolded_jpnce.estimators.unfolded import UnfoldedJPNCE
from unfolded_jpnce.link.channel import Channel
from unfolded_jpnce.link.frame import Frame
from unfolded_jpnce.link.simulation import Link
from unfolded_jpnce.link.stream_frames import streams_like

# These know the truth, so they are run by the sweep itself and not built from a class.
BOUND, ORACLE_LMMSE, PERFECT_CSI, SIONNA_OFDM = "bound", "oracle_lmmse", "perfect_csi", "oracle_sionna_ofdm"
# These two have the decoder inside their loop, and the second knows the truth too.
UNFOLDED_RECEIVER, ORACLE_TURBO = "unfolded_receiver", "oracle_turbo"
ESTIMATORS = {
    "classical": "unfolded_jpnce.JPNCESBL",
    "unfolded": "unfolded_jpnce.UnfoldedJPNCE",
    "fast": "unfolded_jpnce.FastJPNCE",
    "newton_omp": "unfolded_jpnce.NewtonOMP",
    "on_grid_sbl": "unfolded_jpnce.OnGridSBL",
    "off_grid_sbl": "unfolded_jpnce.OffGridSBL",
    "grid_fission_sbl": "unfolded_jpnce.GridFissionSBL",
}
RECEIVERS = {"joint": "unfolded_jpnce.JointReceiver", UNFOLDED_RECEIVER: "unfolded_jpnce.UnfoldedReceiver"}
WITH_STREAMS = (UNFOLDED_RECEIVER, PERFECT_CSI, ORACLE_TURBO, SIONNA_OFDM)
_CLASSES = {**ESTIMATORS, **RECEIVERS}
FAMILIES = (*_CLASSES, BOUND, ORACLE_LMMSE, ORACLE_TURBO, PERFECT_CSI, SIONNA_OFDM)
# An entry that states the size of its network means the default weights, on any link.
_NETWORK_KEYS = {"num_layers", "hidden_size"}
_FRAME_KEYS = (*(item.name for item in fields(Frame)), "pilot_share", "guard")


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
        waveform: In place of the link's: afdm, ofdm, ocdm, otfs, or a class as in the config's frame.
        frame: For a coded sweep, other fields of its frame, its ``pilot_share`` or its ``guard``.
    """

    name: str
    class_path: str
    init_args: dict[str, Any] = field(default_factory=dict)
    phase_noise: str = "known"
    detector: str = "mmse"
    feedback_rounds: int = 0
    waveform: str | dict[str, Any] | None = None
    frame: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        check_choice("phase_noise", self.phase_noise, ("known", "ignored", "unknown"))
        check_choice("detector", self.detector, ("mmse", "ep"))
        check_iterations("feedback_rounds", self.feedback_rounds, 0)
        for name in ("init_args", "frame"):
            if not isinstance(given := getattr(self, name), dict):
                raise TypeError(f"{name} of {self.name} must be 'key: value' pairs, got {given!r}")
        for key in self.frame:
            check_choice(f"a key in the frame of {self.name}", key, _FRAME_KEYS)
        if self.class_path == SIONNA_OFDM:
            if self.frame or self.waveform or {*self.init_args} - {"tuning_blocks"}:
                raise ValueError(f"{SIONNA_OFDM} chooses its own layout; its one argument is tuning_blocks")
            check_integer("tuning_blocks", self.init_args.get("tuning_blocks", 2), 2, MOST_ITERATIONS)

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
        return _imported(_CLASSES.get(self.class_path, self.class_path))

    def link(self, usual: Link, pilot_share: float | None) -> Link:
        """The sweep's link with this entry's frame, which is designed anew if there is a ``pilot_share``."""
        changes = {**({} if self.waveform is None else {"waveform": self.waveform}), **self.frame}
        pilot_share, frame = changes.pop("pilot_share", pilot_share), usual.frames[0]

        def under(frames: list[Frame]) -> Link:
            return usual.with_frame(frames if usual.has_streams else frames[0])

        try:
            if "waveform" in changes:
                changes["waveform"] = _waveform(changes["waveform"])
            if pilot_share is None:
                return under([replace(own, **changes) for own in usual.frames]) if changes else usual
            if not changes and not self.frame:
                return usual
            size = check_integer("num_subcarriers", changes.pop("num_subcarriers", frame.num_subcarriers), 2)
            ranges = usual.estimator_settings()
            max_doppler = ranges["max_doppler"] * size / frame.num_subcarriers
            changes.update(num_subcarriers=size, pilot_share=pilot_share)
            return under(streams_like(frame, len(usual.frames), ranges["max_delay"], max_doppler, **changes))
        except (TypeError, ValueError) as error:
            raise ValueError(f"cannot make the frame of {self.name}: {error}") from None

    def curves(self, link: Link) -> dict[str, list[int]]:
        """Each curve's name and its streams: one curve for all, or one for each gain if those differ."""
        gains = link.stream_gains_db or [0.0] * len(link.frames)
        if len({*gains}) == 1:
            return {self.name: list(range(len(gains)))}
        groups = {gain: [stream for stream, own in enumerate(gains) if own == gain] for gain in gains}
        return {f"{self.name}, at {gain:g} dB": streams for gain, streams in groups.items()}

    def told_of(self, truth: Channel) -> Channel:
        """What a detector with perfect CSI is given."""
        return replace(truth, phase=0 * truth.phase) if self.phase_noise == "ignored" else truth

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


def _imported(class_path: str) -> Callable[..., Any]:
    module, _, name = class_path.rpartition(".")
    try:
        found: Callable[..., Any] = getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError, ValueError) as error:
        raise ImportError(f"cannot import the class_path {class_path}: {error}") from None
    return found


def _waveform(entry: object) -> object:
    """A name stays as it is, for the frame to judge."""
    if isinstance(entry, str) and "." in entry:
        return _imported(entry)()
    if isinstance(entry, Mapping):
        return _imported(str(entry.get("class_path")))(**entry.get("init_args") or {})
    return entry
