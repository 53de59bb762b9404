"""The joint receiver's speed on a link, beside that of another checkout on the same frames."""

import inspect
import json
import os
import subprocess
import sys
import tempfile
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np

from unfolded_jpnce._core.seeding import Purpose, seeded_generator
from unfolded_jpnce.evaluation import timed_receiver
from unfolded_jpnce.evaluation.experiment import Point
from unfolded_jpnce.link.simulation import Link

THIS_CHECKOUT = Path(__file__).resolve().parents[2]


@dataclass(frozen=True)
class Measurement:
    """Seconds a frame, the bit error rate, and the process's peak memory [bytes]."""

    seconds: float
    ber: float
    peak_bytes: int


def check_checkout(path: Path) -> Path:
    if not (path / "unfolded_jpnce" / "__init__.py").is_file():
        raise FileNotFoundError(f"{path} is no checkout of this project: it has no folder unfolded_jpnce")
    return path.resolve()


def measure(
    link: Link, point: Point, frames: int, checkouts: list[Path], repeats: int, settings: dict[str, object]
) -> list[Measurement]:
    """The median run of each checkout. They take turns, and each run is a process of its own.

    ``settings`` are the device, the number of threads and the precision.
    """
    sent = link.simulate(
        frames,
        point.snr_db,
        point.phase_noise_variance,
        generator=seeded_generator(Purpose.BENCHMARK),
        data=True,
    )
    ranges = {k: v for k, v in link.estimator_settings().items() if k not in ("num_subcarriers", "c1")}
    job = json.dumps({"frame": asdict(link.frame), "ranges": ranges, **settings})
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "frames.npz"
        np.savez(file, received=sent.received.numpy(), bits=sent.bits.numpy(), job=job)
        turns = [[_run(checkout, file) for checkout in checkouts] for _ in range(repeats)]
    return [sorted(runs, key=lambda run: run.seconds)[repeats // 2] for runs in zip(*turns, strict=True)]


def _run(checkout: Path, file: Path) -> Measurement:
    # With -P the script's own folder stays off the path, where its neighbours would hide other modules.
    command = [sys.executable, "-P", inspect.getfile(timed_receiver), str(file)]
    environment = {**os.environ, "PYTHONPATH": str(checkout)}
    done = subprocess.run(command, env=environment, capture_output=True, text=True, errors="replace")
    if done.returncode:
        raise ValueError(f"the receiver of {checkout} failed: {done.stderr.strip().rpartition(chr(10))[2]}")
    return Measurement(*json.loads(done.stdout))
