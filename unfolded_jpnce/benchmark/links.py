"""The speed of a receiver or an estimator on a link, beside that of another checkout on the same frames."""

import inspect
import json
import os
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np
import torch

from unfolded_jpnce._core.batching import select
from unfolded_jpnce._core.seeding import Purpose, seeded_generator
from unfolded_jpnce.benchmark import timed_job
from unfolded_jpnce.coding.ldpc import LDPCCode
from unfolded_jpnce.evaluation.experiment import Point
from unfolded_jpnce.link.channel import PathChannel, nmse_db
from unfolded_jpnce.link.frame import Frame
from unfolded_jpnce.link.simulation import Link, Transmission

THIS_CHECKOUT = Path(__file__).resolve().parents[2]
RECEIVER, CODED_RECEIVER = RECEIVERS = "JointReceiver", "UnfoldedReceiver"
_PATH_FIELDS = ("gains", "delays", "dopplers", "phase")
# Enough that one frame's luck does not set the latency.
_LONE_FRAMES = 8
# Short calls are repeated for this long [s]. On a shared machine that is one spell, fast or slow, where a
# long call averages many. So they go on after it, for this share of its time.
_LEAST_SECONDS, _LEAST_SHARE = 0.3, 0.15


@dataclass(frozen=True)
class Contender:
    """What a checkout exports as ``factory``, built with these ``arguments`` beside the link's own.

    A ``code`` among them is given by its own arguments.

    Attributes:
        threads: In place of the settings' own.
        processes: This many run at once, each on all frames.
        is_lone: It takes the first few frames one by one, and not all in one call.
    """

    checkout: Path
    factory: str = RECEIVER
    arguments: Mapping[str, Any] = field(default_factory=dict)
    threads: int | None = None
    processes: int = 1
    is_lone: bool = False

    @property
    def decodes(self) -> bool:
        return self.factory in RECEIVERS


@dataclass(frozen=True)
class Measurement:
    """Seconds a frame in each turn, the error, and the peak memory.

    The error is an estimator's NMSE [dB], a receiver's BER, or with a code its share of wrong blocks.
    """

    turns: Sequence[float]
    error: float
    peak_bytes: int

    @property
    def seconds(self) -> float:
        return statistics.median(self.turns)

    def speed_over(self, other: "Measurement") -> float:
        """Turn by turn, so that a slow spell of the machine cancels."""
        return statistics.median(theirs / own for own, theirs in zip(self.turns, other.turns, strict=True))


def check_checkout(path: Path) -> Path:
    if not (path / "unfolded_jpnce" / "__init__.py").is_file():
        raise FileNotFoundError(f"{path} is no checkout of this project: it has no folder unfolded_jpnce")
    return path.resolve()


def benchmark_frames(link: Link, point: Point, count: int, contender: Contender) -> Transmission:
    generator, bits = seeded_generator(Purpose.BENCHMARK), None
    if "code" in contender.arguments:
        code = LDPCCode(**contender.arguments["code"])
        bits = code.encode(torch.randint(2, (count, *link.stream_axis, code.k), generator=generator))
    levels = point.snr_db, point.phase_noise_variance
    return link.simulate(count, *levels, generator=generator, data=contender.decodes, bits=bits)


def job_arguments(contender: Contender, link: Link) -> dict[str, Any]:
    """A receiver's ``frame`` is given by its fields."""
    arguments = {**link.estimator_settings(), **contender.arguments}
    if contender.decodes:
        del arguments["num_subcarriers"], arguments["c1"]
        frames = [_stated_fields(frame) for frame in link.frames]
        arguments["frame"] = frames if link.has_streams else frames[0]
    return arguments


def _stated_fields(frame: Frame) -> dict[str, Any]:
    """An older checkout lacks the newer fields, which it can do without while they have their defaults."""
    return {
        item.name: value for item in fields(frame) if (value := getattr(frame, item.name)) != item.default
    }


def local_call(contender: Contender, link: Link, sent: Transmission) -> Callable[[], object]:
    """The contender's job in this process, with this checkout's code."""
    subject = timed_job.build(contender.factory, job_arguments(contender, link))
    inputs = [sent.received] if contender.decodes else [sent.received, sent.reference]
    return lambda: subject(*inputs)


def measure(
    link: Link, sent: Transmission, contenders: Sequence[Contender], repeats: int, settings: dict[str, object]
) -> list[Measurement]:
    """The contenders take turns, each in processes of its own that stay warm between them.

    ``settings`` are the device, the number of threads, the precision, and whether to ``watch_memory``.
    """
    with ExitStack() as stack:
        teams = [
            [_Worker(each, link, sent, settings, stack) for _ in range(each.processes)] for each in contenders
        ]
        turns = [_take_turns(teams) for _ in range(repeats)]
        return [
            team[0].measurement(times) for team, times in zip(teams, zip(*turns, strict=True), strict=True)
        ]


def _take_turns(teams: list[list["_Worker"]]) -> list[float]:
    """Each team's seconds a frame."""
    turns = [_work(team, _LEAST_SECONDS) for team in teams]
    least = _LEAST_SHARE * max(seconds for seconds, _ in turns)
    for index, (seconds, frames) in enumerate(turns):
        if seconds < least:
            more_seconds, more_frames = _work(teams[index], least - seconds)
            turns[index] = seconds + more_seconds, frames + more_frames
    return [seconds / frames for seconds, frames in turns]


def _work(team: list["_Worker"], least_seconds: float) -> tuple[float, float]:
    """The seconds that the team took, and the frames that its joint rate gives in them."""
    for worker in team:
        worker.ask(str(least_seconds))
    answers = [json.loads(worker.answer()) for worker in team]
    longest = max(seconds for seconds, _ in answers)
    return longest, longest * sum(frames / seconds for seconds, frames in answers)


class _Worker:
    def __init__(
        self,
        contender: Contender,
        link: Link,
        sent: Transmission,
        settings: dict[str, object],
        stack: ExitStack,
    ) -> None:
        self.contender, self.link, self.decodes = contender, link, contender.decodes
        self.rows, self.sent = slice(_LONE_FRAMES if contender.is_lone else None), sent
        inputs: dict[str, Any] = {"received": sent.received[self.rows].numpy()}
        if not self.decodes:
            inputs["reference"] = sent.reference.numpy()
        job = {
            "factory": contender.factory,
            "arguments": job_arguments(contender, link),
            "inputs": list(inputs),
            "outputs": ("bits",) if self.decodes else _PATH_FIELDS,
            "batch": 1 if contender.is_lone else len(sent.received),
            **settings,
            "threads": contender.threads or settings["threads"],
        }
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        source, self.destination, self.log = folder / "frames.npz", folder / "found.npz", folder / "log"
        np.savez(source, job=json.dumps(job, default=str), **inputs)
        # With -P the script's own folder stays off the path, where its neighbours would hide other modules.
        command = [sys.executable, "-P", inspect.getfile(timed_job), str(source), str(self.destination)]
        environment = {**os.environ, "PYTHONPATH": str(contender.checkout)}
        log = stack.enter_context(self.log.open("w"))
        self.process = subprocess.Popen(
            command, env=environment, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=log, text=True
        )
        stack.enter_context(self.process)
        stack.callback(self.process.kill)
        self.answer()

    def ask(self, request: str) -> None:
        print(request, file=self.process.stdin, flush=True)

    def answer(self) -> str:
        assert self.process.stdout is not None
        if not (line := self.process.stdout.readline()):
            cause = self.log.read_text(errors="replace").strip().rpartition("\n")[2]
            raise ValueError(f"{self.contender.factory} of {self.contender.checkout} failed: {cause}")
        return line

    def measurement(self, turns: Sequence[float]) -> Measurement:
        self.ask("save")
        self.answer()
        frame, sent = self.link.frames[0], select(self.sent, self.rows)
        with np.load(self.destination) as found:
            if self.decodes:
                wrong = found["bits"] != sent.bits.numpy()
                error = float(np.mean(wrong.any(-1) if "code" in self.contender.arguments else wrong))
            else:
                paths = {name: torch.from_numpy(found[name]) for name in _PATH_FIELDS}
                pulse = self.link.channel.resolved_pulse(frame.num_subcarriers)
                channel = PathChannel(**paths, pulse=pulse, c1=frame.chirp_rates[0])
                error = nmse_db(channel.to(sent.received), sent.channel)
            return Measurement(turns, error, int(found["peak_bytes"]))
