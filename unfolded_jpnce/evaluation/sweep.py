"""Running a sweep in chunks that are saved as they finish and shared among workers."""

import json
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import reduce
from itertools import islice
from pathlib import Path
from typing import Any

from unfolded_jpnce._core.atomic import write_text
from unfolded_jpnce.evaluation.coded_trial import CodedTrials
from unfolded_jpnce.evaluation.experiment import Point
from unfolded_jpnce.evaluation.provenance import AnyTrials, versions
from unfolded_jpnce.evaluation.results import FORMAT_VERSION, READ_VERSIONS, RMSES, Curve, Results, Row
from unfolded_jpnce.evaluation.scoring import Record
from unfolded_jpnce.evaluation.tally import Tally
from unfolded_jpnce.evaluation.workers import Workers

Job = tuple[int, int]


class Sweep:
    """Only the first worker touches ``folder``, so the hosts need no shared disk."""

    def __init__(self, trials: AnyTrials, config: dict[str, Any], folder: Path, workers: Workers) -> None:
        self.trials, self.config, self.folder, self.workers = trials, config, folder, workers
        self.experiment = trials.experiment
        self.points = self.experiment.points
        self.records = workers.gather(self._saved_records() if workers.rank == 0 else {})[0]

    def pending(self) -> Iterator[Job]:
        """The chunks that may still be needed, earliest chunks of all points first."""
        open_points = [index for index in range(len(self.points)) if not self._counted(index)[1]]
        for chunk in range(self.experiment.num_chunks):
            yield from ((index, chunk) for index in open_points if (index, chunk) not in self.records)

    def run(self, report: Callable[[int], None] = lambda remaining: None) -> Results:
        """Work until every point is complete; ``report`` hears how many chunks are left at most."""
        while wave := list(islice(self.pending(), self.workers.count)):
            record = None
            if self.workers.rank < len(wave):
                point, chunk = wave[self.workers.rank]
                record = self.trials.run(self.points[point], chunk)
            for job, gathered in zip(wave, self.workers.gather(record), strict=False):
                assert gathered is not None
                self.records[job] = gathered
                if self.workers.rank == 0:
                    write_text(self._path(job), json.dumps({"format_version": FORMAT_VERSION, **gathered}))
            report(sum(1 for _ in self.pending()))
        return self._results()

    def _counted(self, point: int) -> tuple[list[Record], bool]:
        """The chunks that count, and whether they are all there.

        They count in order, up to the one that gives enough errors. Any that other workers
        finished beyond it do not, so the result is the same for any number of workers.
        """
        counted: list[Record] = []
        totals: dict[str, Tally] = {}
        for chunk in range(self.experiment.num_chunks):
            if (point, chunk) not in self.records:
                return counted, False
            counted.append(self.records[point, chunk])
            for name, score in counted[-1]["scores"].items():
                if self.experiment.carries_data and self.experiment.metric in score["tallies"]:
                    tally = Tally(*score["tallies"][self.experiment.metric])
                    totals[name] = totals.get(name, Tally()).merged(tally)
            if totals and all(map(self._suffices, totals.values())):
                break
        return counted, True

    def _suffices(self, errors: Tally) -> bool:
        if errors.top < self.experiment.min_errors:
            return False
        if (accuracy := self.experiment.accuracy) is None:
            return True
        interval = errors.interval(counts=True)
        return interval is not None and interval[1] <= (1 + accuracy) * errors.ratio

    def _path(self, job: Job) -> Path:
        return self.folder / "chunks" / f"{job[0]:03d}-{job[1]:06d}.json"

    def _saved_records(self) -> dict[Job, Record]:
        records = {}
        for path in (self.folder / "chunks").glob("[0-9]*-[0-9]*.json"):
            try:
                point, chunk = map(int, path.stem.split("-"))
                record = json.loads(path.read_bytes())
                if record["format_version"] in READ_VERSIONS and record["scores"]:
                    records[point, chunk] = record
            except (ValueError, KeyError, TypeError):
                continue  # A damaged chunk is simply run again.
        return records

    def _results(self) -> Results:
        rows: list[Row] = []
        examples, link = [], self.trials.link
        curves = [Curve(name, own.class_path) for own in self.trials.methods for name in own.curves(link)]
        for index, point in enumerate(self.points):
            counted, _ = self._counted(index)
            if "example" in counted[0]:
                place = {"phase_noise_variance": point.phase_noise_variance, "snr_db": point.snr_db}
                examples.append({**place, **counted[0]["example"]})
            for curve in curves:
                rows += self._rows(curve.name, point, [record["scores"][curve.name] for record in counted])
        gains = self.trials.received_gains_db
        frames = link.frames[0].pilot_share, [min(gains), max(gains)]
        return Results(self.config, versions(), curves, rows, examples, *frames)

    def _rows(self, name: str, point: Point, scores: list[Record]) -> Iterator[Row]:
        failed = sum(score["failed"] for score in scores)
        for metric in scores[0]["tallies"]:
            tally = reduce(Tally.merged, (Tally(*score["tallies"][metric]) for score in scores))
            if metric == "bler":
                yield from self._coded_rows(name, point, tally, failed, scores[0]["layout"])
                continue
            value, low, high = _figures(metric, tally)
            row = Row(name, metric, *point[:2], value, low, high, tally.frames, failed, None)
            if metric == "ber":
                row = replace(row, bit_errors=round(tally.top), **_honesty(scores, tally.frames))
            yield row

    def _coded_rows(self, name: str, point: Point, lost: Tally, failed: int, layout: str) -> list[Row]:
        """The throughput, and the block error rate from which it follows."""
        assert isinstance(self.trials, CodedTrials)
        streams = round(lost.bottom / lost.frames)
        # Streams that share a frame fail together, so they are no independent trials.
        interval = lost.exact_interval() if streams == 1 else lost.interval(counts=True) or (0.0, 1.0)
        rates, most = (
            (lost.ratio, *interval),
            streams * self.trials.information_bits / self.trials.block_samples,
        )
        row = Row(
            name, "bler", *point[:2], *rates, lost.frames, failed, None, speed=point.speed, layout=layout
        )
        value, high, low = (most * (1 - rate) for rate in rates)
        return [replace(row, metric="throughput", value=value, low=low, high=high), row]


def _figures(metric: str, tally: Tally) -> tuple[float, float | None, float | None]:
    """The value and its interval."""
    if metric == "detection":
        return tally.ratio, *tally.share_interval()
    if metric in RMSES and not tally.bottom:
        return math.nan, None, None
    interval = tally.interval(counts=metric == "ber" or metric == "false_targets" and not tally.top)
    exponent = 0.5 if metric in RMSES else 1
    low, high = (end**exponent for end in interval) if interval else (None, None)
    return tally.ratio**exponent, low, high


def _honesty(scores: list[Record], frames: int) -> dict[str, Any]:
    if not all("honesty" in score for score in scores):
        return {}  # Chunks of version 1 did not count it.
    sums = {name: sum(score["honesty"][name] for score in scores) for name in scores[0]["honesty"]}
    return {**sums, "expected_ber": sums["expected_ber"] / frames}
