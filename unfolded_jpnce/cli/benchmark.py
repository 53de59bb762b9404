"""``unfolded-jpnce benchmark``."""

import argparse
import platform
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import torch
from tqdm import tqdm

from unfolded_jpnce._core.checks import check_integer
from unfolded_jpnce.cli.evaluate import described_by
from unfolded_jpnce.cli.options import PRECISIONS, usable_device
from unfolded_jpnce.evaluation import benchmark
from unfolded_jpnce.evaluation.benchmark import NUMPY, SUBJECTS, Workload, peak_memory
from unfolded_jpnce.evaluation.experiment import Point
from unfolded_jpnce.evaluation.link_benchmark import (
    THIS_CHECKOUT,
    Contender,
    Measurement,
    check_checkout,
    measure,
)
from unfolded_jpnce.link.design import design_frame
from unfolded_jpnce.link.simulation import Link
from unfolded_jpnce.link.sionna import SionnaChannel
from unfolded_jpnce.link.sionna_mix import SionnaMix

_SECTIONS = ("throughput", "batch", "size", "large", "links", "long", "unfolded", "antennas")
_ANTENNAS = (1, 2, 4, 8)
_LINKS = ("a", "b", "c", "d", "e", "f")
_OURS = ("classical", "unfolded", "fast", "joint")
# Samples in a call, so that each takes a second or so.
_SIZE_SAMPLES = {"fast": 2**16, "joint": 2**14, "unfolded": 2**13, "classical": 2**10}
# Enough for 16 of the longest frames, so that one which is retried does not decide the time.
_LONG_SAMPLES = 2**16
# A checkout that solves in the samples' dimension takes seconds for each frame of this length.
_UNFOLDED_SIZE, _UNFOLDED_FRAMES = 1024, 8


def run(arguments: Sequence[str]) -> None:
    options = _parser().parse_args(arguments)
    for name in ("threads", "batch", "repeats", "large_frames", "link_frames"):
        check_integer(f"--{name.replace('_', '-')}", getattr(options, name), 1)
    for size in options.sizes:
        check_integer("--sizes", size, 64)
    for batch in options.batches:
        check_integer("--batches", batch, 1)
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
        batched = [replace(base, subject=name) for name in (NUMPY, *options.estimators)]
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
    ours = [name for name in options.estimators if name in _OURS]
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
    if "links" in options.sections:
        _print_links(options, checkouts)
    if "long" in options.sections:
        _print_long_frames(options)
    if "unfolded" in options.sections:
        _print_unfolded(options, checkouts)


def _measured(
    options: argparse.Namespace, link: Link, point: Point, frames: int, contenders: list[Contender]
) -> list[Measurement]:
    settings = {name: getattr(options, name) for name in ("device", "threads", "precision")}
    return measure(link, point, frames, contenders, options.repeats, settings)


def _print_links(options: argparse.Namespace, checkouts: list[Path]) -> None:
    print(f"\njoint, {options.link_frames} frames of each link at its own SNR and σ², which is not told")
    other = f"{'other [ms]':>12}{'other BER':>11}{'speed-up':>10}" if options.against else ""
    print(f"{'':18}{'pilots':>8}{'ms a frame':>12}{'BER':>10}{other}")
    for name in options.links:
        experiment, link = described_by(f"link_{name}" if name in _LINKS else name)
        point = experiment.points[0]
        point = point._replace(snr_db=link.frame.symbol_snr_db(point.snr_db, experiment.snr_axis))
        ours, *others = _measured(options, link, point, options.link_frames, [*map(Contender, checkouts)])
        cells = (
            f"{1e3 * run.seconds:12.1f}{run.error:11.1e}{run.seconds / ours.seconds:10.1f}" for run in others
        )
        own = f"{link.frame.pilot_share:8.0%}{1e3 * ours.seconds:12.1f}{ours.error:10.1e}"
        print(f"{experiment.name:18}{own}{''.join(cells)}", flush=True)


def _print_long_frames(options: argparse.Namespace) -> None:
    """Link c's channel, with the same ranges in samples and subcarriers at every N."""
    print("\njoint, designed frames with a pilot share of 20% on TDL-C at 15 dB")
    print(f"{'N':18}{'frames':>8}{'ms a frame':>12}{'BER':>10}{'peak, in all [MiB]':>20}")
    point = described_by("link_c")[0].points[0]
    for size in options.sizes:
        channel = SionnaChannel(
            "TDL-C", 300e-9 * 256 / size, 140, sample_rate=15e3 * size, num_subcarriers=size
        )
        link = Link(design_frame(size, channel.max_delay, channel.max_doppler), channel)
        frames = max(1, min(options.link_frames, _LONG_SAMPLES // size))
        (run,) = _measured(options, link, point, frames, [Contender(THIS_CHECKOUT)])
        print(
            f"{size:<18}{frames:8}{1e3 * run.seconds:12.1f}{run.error:10.1e}{run.peak_bytes / 2**20:20.0f}",
            flush=True,
        )


def _print_unfolded(options: argparse.Namespace, checkouts: list[Path]) -> None:
    """Each job's first row is this checkout's unfolded estimator, and the rows below it are its rivals."""
    unfolded, variance = "UnfoldedJPNCE.pretrained", benchmark.PHASE_NOISE_VARIANCE
    fast = [Contender(path, "FastJPNCE", {"phase_noise_variance": None}) for path in checkouts]

    def compare(job: str, link: Link, snr_db: float, frames: int, contenders: list[Contender]) -> None:
        runs = _measured(options, link, Point(variance, snr_db), min(frames, options.batch), contenders)
        for contender, run in zip(contenders, runs, strict=True):
            name = ("" if contender.checkout == THIS_CHECKOUT else "other ") + contender.factory.split(".")[0]
            ratio = run.seconds / runs[0].seconds
            print(f"{job:18}{name:22}{1e3 * run.seconds:12.2f}{ratio:13.1f}{run.error:11.1f}", flush=True)

    print(
        "\nsounding frames; TDL-C has 100 to 300 ns and 50 to 300 m/s; only the default weights are told σ²"
    )
    print(f"{'':40}{'ms a frame':>12}{'× unfolded':>13}{'NMSE [dB]':>11}")
    told = [Contender(path, unfolded, {"phase_noise_variance": variance}) for path in checkouts]
    long_link = benchmark.default_link(_UNFOLDED_SIZE)
    compare(f"N = {_UNFOLDED_SIZE}", long_link, benchmark.SNR_DB, _UNFOLDED_FRAMES, [*told, fast[0]])
    spread = Link(channel=SionnaMix(["TDL-C"], (100e-9, 300e-9), (50, 300), max_delay=3))
    tdl = Contender(THIS_CHECKOUT, unfolded, {"phase_noise_variance": None, "weights": "tdl"})
    for snr_db in (0, 10, 20):
        compare(f"TDL-C, {snr_db} dB", spread, snr_db, options.batch, [tdl, *fast])


def _print_growth(axis: str, values: Sequence[int], times: dict[tuple[str, int], float]) -> None:
    print(f"\nms a frame by {axis}\n{'':18}" + "".join(f"{value:10}" for value in values))
    for name in dict.fromkeys(name for name, _ in times):
        cells = (f"{1e3 * times[name, value]:10.2f}" for value in values)
        print(f"{name:18}{''.join(cells)}", flush=True)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="unfolded-jpnce benchmark",
        description="Measure speed and memory beside a plain NumPy version of the paper's algorithm.",
        formatter_class=argparse.ArgumentDefaultsHelpFormatter,
    )
    add = parser.add_argument
    add("--sections", nargs="+", choices=_SECTIONS, default=_SECTIONS[:3], help="what to measure")
    add("--estimators", nargs="+", choices=SUBJECTS, default=SUBJECTS, help="whom to measure")
    add("--device", default="cpu", help="cpu, cuda or cuda:INDEX; NumPy stays on the CPU")
    add("--threads", type=int, default=1, help="for torch and NumPy alike")
    add("--precision", type=int, choices=PRECISIONS, default=32, help="bits; NumPy always uses 64")
    add("--batch", type=int, default=256, help="frames in a call")
    add("--repeats", type=int, default=3, help="calls of each kind")
    add("--batches", type=int, nargs="+", default=(4, 16, 64), help="for the section batch")
    add("--sizes", type=int, nargs="+", default=(64, 256, 1024, 4096), help="for the sections size and long")
    add("--large-frames", type=int, default=100_000, help="for the section large")
    add("--links", nargs="+", default=_LINKS, help="for the section links: these letters, or sweep configs")
    add("--link-frames", type=int, default=48, help="for the sections links and long, which need Sionna")
    add("--against", type=Path, help="another checkout, whose code the sections links and unfolded time too")
    return parser
