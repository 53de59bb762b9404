"""The speed of a receiver or an estimator on a link, beside that of another checkout on the same frames."""

import inspect
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np
import torch

from unfolded_jpnce._core.seeding import Purpose, seeded_generator
from unfolded_jpnce.evaluation import timed_job
from unfolded_jpnce.evaluation.experiment import Point
from unfolded_jpnce.link.channel import PathChannel, nmse_db
from unfolded_jpnce.link.simulation import Link, Transmission

THIS_CHECKOUT = Path(__file__).resolve().parents[2]
RECEIVER = "JointReceiver"
_PATH_FIELDS = ("gains", "delays", "dopplers", "phase")


@dataclass(frozen=True)
class Contender:
    """What a checkout exports as ``factory``, built with these ``arguments`` beside the link's own."""

    checkout: Path
    factory: str = RECEIVER
    arguments: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Measurement:
    """Seconds a frame, a receiver's BER or an estimator's NMSE [dB], and the process's peak memory."""

    seconds: float
    error: float
    peak_bytes: int


def check_checkout(path: Path) -> Path:
    if not (path / "unfolded_jpnce" / "__init__.py").is_file():
        raise FileNotFoundError(f"{path} is no checkout of this project: it has no folder unfolded_jpnce")
    return path.resolve()


def measure(
    link: Link,
    point: Point,
    frames: int,
    contenders: Sequence[Contender],
    repeats: int,
    settings: dict[str, object],
) -> list[Measurement]:
    """The median run of each contender. They take turns, and each run is a process of its own.

    ``settings`` are the device, the number of threads and the precision.
    """
    data, generator = contenders[0].factory == RECEIVER, seeded_generator(Purpose.BENCHMARK)
    sent = link.simulate(frames, point.snr_db, point.phase_noise_variance, generator=generator, data=data)
    with tempfile.TemporaryDirectory() as folder:
        turns = [
            [_run(each, link, sent, settings, Path(folder)) for each in contenders] for _ in range(repeats)
        ]
    return [sorted(runs, key=lambda run: run.seconds)[repeats // 2] for runs in zip(*turns, strict=True)]


def _run(
    contender: Contender, link: Link, sent: Transmission, settings: dict[str, object], folder: Path
) -> Measurement:
    arguments, decodes = {**link.estimator_settings(), **contender.arguments}, contender.factory == RECEIVER
    inputs: dict[str, Any] = {"received": sent.received.numpy()}
    if decodes:
        del arguments["num_subcarriers"], arguments["c1"]
        # An older checkout lacks the newer fields, which it can do without while they have their defaults.
        stated = (item.name for item in fields(link.frame) if getattr(link.frame, item.name) != item.default)
        arguments["frame"] = {name: getattr(link.frame, name) for name in stated}
    else:
        inputs["reference"] = sent.reference.numpy()
    names = {"inputs": list(inputs), "outputs": ("bits",) if decodes else _PATH_FIELDS}
    job = json.dumps({"factory": contender.factory, "arguments": arguments, **names, **settings})
    source, destination = folder / "frames.npz", folder / "found.npz"
    np.savez(source, job=job, **inputs)
    # With -P the script's own folder stays off the path, where its neighbours would hide other modules.
    command = [sys.executable, "-P", inspect.getfile(timed_job), str(source), str(destination)]
    environment = {**os.environ, "PYTHONPATH": str(contender.checkout)}
    done = subprocess.run(command, env=environment, capture_output=True, text=True, errors="replace")
    if done.returncode:
        cause = done.stderr.strip().rpartition("\n")[2]
        raise ValueError(f"{contender.factory} of {contender.checkout} failed: {cause}")
    with np.load(destination) as found:
        if decodes:
            error = float(np.mean(found["bits"] != sent.bits.numpy()))
        else:
            paths = {name: torch.from_numpy(found[name]) for name in _PATH_FIELDS}
            pulse = link.channel.resolved_pulse(link.frame.num_subcarriers)
            channel = PathChannel(**paths, pulse=pulse, c1=link.frame.chirp_rates[0])
            error = nmse_db(channel.to(sent.received), sent.channel)
        return Measurement(float(found["seconds"]), error, int(found["peak_bytes"]))
