"""The description of a sweep."""

import math
import struct
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import Any, NamedTuple

import torch

from unfolded_jpnce._core.checks import check_choice, check_integer, check_number, check_positive
from unfolded_jpnce._core.seeding import Purpose, seeded_generator
from unfolded_jpnce.evaluation.methods import (
    BOUND,
    FAMILIES,
    ORACLE_LMMSE,
    ORACLE_TURBO,
    PERFECT_CSI,
    RADARS,
    RECEIVERS,
    SIONNA_OFDM,
    WITH_STREAMS,
    Method,
)
from unfolded_jpnce.link.fading import JakesChannel
from unfolded_jpnce.link.frame import SNR_AXES
from unfolded_jpnce.link.simulation import Link

METRICS = ("nmse", "phase", "track", "ber", "bler", "targets")
_MISPLACED = {
    "ber": (ORACLE_LMMSE, ORACLE_TURBO, SIONNA_OFDM, *RADARS),
    "bler": (ORACLE_LMMSE, BOUND, *RADARS),
    "targets": tuple(name for name in FAMILIES if name not in (*RADARS, BOUND)),
}
# Each is a file.
_MOST_CHUNKS = 10**7
_DEFAULT_METHODS = ("classical", "unfolded", "fast", BOUND)
_DEFAULT_BER_METHODS = (
    {"name": "perfect CSI, MMSE", "class_path": PERFECT_CSI},
    {"name": "perfect CSI, EP", "class_path": PERFECT_CSI, "detector": "ep"},
    "unfolded",
    "joint",
)
_DEFAULT_RADARS = ({"class_path": "radar", "phase_noise": "unknown"}, "matched_filter", BOUND)


class Point(NamedTuple):
    phase_noise_variance: float
    snr_db: float
    speed: float | None = None


@dataclass
class Experiment:
    """Everything that decides a sweep's results, apart from the link.

    Args:
        name: Names the results folder and the plot.
        metric: nmse, phase (its MSE) or track (one trajectory) on sounding frames; ber on data frames;
            bler on blocks of the 5G LDPC code; targets on a scene's bursts.
        estimators: Short names such as classical, unfolded, fast and bound, or entries with a class_path.
        snr_db: The SNRs on snr_axis [dB].
        phase_noise_variance: The Wiener innovation variances [rad²].
        frames: Frames a point, blocks for bler or bursts for targets; for ber and bler, the most.
        min_errors: For ber and bler, a point ends once every curve has this many bit or block errors.
        chunk_frames: Frames that share a seed, and are saved and shared out together.
        seed: Seeds the frames.
        precision: 32 or 64 bits.
        checkpoint: Weights for the unfolded estimator in place of the shipped ones.
        snr_axis: symbol (a data symbol's power), total (all received power) or ebn0 (energy a bit).
        pilot_share: If given, design_frame makes the frame, with this share of its energy in the pilots.
        code_rate: For bler, the information bits over the bits of the frame. All curves send that many.
        block_frames: For bler, the frames of a block. All curves have their samples and their energy.
        speeds: For bler, the speeds [m/s] of a SionnaChannel or DelayProfileChannel, in place of its own.
        waveforms: Runs every entry of estimators with each of these waveforms, in panels side by side.
        guard: With pilot_share, the empty bins on each side of a pilot, or full to keep all its echoes clear.
        accuracy: For ber and bler, a point also goes on until every 95% interval is within this share.
        scene: For targets, the arguments of a Scene, and as scored the places of the targets that count.
    """

    name: str = "default"
    metric: str = "nmse"
    # Typed loosely on purpose: as Any, jsonargparse would take an entry for a class of its own to build.
    estimators: list[dict | str] | dict | str | None = None  # type: ignore[type-arg]
    snr_db: float | list[float] = field(default_factory=lambda: [0.0, 10.0, 20.0, 30.0])
    phase_noise_variance: float | list[float] = 1e-3
    frames: int = 200
    min_errors: int = 200
    chunk_frames: int = 100
    seed: int = 0
    precision: int = 32
    checkpoint: str | None = None
    snr_axis: str = "symbol"
    pilot_share: float | None = None
    code_rate: float = 0.5
    block_frames: int = 1
    speeds: float | list[float] | None = None
    waveforms: str | list[str] | None = None
    guard: int | str | None = None
    accuracy: float | None = None
    scene: dict | None = None  # type: ignore[type-arg]

    def __post_init__(self) -> None:
        check_choice("metric", self.metric, METRICS)
        check_choice("snr_axis", self.snr_axis, SNR_AXES)
        if self.snr_axis == "ebn0" and not self.carries_data:
            raise ValueError(
                f"snr_axis: ebn0 needs metric: ber or bler, since {self.metric} sends no bits; use total"
            )
        if self.scene is not None and self.metric != "targets":
            raise ValueError(f"scene needs metric: targets, not {self.metric}")
        if self.metric == "targets" and self.snr_axis != "symbol":
            raise ValueError("metric: targets has an SNR of its own; remove snr_axis")
        check_choice("precision", self.precision, (32, 64))
        for name in ("frames", "min_errors", "chunk_frames", "block_frames"):
            check_integer(name, getattr(self, name), 1)
        check_integer("seed", self.seed, 0)
        self.snr_db = _values("snr_db", self.snr_db, -100, 200)
        self.phase_noise_variance = _values("phase_noise_variance", self.phase_noise_variance, 0, 10)
        check_positive("code_rate", self.code_rate, 1)
        if self.speeds is not None:
            self.speeds = _values("speeds", self.speeds, 0, math.inf)
        if self.metric != "bler" and (self.speeds or self.block_frames > 1):
            raise ValueError(f"speeds and block_frames need metric: bler, not {self.metric}")
        if self.waveforms is not None:
            self.waveforms = [*dict.fromkeys(_listed(self.waveforms))]
            if not self.waveforms:
                raise ValueError("waveforms is empty; give at least one, or remove the key")
        if self.guard is not None and self.pilot_share is None:
            raise ValueError("guard needs pilot_share, which has the frame designed")
        if self.accuracy is not None:
            check_positive("accuracy", self.accuracy, 1)
            if not self.carries_data:
                raise ValueError(f"accuracy needs metric: ber or bler, not {self.metric}")
        if (chunks := self.num_chunks * len(self.points)) > _MOST_CHUNKS:
            raise ValueError(
                f"frames={self.frames:,} at each point are {chunks:,} chunks, over the limit of "
                f"{_MOST_CHUNKS:,}; lower frames, or raise chunk_frames"
            )
        usual: Sequence[Any] = _DEFAULT_BER_METHODS if self.carries_data else _DEFAULT_METHODS
        usual = _DEFAULT_RADARS if self.metric == "targets" else usual
        self.estimators = _listed(usual if self.estimators is None else self.estimators)

    @property
    def points(self) -> list[Point]:
        axes = map(_listed, (self.speeds, self.phase_noise_variance, self.snr_db))
        return [Point(variance, snr_db, speed) for speed, variance, snr_db in product(*axes)]

    @property
    def carries_data(self) -> bool:
        return self.metric in ("ber", "bler")

    @property
    def dtype(self) -> torch.dtype:
        return torch.complex64 if self.precision == 32 else torch.complex128

    @property
    def num_chunks(self) -> int:
        return -(-self.frames // self.chunk_frames)

    def chunk_size(self, chunk: int) -> int:
        return min(self.chunk_frames, self.frames - chunk * self.chunk_frames)

    def generator(self, point: Point, chunk: int) -> torch.Generator:
        """It depends on the seed, the point and the chunk's index alone."""
        values = [value for value in point if value is not None]
        keys = struct.unpack(f"<{2 * len(values)}I", struct.pack(f"<{len(values)}d", *values))
        return seeded_generator(Purpose.EVALUATION, self.seed, chunk, *keys)

    def link_of(self, method: Method, usual: Link) -> Link:
        return method.link(usual, self.pilot_share, self.guard)

    def methods(self, link: Link) -> list[Method]:
        """The curves. The bound is left out on links whose channel it does not describe."""
        methods = [Method.parse(entry).with_checkpoint(self.checkpoint) for entry in _listed(self.estimators)]
        if self.waveforms is not None:
            methods = [method.under_waveform(name) for name in _listed(self.waveforms) for method in methods]
        misplaced = _MISPLACED.get(self.metric, (PERFECT_CSI, *RECEIVERS, ORACLE_TURBO, SIONNA_OFDM, *RADARS))
        if link.has_streams and not self.carries_data:
            raise ValueError(f"streams need metric: ber or bler, not {self.metric}")
        for index, method in enumerate(methods):
            if link.has_streams and method.class_path not in WITH_STREAMS:
                raise ValueError(
                    f"{method.name} takes no streams; list {', '.join(WITH_STREAMS)} in estimators"
                )
            if method.name in [earlier.name for earlier in methods[:index]]:
                raise ValueError(f"two entries of estimators are called {method.name!r}; give each a name")
            if method.class_path in misplaced:
                raise ValueError(f"{method.class_path} in estimators does not go with metric: {self.metric}")
            if method.frame and self.metric != "bler":
                raise ValueError(
                    f"a frame of its own for {method.name} needs metric: bler, which evens the terms"
                )
        if self.checkpoint is not None and all(method.class_path != "unfolded" for method in methods):
            raise ValueError("checkpoint is given, but estimators does not list unfolded")
        wiener = link.oscillator is None and link.phase_noise_at == "receiver"
        bounded = wiener and (isinstance(link.channel, JakesChannel) or self.metric == "targets")
        methods = [method for method in methods if bounded or method.class_path != BOUND]
        if not methods:
            raise ValueError("estimators holds nothing that can run on this link")
        return methods


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, Sequence) and not isinstance(value, str) else [value]


def _values(name: str, value: Any, lowest: float, highest: float) -> list[float]:
    values = sorted({check_number(name, item, lowest, highest) + 0.0 for item in _listed(value)})
    if not values:
        raise ValueError(f"{name} is empty; give at least one value")
    return values
