"""Times a receiver or an estimator on a file of frames for at least the seconds in each line that it reads.

It needs only released names, so it runs with any checkout.
"""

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


def build(factory: str, arguments: dict[str, Any]) -> Any:
    # The package is that of whichever checkout the caller has put on the path.
    uj = importlib.import_module("unfolded_jpnce")

    def frame(fields: dict[str, Any]) -> Any:
        # JSON holds complex numbers as text.
        values = {name: list(map(complex, fields[name])) for name in fields.keys() & {"pilot_values"}}
        return uj.Frame(**{**fields, **values})

    built = {"code": uj.LDPCCode(**arguments["code"])} if "code" in arguments else {}
    if (layout := arguments.get("frame")) is not None:
        built["frame"] = list(map(frame, layout)) if isinstance(layout, list) else frame(layout)
    return operator.attrgetter(factory)(uj)(**{**arguments, **built})


def main(source: str, destination: str) -> None:
    with np.load(source) as stored:
        job = json.loads(str(stored["job"]))
        kind = job["device"], getattr(torch, f"complex{2 * job['precision']}")
        frames, *known = (torch.from_numpy(stored[name]).to(*kind) for name in job["inputs"])
    torch.set_num_threads(job["threads"])
    subject = build(job["factory"], job["arguments"])

    def call(received: torch.Tensor) -> dict[str, Any]:
        results = [subject(part, *known) for part in received.split(job["batch"])]
        return {
            name: torch.cat([getattr(each, name) for each in results]).cpu().numpy()
            for name in job["outputs"]
        }

    found = call(frames[:1])
    if "numba" in sys.modules:
        # Only some frames reach some kernels, and compiling those is not what is timed.
        call(frames)
    print("ready", flush=True)
    for line in sys.stdin:
        if line.strip() == "save":
            found, _, peak = with_peak_memory(lambda: call(frames)) if job["watch_memory"] else (found, 0, 0)
            np.savez(destination, peak_bytes=peak, **found)
            print("saved", flush=True)
            continue
        start, calls = time.perf_counter(), 0
        while not calls or time.perf_counter() - start < float(line):
            found, calls = call(frames), calls + 1
        print([time.perf_counter() - start, calls * len(frames)], flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
