"""Times ``JointReceiver`` on a file of frames. With released names alone, it runs on any checkout."""

import importlib
import json
import sys
import threading
import time
from collections.abc import Callable
from typing import TypeVar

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


def main(path: str) -> None:
    # The package is that of whichever checkout the caller has put on the path.
    uj = importlib.import_module("unfolded_jpnce")
    with np.load(path) as stored:
        job, received, bits = json.loads(str(stored["job"])), stored["received"], stored["bits"]
    torch.set_num_threads(job["threads"])
    frames = torch.from_numpy(received).to(job["device"], getattr(torch, f"complex{2 * job['precision']}"))
    receiver = uj.JointReceiver(uj.Frame(**job["frame"]), **job["ranges"])
    receiver(frames[:1])
    start = time.perf_counter()
    found, _, peak = with_peak_memory(lambda: receiver(frames).bits.cpu())
    seconds = (time.perf_counter() - start) / len(frames)
    print(json.dumps([seconds, float(np.mean(found.numpy() != bits)), peak]))


if __name__ == "__main__":
    main(sys.argv[1])
