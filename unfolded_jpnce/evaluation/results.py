"""A finished sweep, and its forms as JSON, CSV and a printed table."""

import csv
import io
import json
import math
import re
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any

from unfolded_jpnce._core.atomic import write_text
from unfolded_jpnce.evaluation.scoring import LOST_BER
from unfolded_jpnce.link.frame import Frame

FORMAT_VERSION, READ_VERSIONS = 3, (1, 2, 3)
_AXIS_LABELS = {"symbol": "SNR", "total": "Total SNR", "ebn0": "Eb/N0"}
METRIC_LABELS = {
    "nmse": "NMSE [dB]",
    "phase": "Phase MSE, offset and slope removed [dB rad²]",
    "phase_raw": "Phase MSE, raw [dB rad²]",
    "ber": "Bit error rate",
    "bler": "Block error rate",
    "throughput": "Throughput [bits a sample]",
    "detection": "Share of targets found",
    "false_targets": "False targets a burst",
    "delay_rmse": "Delay RMSE [samples]",
    "doppler_rmse": "Doppler RMSE [spacings]",
}
_SHOWN = {
    "nmse": ("nmse",),
    "ber": ("ber", "nmse"),
    "phase": ("phase", "phase_raw"),
    "bler": ("bler", "throughput"),
    "targets": ("detection", "false_targets", "delay_rmse", "doppler_rmse"),
}
# These are drawn on a logarithmic axis, and shares on a linear one. All else is in dB.
ERROR_RATES, RMSES = ("ber", "bler", "false_targets"), ("delay_rmse", "doppler_rmse")
SHARES = ("throughput", "detection")


@dataclass(frozen=True)
class Curve:
    name: str
    family: str


@dataclass(frozen=True)
class Row:
    """One figure with its 95% interval, on a linear scale.

    A bit error rate also has the method's own prediction, and how many of its lost and of its
    error-free frames the method called unreliable. In a coded sweep ``frames`` counts blocks, and
    ``layout`` says how the method filled one.
    """

    estimator: str
    metric: str
    phase_noise_variance: float
    snr_db: float
    value: float
    low: float | None
    high: float | None
    frames: int
    failed_frames: int
    bit_errors: int | None
    expected_ber: float | None = None
    lost_frames: int | None = None
    lost_unreliable: int | None = None
    clean_frames: int | None = None
    clean_unreliable: int | None = None
    speed: float | None = None
    layout: str | None = None


# Version 1's columns stay in front, for programs that count them.
_FIRST_COLUMNS = [*(field.name for field in fields(Row)[:10]), "value_db"]


@dataclass(frozen=True)
class Results:
    """``received_gain_db`` is the least and the most by which a curve's total SNR exceeds a data symbol's."""

    config: dict[str, Any]
    versions: dict[str, str]
    curves: list[Curve]
    rows: list[Row]
    examples: list[dict[str, Any]]
    pilot_share: float
    received_gain_db: list[float] | None = None

    @classmethod
    def load(cls, path: Path) -> "Results":
        """From a ``results.json``, or from the folder that holds it."""
        path = path / "results.json" if path.is_dir() else path
        if not path.is_file():
            raise FileNotFoundError(f"no results at {path}")
        try:
            stored = json.loads(path.read_bytes())
            if (version := stored.pop("format_version")) in READ_VERSIONS:
                if version == 1:
                    stored["pilot_share"] = Frame(**stored["config"]["frame"]).pilot_share
                curves, rows = ([Curve(**c) for c in stored["curves"]], [Row(**r) for r in stored["rows"]])
                return cls(**{**stored, "curves": curves, "rows": rows})
        except (ValueError, KeyError, TypeError, AttributeError):
            raise ValueError(f"{path} is damaged, or is not the results of a sweep") from None
        raise ValueError(
            f"{path} has format version {version}, and this release reads up to {FORMAT_VERSION}"
        )

    def save(self, folder: Path) -> None:
        write_text(folder / "results.json", json.dumps({"format_version": FORMAT_VERSION, **asdict(self)}))
        text = io.StringIO()
        shared = {"snr_axis": self.snr_axis, "pilot_share": self.pilot_share}
        columns = dict.fromkeys([*_FIRST_COLUMNS, *(field.name for field in fields(Row)), *shared])
        if self.config["metric"] != "bler":
            del columns["speed"], columns["layout"]
        writer = csv.DictWriter(text, list(columns), extrasaction="ignore", lineterminator="\n")
        writer.writeheader()
        for row in self.rows:
            value_db = round(decibels(row.value) * (1 + (row.metric in RMSES)), 3) if row.value > 0 else None
            writer.writerow(
                {**asdict(row), **shared, "estimator": _inert(row.estimator), "value_db": value_db}
            )
        write_text(folder / "results.csv", text.getvalue())

    @property
    def panels(self) -> list[tuple[float, float | None]]:
        """Each σ² with its speed, in the order of the sweep."""
        return list(dict.fromkeys((row.phase_noise_variance, row.speed) for row in self.rows))

    @property
    def snr_axis(self) -> str:
        return str(self.config.get("snr_axis", "symbol"))

    @property
    def axis_label(self) -> str:
        return _AXIS_LABELS[self.snr_axis]

    @property
    def axis_meaning(self) -> str:
        """What the SNR is of, in two short lines."""
        if self.config["metric"] == "targets":
            return "an echo at 0 dB over noise,\nin each sample"
        if self.snr_axis == "total":
            return "the frame's power over noise,\npilots and prefix included"
        if self.snr_axis == "ebn0":
            return "for each information bit,\npilots and prefix included"
        if self.received_gain_db is None:
            return "a data symbol's power over noise"
        gains = " to ".join(dict.fromkeys(f"{round(gain, 1) + 0.0:+.1f}" for gain in self.received_gain_db))
        return f"a data symbol's power over noise\n(the frame's: {gains} dB)"

    def conditions(self, variance: float, speed: float | None = None, *, narrow: bool = False) -> str:
        """An error rate says little without the energy that went into the pilots."""
        gap = "\n" if narrow else " "
        pilots = f",{gap}pilot share {self.pilot_share:.1%}" if self.config["metric"] == "ber" else ""
        return ("" if speed is None else f"{speed:g} m/s, ") + f"σ² = {variance:g} rad²{pilots}"

    @property
    def shown_metrics(self) -> tuple[str, ...]:
        return _SHOWN.get(self.config["metric"], _SHOWN["phase"])

    def series(self, name: str, metric: str, variance: float, speed: float | None = None) -> list[Row]:
        wanted = name, metric, variance, speed
        return [r for r in self.rows if (r.estimator, r.metric, r.phase_noise_variance, r.speed) == wanted]

    def table(self) -> str:
        """One block for each metric and σ², with a curve to a line."""
        blocks = []
        for metric in self.shown_metrics:
            for panel in self.panels:
                series = [rows for curve in self.curves if (rows := self.series(curve.name, metric, *panel))]
                if not series:
                    continue
                lines = [[self.axis_label, *(f"{row.snr_db:g} dB" for row in series[0]), "failed"]]
                for rows in series:
                    lines.append(
                        [rows[0].estimator, *map(_cell, rows), str(sum(r.failed_frames for r in rows))]
                    )
                unit = {"bler": "blocks", "targets": "bursts"}.get(self.config["metric"], "frames")
                lines.append([unit, *(str(row.frames) for row in series[0]), ""])
                blocks.append(
                    _block(f"{METRIC_LABELS[metric]} at {self.conditions(*panel)}, with 95% intervals", lines)
                )
        return "\n".join([*blocks, *self._honesty()])

    def _honesty(self) -> list[str]:
        lines = [
            ["unreliable, of frames", f"over {LOST_BER:.0%} wrong", "error-free", "expected / actual BER"]
        ]
        for curve in self.curves:
            rows = [row for row in self.rows if row.estimator == curve.name and row.expected_ber is not None]
            if rows:
                lines.append([curve.name, _share(rows, "lost"), _share(rows, "clean"), _ratios(rows)])
        return [_block("What each method said of its own bits", lines)] if lines[1:] else []


def decibels(value: float) -> float:
    return 10 * math.log10(value) if value > 0 else -math.inf


def plotted(metric: str, value: float) -> float:
    """Errors of an estimate are shown in dB, and rates as they are."""
    return value if metric in (*ERROR_RATES, *RMSES, *SHARES) else decibels(value)


def file_name(name: str) -> str:
    """A user's label as one harmless path component."""
    return re.sub(r"[^\w=,+ -]", "_", name).strip()[:80] or "_"


def _block(title: str, lines: list[list[str]]) -> str:
    widths, text = [max(map(len, column)) for column in zip(*lines, strict=True)], title + "\n"
    for name, *cells in lines:
        padded = (cell.rjust(width) for cell, width in zip(cells, widths[1:], strict=True))
        text += "  ".join((name.ljust(widths[0]), *padded)).rstrip() + "\n"
    return text


def _share(rows: list[Row], kind: str) -> str:
    flagged, total = (
        sum(getattr(row, f"{kind}_{part}") for row in rows) for part in ("unreliable", "frames")
    )
    return f"{flagged} of {total}"


def _ratios(rows: list[Row]) -> str:
    return " ".join(f"{(row.expected_ber or 0) / row.value:.2f}" if row.value else "-" for row in rows)


def _cell(row: Row) -> str:
    if math.isnan(row.value):
        return "-"
    if row.metric in SHARES:
        return f"{row.value:.3f} ({row.low:.3f}, {row.high:.3f})"
    if row.metric in (*ERROR_RATES, *RMSES):
        return f"{row.value:.1e}" + ("" if row.high is None else f" ({row.low:.1e}, {row.high:.1e})")
    if not row.high:
        return f"{decibels(row.value):.2f}"
    return f"{decibels(row.value):.2f} ±{decibels(row.high / row.value):.2f}"


def _inert(text: str) -> str:
    """Spreadsheets run a cell that starts like a formula; an apostrophe keeps it text."""
    return f"'{text}" if text.lstrip()[:1] in ("=", "+", "-", "@") else text
