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
from unfolded_jpnce._core.graphs import CUDAGraphed
from unfolded_jpnce._core.seeding import Purpose, seeded_generator
from unfolded_jpnce.benchmark.counts import peak_bytes
from unfolded_jpnce.benchmark.timed_job import with_peak_memory
from unfolded_jpnce.coding.ldpc import LDPCCode
from unfolded_jpnce.evaluation.methods import ESTIMATORS, RECEIVERS, UNFOLDED_RECEIVER, Method
from unfolded_jpnce.layers.paper.numpy_form import numpy_jpnce_sbl
from unfolded_jpnce.link.design import design_frame
from unfolded_jpnce.link.fading import JakesChannel
from unfolded_jpnce.link.frame import Frame
from unfolded_jpnce.link.pilots import choose_pilots
from unfolded_jpnce.link.simulation import Link
from unfolded_jpnce.receiver.joint_receiver import JointReceiver
from unfolded_jpnce.receiver.unfolded.receiver import UnfoldedReceiver

NUMPY = "numpy"
SUBJECTS = (*ESTIMATORS, *RECEIVERS)
# Those that a CUDA graph can hold. The receiver then takes every layer for every frame.
STATIC_SUBJECTS = ("classical", "unfolded", UNFOLDED_RECEIVER)
# The middle of the ranges that the results cover.
PHASE_NOISE_VARIANCE, SNR_DB = 1e-3, 20.0
# The SNR [dB] and σ² of the coded link, where next to no block is lost.
_CODED_LEVELS = 14.0, 1e-4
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
    graphed: bool = False

    @property
    def timed_frames(self) -> int:
        return min(self.frames, _MOST_FRAMES.get(self.subject, self.frames))

    def prepare(self) -> Callable[[], object]:
        torch.set_num_threads(self.threads)
        threadpool_limits(self.threads)
        size, device = self.num_subcarriers, torch.device(self.device)
        if self.subject == UNFOLDED_RECEIVER:
            return self._coded_call(device)
        link = replace(default_link(size), num_antennas=self.num_antennas)
        generator, count = seeded_generator(Purpose.BENCHMARK), self.timed_frames

        def draw(rows: slice) -> torch.Tensor:
            frames, data = len(range(count)[rows]), self.subject == "joint"
            return link.simulate(
                frames, SNR_DB, PHASE_NOISE_VARIANCE, generator=generator, data=data, dtype=self.dtype
            ).received

        received = in_chunks(draw, count, max(1, 2**14 // size))
        reference = link.only_frame.pilot_signal(self.dtype)
        if self.subject == NUMPY:
            frames, known = received.to(torch.complex128).numpy(), reference.to(torch.complex128).numpy()
            return lambda: [numpy_jpnce_sbl(frame, known) for frame in frames]
        received, reference = received.to(device), reference.to(device)
        if self.subject == "joint":
            receiver = JointReceiver(
                link.only_frame, 12, 3, PHASE_NOISE_VARIANCE, num_antennas=self.num_antennas
            )
            return lambda: _finished(receiver(received), device)
        every_iteration = {"tolerance": 0} if self.subject == "classical" else {}
        method = Method(self.subject, self.subject, every_iteration)
        estimator = method.build(link.estimator_settings(), PHASE_NOISE_VARIANCE, device)
        call = CUDAGraphed(estimator, received, reference) if self.graphed else estimator
        return lambda: _finished(call(received, reference), device)

    def _coded_call(self, device: torch.device) -> Callable[[], object]:
        """The default link is too short for this receiver, so it has one of its own."""
        link = Link(design_frame(256, 6, 1), JakesChannel(20, 6, 1, "sinc"))
        code, generator = (
            LDPCCode(link.only_frame.num_bits // 2, link.only_frame.num_bits, 2),
            seeded_generator(Purpose.BENCHMARK),
        )

        def draw(rows: slice) -> torch.Tensor:
            bits = code.encode(torch.randint(2, (len(range(self.frames)[rows]), code.k), generator=generator))
            return link.simulate(
                len(bits), *_CODED_LEVELS, generator=generator, dtype=self.dtype, bits=bits
            ).received

        received = in_chunks(draw, self.frames, 64).to(device)
        settings = link.receiver_settings()
        receiver = UnfoldedReceiver(link.only_frame, **settings, code=code, early_stop=not self.graphed).to(
            device
        )
        call = CUDAGraphed(receiver, received) if self.graphed else receiver
        return lambda: _finished(call(received), device)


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
        (
            call
            if workload.subject in RECEIVERS or workload.device != "cpu"
            else replace(workload, frames=1).prepare()
        )()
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
    call, device = workload.prepare(), torch.device(workload.device)
    if device.type == "cuda" and workload.subject != NUMPY:
        return peak_bytes(call, device), torch.cuda.max_memory_allocated(device)
    _, before, peak = with_peak_memory(call)
    return peak - before, peak


def _finished(result: object, device: torch.device) -> object:
    if device.type == "cuda":
        torch.cuda.synchronize(device)
    return result
