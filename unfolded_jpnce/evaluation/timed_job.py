"""Times a receiver or an estimator on a file of frames. It needs only released names."""

import importlib
import json
import operator
import sys
import threading
import time
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import psutil
import torch

Result = TypeVar("Result")


def with_peak_memory(call: Callable[[], Result]) -> tuple[Result, int, int]:
    """The call's result, and the process's resident bytes before it and at their peak."""
    process, finished = psutil.Process(), threading.Event()
    samples = [process.memory_info().rss]

    def watch() -> None:
        while not finished.wait(0.002):
            samples.append(process.memory_info().rss)

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    result = call()
    samples.append(process.memory_info().rss)
    finished.set()
    watcher.join()
    return result, samples[0], max(samples)


def main(source: str, destination: str) -> None:
    # The package is that of whichever checkout the caller has put on the path.
    uj = importlib.import_module("unfolded_jpnce")
    with np.load(source) as stored:
        job = json.loads(str(stored["job"]))
        kind = job["device"], getattr(torch, f"complex{2 * job['precision']}")
        frames, *known = (torch.from_numpy(stored[name]).to(*kind) for name in job["inputs"])
    torch.set_num_threads(job["threads"])
    arguments = job["arguments"]
    if "frame" in arguments:
        arguments["frame"] = uj.Frame(**arguments["frame"])
    subject = operator.attrgetter(job["factory"])(uj)(**arguments)

    def call(received: torch.Tensor) -> dict[str, Any]:
        result = subject(received, *known)
        return {name: getattr(result, name).cpu().numpy() for name in job["outputs"]}

    call(frames[:1])
    start = time.perf_counter()
    found, _, peak = with_peak_memory(lambda: call(frames))
    np.savez(destination, seconds=(time.perf_counter() - start) / len(frames), peak_bytes=peak, **found)


if __name__ == "__main__":
    main(*sys.argv[1:])
