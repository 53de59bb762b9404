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

FORMAT_VERSION = 1
METRIC_LABELS = {
    "nmse": "NMSE [dB]",
    "phase": "Phase MSE, offset and slope removed [dB rad²]",
    "phase_raw": "Phase MSE, raw [dB rad²]",
    "ber": "Bit error rate",
}
_SHOWN = {"nmse": ("nmse",), "ber": ("ber", "nmse"), "phase": ("phase", "phase_raw")}


@dataclass(frozen=True)
class Curve:
    name: str
    family: str


@dataclass(frozen=True)
class Row:
    """One figure with its 95% interval, on a linear scale."""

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


@dataclass(frozen=True)
class Results:
    config: dict[str, Any]
    versions: dict[str, str]
    curves: list[Curve]
    rows: list[Row]
    examples: list[dict[str, Any]]

    @classmethod
    def load(cls, path: Path) -> "Results":
        """From a ``results.json``, or from the folder that holds it."""
        path = path / "results.json" if path.is_dir() else path
        if not path.is_file():
            raise FileNotFoundError(f"no results at {path}")
        try:
            stored = json.loads(path.read_bytes())
            if (version := stored.pop("format_version")) == FORMAT_VERSION:
                curves, rows = ([Curve(**c) for c in stored["curves"]], [Row(**r) for r in stored["rows"]])
                return cls(**{**stored, "curves": curves, "rows": rows})
        except (ValueError, KeyError, TypeError, AttributeError):
            raise ValueError(f"{path} is damaged, or is not the results of a sweep") from None
        raise ValueError(f"{path} has format version {version}, and this release reads {FORMAT_VERSION}")

    def save(self, folder: Path) -> None:
        write_text(folder / "results.json", json.dumps({"format_version": FORMAT_VERSION, **asdict(self)}))
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow([*(field.name for field in fields(Row)), "value_db"])
        for row in self.rows:
            cells = {**asdict(row), "estimator": _inert(row.estimator)}
            writer.writerow([*cells.values(), round(decibels(row.value), 3) if row.value > 0 else None])
        write_text(folder / "results.csv", text.getvalue())

    @property
    def variances(self) -> list[float]:
        return sorted({row.phase_noise_variance for row in self.rows})

    @property
    def shown_metrics(self) -> tuple[str, ...]:
        return _SHOWN.get(self.config["metric"], _SHOWN["phase"])

    def series(self, name: str, metric: str, variance: float) -> list[Row]:
        return [
            r
            for r in self.rows
            if (r.estimator, r.metric, r.phase_noise_variance) == (name, metric, variance)
        ]

    def table(self) -> str:
        """One block for each metric and σ², with a curve to a line."""
        blocks = []
        for metric in self.shown_metrics:
            for variance in self.variances:
                series = [
                    rows for curve in self.curves if (rows := self.series(curve.name, metric, variance))
                ]
                if not series:
                    continue
                lines = [["SNR", *(f"{row.snr_db:g} dB" for row in series[0]), "failed"]]
                for rows in series:
                    lines.append(
                        [rows[0].estimator, *map(_cell, rows), str(sum(r.failed_frames for r in rows))]
                    )
                lines.append(["frames", *(str(row.frames) for row in series[0]), ""])
                widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
                blocks.append(f"{METRIC_LABELS[metric]} at σ² = {variance:g}, with 95% intervals")
                for name, *cells in lines:
                    padded = (cell.rjust(width) for cell, width in zip(cells, widths[1:], strict=True))
                    blocks.append("  ".join((name.ljust(widths[0]), *padded)).rstrip())
                blocks.append("")
        return "\n".join(blocks)


def decibels(value: float) -> float:
    return 10 * math.log10(value) if value > 0 else -math.inf


def file_name(name: str) -> str:
    """A user's label as one harmless path component."""
    return re.sub(r"[^\w=,+ -]", "_", name).strip()[:80] or "_"


def _cell(row: Row) -> str:
    if row.metric == "ber":
        return f"{row.value:.1e}" + ("" if row.high is None else f" ({row.low:.1e}, {row.high:.1e})")
    if not row.high:
        return f"{decibels(row.value):.2f}"
    return f"{decibels(row.value):.2f} ±{decibels(row.high / row.value):.2f}"


def _inert(text: str) -> str:
    """Spreadsheets run a cell that starts like a formula; an apostrophe keeps it text."""
    return f"'{text}" if text.lstrip()[:1] in ("=", "+", "-", "@") else text
