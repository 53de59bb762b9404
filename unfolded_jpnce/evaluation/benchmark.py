"""Speed and memory of every estimator, as ratios to a plain NumPy version in the same run."""

import multiprocessing
import statistics
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace

import torch
from threadpoolctl import threadpool_limits

from unfolded_jpnce._core.batching import in_chunks
from unfolded_jpnce._core.seeding import Purpose, seeded_generator
from unfolded_jpnce.evaluation.methods import ESTIMATORS, Method
from unfolded_jpnce.evaluation.numpy_reference import numpy_jpnce_sbl
from unfolded_jpnce.evaluation.timed_job import with_peak_memory
from unfolded_jpnce.link.frame import Frame
from unfolded_jpnce.link.pilots import choose_pilots
from unfolded_jpnce.link.simulation import Link
from unfolded_jpnce.receiver.joint import JointReceiver

NUMPY = "numpy"
SUBJECTS = (*ESTIMATORS, "joint")
# The middle of the ranges that the results cover.
PHASE_NOISE_VARIANCE, SNR_DB = 1e-3, 20.0
# NumPy takes one frame at a time, and the slow baselines one chunk, so fewer frames tell their speed.
_MOST_FRAMES = {NUMPY: 8, "on_grid_sbl": 48, "off_grid_sbl": 48, "grid_fission_sbl": 48}


@dataclass(frozen=True)
class Workload:
    """One call of one estimator, on the default link or the same link with longer frames."""

    subject: str
    frames: int
    num_subcarriers: int = 64
    device: str = "cpu"
    dtype: torch.dtype = torch.complex64
    threads: int = 1
    num_antennas: int = 1

    @property
    def timed_frames(self) -> int:
        return min(self.frames, _MOST_FRAMES.get(self.subject, self.frames))

    def prepare(self) -> Callable[[], object]:
        torch.set_num_threads(self.threads)
        threadpool_limits(self.threads)
        size, device = self.num_subcarriers, torch.device(self.device)
        link = replace(default_link(size), num_antennas=self.num_antennas)
        generator, count = seeded_generator(Purpose.BENCHMARK), self.timed_frames

        def draw(rows: slice) -> torch.Tensor:
            frames, data = len(range(count)[rows]), self.subject == "joint"
            return link.simulate(
                frames, SNR_DB, PHASE_NOISE_VARIANCE, generator=generator, data=data, dtype=self.dtype
            ).received

        received = in_chunks(draw, count, max(1, 2**14 // size))
        reference = link.frame.pilot_signal(self.dtype)
        if self.subject == NUMPY:
            frames, known = received.to(torch.complex128).numpy(), reference.to(torch.complex128).numpy()
            return lambda: [numpy_jpnce_sbl(frame, known) for frame in frames]
        received, reference = received.to(device), reference.to(device)
        if self.subject == "joint":
            receiver = JointReceiver(link.frame, 12, 3, PHASE_NOISE_VARIANCE, num_antennas=self.num_antennas)
            return lambda: _finished(receiver(received), device)
        every_iteration = {"tolerance": 0} if self.subject == "classical" else {}
        method = Method(self.subject, self.subject, every_iteration)
        estimator = method.build(link.estimator_settings(), PHASE_NOISE_VARIANCE, device)
        return lambda: _finished(estimator(received, reference), device)


def default_link(num_subcarriers: int) -> Link:
    """The default channel, with frames of any length."""
    return Link(Frame() if num_subcarriers == 64 else choose_pilots(num_subcarriers, 12, 3, trials=40))


def seconds_per_frame(
    workloads: Sequence[Workload], repeats: int, tick: Callable[[], object] = lambda: None
) -> list[float]:
    """The median of ``repeats`` calls. The workloads take turns, so that a slow spell hits all alike."""
    calls = [workload.prepare() for workload in workloads]
    for workload, call in zip(workloads, calls, strict=True):
        # Only some of a receiver's frames reach some of its kernels, and compiling is not what is timed.
        (call if workload.subject == "joint" else replace(workload, frames=1).prepare())()
    times: list[list[float]] = [[] for _ in workloads]
    for _ in range(repeats):
        for call, taken in zip(calls, times, strict=True):
            start = time.perf_counter()
            call()
            taken.append(time.perf_counter() - start)
            tick()
    return [statistics.median(taken) / w.timed_frames for taken, w in zip(times, workloads, strict=True)]


def peak_memory(workload: Workload) -> tuple[int, int]:
    """The bytes that the call adds at its peak, and the total then, in a process with a fresh heap."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_watch_memory, workload).result()


def _watch_memory(workload: Workload) -> tuple[int, int]:
    # Loading the kernels takes the same memory for any number of frames.
    replace(workload, frames=1).prepare()()
    call = workload.prepare()
    if workload.device != "cpu" and workload.subject != NUMPY:
        torch.cuda.reset_peak_memory_stats(workload.device)
        before = torch.cuda.memory_allocated(workload.device)
        call()
        peak = torch.cuda.max_memory_allocated(workload.device)
        return peak - before, peak
    _, before, peak = with_peak_memory(call)
    return peak - before, peak


def _finished(result: object, device: torch.device) -> object:
    if device.type == "cuda":
        torch.cuda.synchronize(device)
    return result
