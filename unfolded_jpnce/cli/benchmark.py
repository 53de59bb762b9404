"""``unfolded-jpnce benchmark``."""

import argparse
import importlib.util
import os
import platform
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import torch
from tqdm import tqdm

from unfolded_jpnce._core.checks import check_integer, check_positive
from unfolded_jpnce._core.limits import MOST_SUBCARRIERS
from unfolded_jpnce._core.threads import MOST_THREADS
from unfolded_jpnce.benchmark import detectors, packets, radar
from unfolded_jpnce.benchmark import estimators as benchmark
from unfolded_jpnce.benchmark.counts import launches, peak_bytes
from unfolded_jpnce.benchmark.estimators import NUMPY, SUBJECTS, Workload, peak_memory
from unfolded_jpnce.benchmark.links import THIS_CHECKOUT, check_checkout
from unfolded_jpnce.cli import benchmark_turns as turns
from unfolded_jpnce.cli.help import add_help
from unfolded_jpnce.cli.options import PRECISIONS, usable_device
from unfolded_jpnce.evaluation.methods import UNFOLDED_RECEIVER
from unfolded_jpnce.radio.preset import PERIOD

_MOST_BURST_FRAMES = 256
_SECTIONS = (
    "throughput",
    "jobs",
    "links",
    "batch",
    "size",
    "large",
    "long",
    "unfolded",
    "antennas",
    "coded",
    "coded_long",
    "detectors",
    "radar",
    "packets",
    "streaming",
    "device",
)
_DEVICE_SUBJECTS = ("classical", "unfolded", "fast", "joint", UNFOLDED_RECEIVER)
_ANTENNAS = (1, 2, 4, 8)
_LIMITS = (
    dict.fromkeys(("threads", "cores", "repeats"), 1024)
    | dict.fromkeys(("batch", "large_frames", "link_frames", "coded_frames"), 10**7)
    | {"packet_frames": 10**6}
)
# Samples in a call, so that each takes a second or so.
_SIZE_SAMPLES = {"fast": 2**16, "joint": 2**14, "unfolded": 2**13, "classical": 2**10}


def run(arguments: Sequence[str]) -> None:
    options = _parser().parse_args(arguments)
    for name, most in _LIMITS.items():
        check_integer(f"--{name.replace('_', '-')}", getattr(options, name), 1, most)
    for count in options.burst_frames:
        check_integer("--burst-frames", count, 2, _MOST_BURST_FRAMES)
    for size in options.sizes:
        check_integer("--sizes", size, 64, MOST_SUBCARRIERS)
    for batch in options.batches:
        check_integer("--batches", batch, 1, _LIMITS["batch"])
    for seconds in options.signal_seconds:
        check_positive("--signal-seconds", seconds, 3600)
    checkouts = [THIS_CHECKOUT, *(map(check_checkout, [options.against] if options.against else []))]
    device = str(usable_device(options.device))
    base = Workload(NUMPY, options.batch, 64, device, PRECISIONS[options.precision], options.threads)
    print(
        f"{device} ({platform.machine()}), threads: {options.threads}, {base.dtype}, torch "
        f"{torch.__version__}; "
        f"σ² = {benchmark.PHASE_NOISE_VARIANCE:g}, SNR {benchmark.SNR_DB:g} dB; median of {options.repeats}"
    )

    def timed(workloads: list[Workload]) -> dict[Workload, float]:
        with tqdm(total=len(workloads) * options.repeats, leave=False, disable=None) as bar:
            return dict(
                zip(
                    workloads,
                    benchmark.seconds_per_frame(workloads, options.repeats, bar.update),
                    strict=True,
                )
            )

    if "throughput" in options.sections:
        batched = [
            replace(base, subject=name) for name in (NUMPY, *options.estimators) if name != UNFOLDED_RECEIVER
        ]
        times, latencies = (timed(batched), timed([replace(workload, frames=1) for workload in batched]))
        print(f"\nN = 64, batch {options.batch}; numpy and classical run all 100 iterations")
        print(f"{'':18}{'frames/s':>10}{'× numpy':>10}{'latency [ms]':>14}{'peak [MiB]':>12}")
        for workload, latency in zip(batched, latencies.values(), strict=True):
            seconds, memory = times[workload], peak_memory(workload)[0] / 2**20
            print(
                f"{workload.subject:18}{1 / seconds:10.1f}{times[base] / seconds:10.1f}"
                f"{1e3 * latency:14.1f}{memory:12.0f}",
                flush=True,
            )
    if "jobs" in options.sections:
        turns.print_jobs(options, checkouts[1:])
    if "links" in options.sections:
        turns.print_links(options, checkouts[1:])
    ours = [name for name in options.estimators if name in turns.JOBS]
    if "batch" in options.sections:
        times = timed([replace(base, subject=name, frames=size) for name in ours for size in options.batches])
        _print_growth(
            "batch", options.batches, {(w.subject, w.frames): seconds for w, seconds in times.items()}
        )
    if "size" in options.sections:
        times = timed(
            [
                replace(
                    base,
                    subject=name,
                    num_subcarriers=size,
                    frames=max(1, min(options.batch, _SIZE_SAMPLES[name] // size)),
                )
                for name in ours
                for size in options.sizes
            ]
        )
        _print_growth(
            "N", options.sizes, {(w.subject, w.num_subcarriers): seconds for w, seconds in times.items()}
        )
    if "antennas" in options.sections:
        sharing = [name for name in ours if name in ("fast", "joint")]
        times = timed(
            [replace(base, subject=name, num_antennas=count) for name in sharing for count in _ANTENNAS]
        )
        _print_growth(
            "antennas", _ANTENNAS, {(w.subject, w.num_antennas): seconds for w, seconds in times.items()}
        )
    if "large" in options.sections:
        _, total = peak_memory(replace(base, subject="fast", frames=options.large_frames))
        print(
            f"\nfast, {options.large_frames:,} frames in one call: {total / 2**20:,.0f} MiB at the "
            "peak, in all"
        )
    if "long" in options.sections:
        turns.print_long_frames(options, coded=False)
    if "coded" in options.sections:
        turns.print_coded(options)
    if "coded_long" in options.sections:
        turns.print_long_frames(options, coded=True)
    if "detectors" in options.sections:
        _print_detectors(options, base)
    if "radar" in options.sections:
        _print_radar(options, base)
    if "packets" in options.sections:
        _print_packets(options, checkouts[-1])
    if "streaming" in options.sections:
        _print_streaming(options)
    if "device" in options.sections:
        _print_device(options, base)
    if "unfolded" in options.sections:
        turns.print_unfolded(options, checkouts)


def _print_device(options: argparse.Namespace, base: Workload) -> None:
    device = torch.device(base.device)
    hardware = torch.cuda.get_device_name(device) if device.type == "cuda" else "CPU"
    print(f"\n{hardware}; classical runs 100 iterations, and unfolded_receiver has N = 256 and a code")
    print("As a graph, unfolded_receiver cannot stop early")
    print(f"{'':20}{'batch':>8}{'frames/s':>12}{'as a graph':>12}{'peak [MiB]':>12}{'launches':>10}")
    for name in (name for name in _DEVICE_SUBJECTS if name in options.estimators):
        for frames in options.batches:
            workload = replace(base, subject=name, frames=frames)
            calls = [workload, *[replace(workload, graphed=True)] * (name in benchmark.STATIC_SUBJECTS)]
            rates = [f"{1 / seconds:,.0f}" for seconds in benchmark.seconds_per_frame(calls, options.repeats)]
            rate, graphed, *_ = *rates, "-"
            call = workload.prepare()
            call()
            memory, count = peak_bytes(call, device) / 2**20, launches(call, device)
            print(f"{name:20}{frames:8}{rate:>12}{graphed:>12}{memory:12,.1f}{count:10,}", flush=True)


def _print_detectors(options: argparse.Namespace, base: Workload) -> None:
    torch.set_num_threads(options.threads)
    like, samples = torch.empty(0, dtype=base.dtype, device=base.device), 64 * options.batch
    times = detectors.seconds_per_sample(options.sizes, samples, options.repeats, like)
    print(f"\nµs a sample by N, on four known paths at {detectors.SNR_DB:g} dB; {samples:,} samples a call")
    print(f"{'':18}" + "".join(f"{size:10}" for size in options.sizes))
    for name in dict.fromkeys(name for name, _ in times):
        cells = (f"{1e6 * times[name, size]:.1f}" if (name, size) in times else "-" for size in options.sizes)
        print(f"{name:18}" + "".join(cell.rjust(10) for cell in cells), flush=True)


def _print_radar(options: argparse.Namespace, base: Workload) -> None:
    torch.set_num_threads(options.threads)
    times = radar.seconds_per_burst(options.burst_frames, options.repeats, torch.device(base.device))
    print(
        f"\nSeconds a burst by its frames, each of {radar.LENGTH} samples, with {radar.NUM_TARGETS} targets"
    )
    print(f"{'':20}" + "".join(f"{count:10}" for count in options.burst_frames))
    for name in dict.fromkeys(name for name, _ in times):
        print(f"{name:20}" + "".join(f"{times[name, count]:10.2f}" for count in options.burst_frames))


def _print_packets(options: argparse.Namespace, rival: Path) -> None:
    print(
        f"\n{options.packet_frames:,} frames over three paths at 20 dB, an oversampling of 2; start-up aside"
    )
    print(f"{'':34}{'ms a frame':>12}{'link kS/s':>12}{'× decode':>10}")
    recording, slowest = packets.file_recording(options.packet_frames), packets.decode_seconds(rival)
    rows = {f"decode --preset radio{' (other)' * (rival != THIS_CHECKOUT)}": slowest}
    rows["receive, one thread"] = packets.receive_seconds(recording, 1)
    rows[f"receive, {options.cores} processes"] = packets.receive_seconds(recording, options.cores)
    for name, seconds in rows.items():
        print(f"{name:34}{1e3 * seconds:12.3f}{PERIOD / seconds / 1e3:12,.1f}{slowest / seconds:10.0f}")
    print("\nshare of the time on one thread, under a profiler")
    for stage, share in packets.stage_shares(recording).items():
        print(f"{stage:34}{share:12.0%}", flush=True)


def _print_streaming(options: argparse.Namespace) -> None:
    print("\nsend into receive through pipes; peak memory [MiB] of each, with its processes")
    print(f"{'s of signal':14}{'send':>10}{'receive':>10}")
    for seconds in options.signal_seconds:
        sending, receiving = packets.pipeline_peaks(seconds)
        print(f"{seconds:<14g}{sending / 2**20:10.0f}{receiving / 2**20:10.0f}", flush=True)


def _print_growth(axis: str, values: Sequence[int], times: dict[tuple[str, int], float]) -> None:
    print(f"\nms a frame by {axis}\n{'':18}" + "".join(f"{value:10}" for value in values))
    for name in dict.fromkeys(name for name, _ in times):
        cells = (f"{1e3 * times[name, value]:10.2f}" for value in values)
        print(f"{name:18}{''.join(cells)}", flush=True)


def _usable_cores() -> int:
    # Each core gets a process of its own, and no call uses more threads than this.
    available = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(available or 1, MOST_THREADS)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="unfolded-jpnce benchmark",
        description="Measure speed and memory beside a plain NumPy version of the paper's algorithm.",
        formatter_class=argparse.ArgumentDefaultsHelpFormatter,
        add_help=False,
    )
    add_help(
        parser,
        ["--sections throughput --repeats 1", "--sections device --device cuda --batches 256 4096"],
        "--sections --estimators --device --threads --batch --repeats",
    )
    add = parser.add_argument
    usual = [name for name in _SECTIONS[:5] if name != "links" or importlib.util.find_spec("sionna")]
    add("--sections", nargs="+", choices=_SECTIONS, default=usual, help=f"Of {', '.join(_SECTIONS)}.")
    add("--estimators", nargs="+", choices=SUBJECTS, default=SUBJECTS, help="What to time.")
    add("--device", default="cpu", help="cpu, cuda or cuda:INDEX; NumPy stays on the CPU.")
    add("--threads", type=int, default=1, help="For torch and NumPy alike.")
    add("--cores", type=int, default=_usable_cores(), help="The sections jobs and links also try this many.")
    add("--precision", type=int, choices=PRECISIONS, default=32, help="Bits; NumPy always uses 64.")
    add("--batch", type=int, default=256, help="Frames in a call.")
    add("--repeats", type=int, default=3, help="Calls of each kind.")
    add("--batches", type=int, nargs="+", default=(4, 16, 64), help="For the sections batch and device.")
    add("--sizes", type=int, nargs="+", default=(64, 256, 1024, 4096), help="N for size, long and detectors.")
    add("--burst-frames", type=int, nargs="+", default=(16, 32, 64, 128), help="For the section radar.")
    add("--large-frames", type=int, default=100_000, help="For the section large.")
    add("--links", nargs="+", default=turns.LINKS, help="For the section links: letters, or sweep configs.")
    add("--link-frames", type=int, default=48, help="For the sections links and long, which need Sionna.")
    add("--coded-frames", type=int, default=1024, help="Of 256 samples, for coded and coded_long.")
    add("--packet-frames", type=int, default=60_000, help="For the section packets.")
    add("--signal-seconds", type=float, nargs="+", default=(10, 100), help="For the section streaming.")
    add("--against", type=Path, help="Another checkout, for the sections jobs, links, unfolded and packets.")
    return parser
