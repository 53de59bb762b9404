"""The sections of ``benchmark`` whose contenders take turns, each in a process of its own."""

import argparse
from dataclasses import replace
from pathlib import Path

from unfolded_jpnce.benchmark import estimators as benchmark
from unfolded_jpnce.benchmark.arithmetic import count_operations, peak_rate
from unfolded_jpnce.benchmark.links import (
    CODED_RECEIVER,
    RECEIVER,
    THIS_CHECKOUT,
    Contender,
    Measurement,
    benchmark_frames,
    local_call,
    measure,
)
from unfolded_jpnce.cli.evaluate import described_by
from unfolded_jpnce.cli.options import PRECISIONS
from unfolded_jpnce.evaluation.experiment import Point
from unfolded_jpnce.link.design import design_frame
from unfolded_jpnce.link.qam import bits_per_symbol
from unfolded_jpnce.link.simulation import Link
from unfolded_jpnce.link.sionna import SionnaChannel
from unfolded_jpnce.link.sionna_mix import SionnaMix

LINKS = ("a", "b", "c", "d", "e", "f")
# Each with an SNR [dB] at which under a tenth of its blocks are lost. They are also timed this much higher.
_CODED_LINKS, _MARGIN_DB = {"g": 8, "h": 15, "i": 14, "j": 21, "k": 4, "l": 12}, 6
JOBS = {
    "classical": "JPNCESBL",
    "unfolded": "UnfoldedJPNCE.pretrained",
    "fast": "FastJPNCE",
    "joint": RECEIVER,
}
# The classical estimator is slow enough for these to tell.
_MOST_CLASSICAL_FRAMES = 64
# For a channel that states no rate [Hz]: the paper's, which gives its frames 960 kS/s.
_SUBCARRIER_SPACING = 15e3
# Enough for 16 of the longest frames, so that one which is retried does not decide the time.
_LONG_SAMPLES = 2**16
# A checkout that solves in the samples' dimension takes seconds for each frame of this length.
_UNFOLDED_SIZE, _UNFOLDED_FRAMES = 1024, 8


def _measured(
    options: argparse.Namespace,
    link: Link,
    point: Point,
    frames: int,
    contenders: list[Contender],
    watch_memory: bool = False,
) -> list[Measurement]:
    settings = {name: getattr(options, name) for name in ("device", "threads", "precision")}
    sent = benchmark_frames(link, point, frames, contenders[0])
    return measure(link, sent, contenders, options.repeats, {**settings, "watch_memory": watch_memory})


def print_jobs(options: argparse.Namespace, others: list[Path]) -> None:
    print(f"\nthe default link, told σ²; {options.batch} frames, classical at most {_MOST_CLASSICAL_FRAMES}")
    _print_header(options, others)
    point = Point(benchmark.PHASE_NOISE_VARIANCE, benchmark.SNR_DB)
    for name in (name for name in JOBS if name in options.estimators):
        ours = Contender(THIS_CHECKOUT, JOBS[name], {"phase_noise_variance": point.phase_noise_variance})
        frames = min(options.batch, _MOST_CLASSICAL_FRAMES) if name == "classical" else options.batch
        _print_row(options, name, Link(), point, frames, ours, others)


def print_links(options: argparse.Namespace, others: list[Path]) -> None:
    print(f"\njoint, {options.link_frames} frames of each link at its own SNR and σ², which is not told")
    _print_header(options, others)
    for name in options.links:
        experiment, link = described_by(f"link_{name}" if name in LINKS else name)
        point = experiment.points[0]
        point = point._replace(snr_db=link.frames[0].symbol_snr_db(point.snr_db, experiment.snr_axis))
        _print_row(
            options, experiment.name, link, point, options.link_frames, Contender(THIS_CHECKOUT), others
        )


def print_coded(options: argparse.Namespace) -> None:
    print(f"\nthe unfolded receiver, {options.coded_frames} blocks of each link; σ² is not told")
    _print_header(options, [])
    for name, usual_db in _CODED_LINKS.items():
        experiment, link = described_by(f"link_{name}")
        for snr_db in (usual_db, usual_db + _MARGIN_DB):
            point, ours = experiment.points[0]._replace(snr_db=snr_db), _with_code(link, experiment.code_rate)
            _print_row(options, f"{name}, {snr_db} dB", link, point, options.coded_frames, ours, [])


def _with_code(link: Link, rate: float) -> Contender:
    frame = link.frames[0]
    code = {
        "k": round(rate * frame.num_bits),
        "n": frame.num_bits,
        "bits_per_symbol": bits_per_symbol(frame.qam_order),
    }
    return Contender(THIS_CHECKOUT, CODED_RECEIVER, {"code": code})


def _print_header(options: argparse.Namespace, others: list[Path]) -> None:
    print("times are ms a frame; the error is an estimator's NMSE [dB], or the share of wrong bits or blocks")
    print(_line(options, others, "", _titles(options, others)))


def _line(options: argparse.Namespace, others: list[Path], name: str, cells: list[str]) -> str:
    widths = (max(9, len(title) + 2) for title in _titles(options, others))
    return f"{name:14}" + "".join(cell.rjust(width) for cell, width in zip(cells, widths, strict=True))


def _titles(options: argparse.Namespace, others: list[Path]) -> list[str]:
    titles = ["pilots", "error", "batched", "arithmetic", "lone", "kS/s", "link kS/s"]
    titles += [f"× {options.cores} {unit}" for unit in ("threads", "processes") if _compares_cores(options)]
    return titles + ["other error", "other", "speed-up", "other lone", "speed-up"] * len(others)


def _compares_cores(options: argparse.Namespace) -> bool:
    return bool(options.cores > options.threads and options.device == "cpu")


def _print_row(
    options: argparse.Namespace,
    name: str,
    link: Link,
    point: Point,
    frames: int,
    ours: Contender,
    others: list[Path],
) -> None:
    contenders = [
        replace(ours, checkout=path, is_lone=lone)
        for path in (THIS_CHECKOUT, *others)
        for lone in (False, True)
    ]
    if _compares_cores(options):
        contenders += [
            replace(ours, threads=options.cores),
            replace(ours, processes=options.cores // options.threads),
        ]
    sent = benchmark_frames(link, point, frames, ours).to(PRECISIONS[options.precision])
    call = local_call(ours, link, sent)
    # Any compiling is done here, where its message is seen.
    call()
    arithmetic = count_operations(call) / frames / peak_rate(sent.received)
    batched, lone, *rest = _measured(options, link, point, frames, contenders)
    frame, units = link.frames[0], getattr(link.channel, "units", None)
    rate = frame.num_subcarriers * _SUBCARRIER_SPACING if units is None else units.sample_rate
    error = "{:.1e}".format if ours.decodes else "{:.2f}".format
    cells = [
        f"{frame.pilot_share:.0%}",
        error(batched.error),
        *map(_ms, (batched.seconds, arithmetic, lone.seconds)),
    ]
    cells += [
        f"{(frame.num_subcarriers + frame.prefix_length) / batched.seconds / 1e3:.1f}",
        f"{rate / 1e3:.0f}",
    ]
    cells += [f"{run.speed_over(batched):.2f}" for run in rest[2 * len(others) :]]
    if others:
        other, other_lone = rest[:2]
        cells += [error(other.error), _ms(other.seconds), f"{batched.speed_over(other):.1f}"]
        cells += [_ms(other_lone.seconds), f"{lone.speed_over(other_lone):.1f}"]
    print(_line(options, others, name, cells), flush=True)


def _ms(seconds: float) -> str:
    return f"{1e3 * seconds:.{3 if seconds < 1e-3 else 2 if seconds < 0.01 else 1}f}"


def print_long_frames(options: argparse.Namespace, coded: bool) -> None:
    """Link c's channel, with the same ranges in samples and subcarriers at every N."""
    subject, error = ("the unfolded receiver at rate 1/2", "BLER") if coded else ("joint", "BER")
    print(f"\n{subject}, designed frames with a pilot share of 20% on TDL-C at 15 dB")
    print(f"{'N':18}{'frames':>8}{'ms a frame':>12}{'µs a sample':>13}{error:>10}{'peak, in all [MiB]':>20}")
    point = described_by("link_c")[0].points[0]
    for size in options.sizes:
        channel = SionnaChannel(
            "TDL-C", 300e-9 * 256 / size, 140, sample_rate=15e3 * size, num_subcarriers=size
        )
        link = Link(design_frame(size, channel.max_delay, channel.max_doppler), channel)
        frames = (
            options.coded_frames * 256 // size if coded else min(options.link_frames, _LONG_SAMPLES // size)
        )
        ours, frames = _with_code(link, 1 / 2) if coded else Contender(THIS_CHECKOUT), max(1, frames)
        (run,) = _measured(options, link, point, frames, [ours], watch_memory=True)
        times = f"{1e3 * run.seconds:12.1f}{1e6 * run.seconds / size:13.1f}"
        print(f"{size:<18}{frames:8}{times}{run.error:10.1e}{run.peak_bytes / 2**20:20.0f}", flush=True)


def print_unfolded(options: argparse.Namespace, checkouts: list[Path]) -> None:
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
