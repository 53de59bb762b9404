"""What a sweep compares: estimators, receivers and yardsticks, by short name or by class path."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

import torch
from torch import nn

from unfolded_jpnce._core.checks import check_choice, check_integer
from unfolded_jpnce._core.limits import MOST_ITERATIONS, check_iterations
from unfolded_jpnce.estimators.base import Estimator
from unfolded_jpnce.estimators.baselines.threshold import ThresholdEstimator
from unfolded_jpnce.estimators.unfolded import UnfoldedJPNCE
from unfolded_jpnce.evaluation.class_paths import imported
from unfolded_jpnce.evaluation.detectors import OAMP, DetectorEntry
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
    "threshold": "unfolded_jpnce.ThresholdEstimator",
}
RECEIVERS = {"joint": "unfolded_jpnce.JointReceiver", UNFOLDED_RECEIVER: "unfolded_jpnce.UnfoldedReceiver"}
RADARS = {"radar": "unfolded_jpnce.Radar", "matched_filter": "unfolded_jpnce.MatchedFilterRadar"}
AFTER_WAVEFORM = ": "
WITH_STREAMS = (UNFOLDED_RECEIVER, PERFECT_CSI, ORACLE_TURBO, SIONNA_OFDM)
_CLASSES = {**ESTIMATORS, **RECEIVERS, **RADARS}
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
        detector: For error rates: a short name, a class path, or a ``class_path`` with its ``init_args``.
        feedback_rounds: How often decided data join the reference, for error rates.
        waveform: In place of the link's: afdm, ofdm, ocdm, otfs, or a class as in the config's frame.
        frame: For a coded sweep, other fields of its frame, its ``pilot_share`` or its ``guard``.
    """

    name: str
    class_path: str
    init_args: dict[str, Any] = field(default_factory=dict)
    phase_noise: str = "known"
    detector: str | dict[str, Any] = "mmse"
    feedback_rounds: int = 0
    waveform: str | dict[str, Any] | None = None
    frame: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        check_choice("phase_noise", self.phase_noise, ("known", "ignored", "unknown"))
        detector = self.detector_entry.class_path
        follows_estimator = self.class_path not in (*RECEIVERS, ORACLE_TURBO, SIONNA_OFDM, BOUND)
        if not (
            follows_estimator
            or detector in ("mmse", "ep")
            or (self.class_path, detector) == (ORACLE_TURBO, OAMP)
        ):
            raise ValueError(
                f"{self.class_path} cannot take the detector {detector}; use an estimator or {PERFECT_CSI}"
            )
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

    @property
    def detector_entry(self) -> DetectorEntry:
        return DetectorEntry.parse(self.detector)

    def under_waveform(self, waveform: str) -> "Method":
        """For one of a sweep's ``waveforms``, whose label goes before the name."""
        if self.waveform is not None or "waveform" in self.frame or self.class_path == SIONNA_OFDM:
            raise ValueError(f"{self.name} has a waveform of its own, which does not go with waveforms")
        label = waveform.rpartition(".")[2] if "." in waveform else waveform.upper()
        return replace(self, name=f"{label}{AFTER_WAVEFORM}{self.name}", waveform=waveform)

    def with_checkpoint(self, checkpoint: str | None) -> "Method":
        if checkpoint is None or self.class_path != "unfolded":
            return self
        return replace(self, init_args={"checkpoint": checkpoint, **self.init_args})

    def factory(self) -> Callable[..., Any]:
        return imported(_CLASSES.get(self.class_path, self.class_path))

    def link(self, usual: Link, pilot_share: float | None, guard: int | str | None = None) -> Link:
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
            if guard is not None:
                changes.setdefault("guard", guard)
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
        factory, extra = self.factory(), dict(self.init_args)
        ignores_phase = isinstance(factory, type) and issubclass(factory, ThresholdEstimator)
        offered = {**settings} if ignores_phase else {**settings, "phase_noise_variance": told}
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


def _waveform(entry: object) -> object:
    """A name stays as it is, for the frame to judge."""
    if isinstance(entry, str) and "." in entry:
        return imported(entry)()
    if isinstance(entry, Mapping):
        return imported(str(entry.get("class_path")))(**entry.get("init_args") or {})
    return entry
