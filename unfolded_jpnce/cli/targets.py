"""``unfolded-jpnce estimate --targets``: a file's frames as bursts, and the targets in each."""

import math
import warnings
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from jsonargparse import ArgumentParser, Namespace
from matplotlib.figure import Figure
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

from unfolded_jpnce._core.checks import check_integer
from unfolded_jpnce.cli.bursts import FileBurst
from unfolded_jpnce.cli.options import add_flag, spellings
from unfolded_jpnce.cli.report import ChannelReport, counted
from unfolded_jpnce.estimators.estimate import Status
from unfolded_jpnce.evaluation.results import decibels
from unfolded_jpnce.io.frame_array import as_tensor
from unfolded_jpnce.io.output import writing_results
from unfolded_jpnce.sensing.base import MOST_DEFAULT_TARGETS
from unfolded_jpnce.sensing.radar import Radar
from unfolded_jpnce.sensing.targets import Targets

_SWITCHES = {
    "targets": "Find radar targets in bursts of frames, in place of each frame's channel.",
    "own_oscillator": "The sender's oscillator also received.",
    "static_clutter": "Set aside all echoes without a Doppler.",
    "one_way": "Give the length of each echo's path and its rate, not half of them.",
}
_VALUES = {
    "burst_frames": (int, "The most frames in a burst; by default 128."),
    "start": (int, "Where a recording's first prefix begins [samples]; by default it is searched for."),
    "false_alarm": (float, "The chance of a false target in a burst; by default 0.01."),
    "max_targets": (int, "In a burst; by default 64."),
    "carrier_frequency": (float, "Adds speeds, if the sample rate is known [Hz]."),
}
_ADVICE = {
    "overflow": "hold more scatterers than were kept. Raise --max-targets, or give --static-clutter",
    "structured_residual": "have echoes left, so some targets may be false. Try wider ranges or --pulse",
    "at_edge": "have a target at the edge of the ranges. Raise --max-delay or --max-doppler",
    "ambiguous": "have a reference that cannot tell all places apart. Send data, or narrow the ranges",
}
# Their sizes follow a burst's length.
_NOT_STORED = ("phase", "map_before", "map_after")


def add_target_arguments(parser: ArgumentParser) -> None:
    for name, text in _SWITCHES.items():
        parser.add_argument(*spellings(name), action="store_true", help=text)
    for name, (kind, text) in _VALUES.items():
        add_flag(parser, name, kind | None, text)


def check_target_options(options: Namespace) -> None:
    """No flag may be ignored."""
    of_targets = [name for name in _SWITCHES if options[name]] + [
        name for name in _VALUES if options[name] is not None
    ]
    of_channels = [name for name in ("estimator", "weights", "checkpoint") if options[name]]
    if stray := of_channels if options.targets else of_targets:
        verb = "does not go with" if options.targets else "needs"
        raise ValueError(f"--{stray[0].replace('_', '-')} {verb} --targets")


class TargetReport:
    """Runs the radar on each burst, prints the first ones as they come, and a summary of all at the end."""

    def __init__(self, options: Namespace, channels: ChannelReport, like: Tensor) -> None:
        units, self.constants = channels.units, channels.constants
        if (options.carrier_frequency is not None or options.one_way) and units is None:
            raise ValueError("--carrier-frequency and --one-way need --sample-rate")
        self.options, self.like, self.counts = options, like, Counter[str]()
        self.units = None if units is None else replace(units, carrier_frequency=options.carrier_frequency)
        self.slots = (
            MOST_DEFAULT_TARGETS
            if options.max_targets is None
            else check_integer("--max-targets", options.max_targets, 1)
        )
        self.pictured: tuple[int, Targets] | None = None

    def write(self, bursts: Iterator[FileBurst], output: Path, format_version: int) -> None:
        with writing_results(output, None) as writer:
            for burst in bursts:
                writer.append(self._add(burst))
            writer.constants.update(self.constants, format_version=format_version)
        self._print_summary()

    def _add(self, burst: FileBurst) -> dict[str, NDArray[Any]]:
        """The arrays to store for it."""
        options, number = self.options, self.counts["bursts"]
        settings = {
            name: options[name] for name in ("false_alarm", "max_targets") if options[name] is not None
        }
        settings |= {
            name: options[name]
            for name in ("phase_noise_variance", "own_oscillator", "static_clutter", "frame_gap")
        }
        radar = Radar(burst.frame, **burst.ranges, **settings)
        received, sent = (as_tensor(part, self.like) for part in (burst.received, burst.sent))
        if number and (missing := radar.fewest_frames - len(received)) > 0:
            # A few frames that are left over should not cost the whole file.
            received, sent = (pad(part.expand_as(received), (0, 0, 0, missing)) for part in (received, sent))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "a burst (holds more|is ambiguous)")
            found = radar(received, sent).cpu()
        self.counts.update(["bursts", *(name for name in _ADVICE if getattr(found, name))])
        self.counts.update(
            targets=int(found.num_targets), left_out=len(burst.received) - int(found.num_frames)
        )
        self.counts.update(searched=int("frequency_offset" in burst.place))
        if self.pictured is None or not self.pictured[1].num_targets:
            self.pictured = number, found
        arrays = {name: values for name, values in found.members().items() if name not in _NOT_STORED}
        arrays |= self._in_units(found)
        if number < options.show:
            self._print(f"Burst {number}", found, arrays)
        stored = {name: _widened(values, self.slots).numpy()[None] for name, values in arrays.items()}
        return stored | {name: np.array([value]) for name, value in burst.place.items()}

    def _in_units(self, found: Targets) -> dict[str, Tensor]:
        if (units := self.units) is None:
            return {}
        two_way = not self.options.one_way
        if units.carrier_frequency is not None:
            metres = found.in_metres(units, two_way)._asdict()
        else:
            metres = {"ranges": found.delays, "range_std": found.delay_std}
            metres = {name: units.range_from_delay(values, two_way) for name, values in metres.items()}
        return {
            "delays_seconds": units.seconds_from_delay(found.delays),
            "dopplers_hz": units.hz_from_doppler(found.dopplers),
            **metres,
        }

    def _print(self, label: str, found: Targets, arrays: dict[str, Tensor]) -> None:
        if (status := Status(int(found.status))) >= Status.NO_SIGNAL:
            print(f"{label}: {status.name.lower()}")
            return
        count, variance = int(found.num_targets), float(found.phase_noise_variance)
        frames, levels = counted(int(found.num_frames), "frame"), f"noise variance {found.noise_variance:.3g}"
        print(
            f"{label}: {counted(count, 'target')} in {frames}, {levels}"
            + f", σ² {variance:.2g}" * (variance > 0)
        )
        columns = {
            "delay": ("delays", "delay_std"),
            "Doppler": ("dopplers", "doppler_std"),
            "path [m]" if self.options.one_way else "range [m]": ("ranges", "range_std"),
            "speed [m/s]": ("speeds", "speed_std"),
        }
        columns = {title: names for title, names in columns.items() if names[0] in arrays}
        if count:
            print("  gain [dB]" + "".join(title.rjust(22) for title in columns))
        for slot in range(count):
            cells = (
                f"{arrays[value][slot]:.5g} ± {arrays[std][slot]:.2g}" for value, std in columns.values()
            )
            print(
                f"{2 * decibels(float(found.gains[slot].abs())):11.1f}"
                + "".join(cell.rjust(22) for cell in cells)
            )

    def _print_summary(self) -> None:
        counts = self.counts
        print(f"{counted(counts['targets'], 'target')} in {counted(counts['bursts'], 'burst')}.")
        if counts["searched"]:
            print(
                "The frames were searched for, so delays and ranges count from frame_start, and only their "
                "differences are physical. So are the Dopplers', unless --static-clutter sets their zero."
            )
        if counts["left_out"]:
            print(f"Left out as silent or not finite: {counted(counts['left_out'], 'frame')}.")
        for name, advice in _ADVICE.items():
            if counts[name]:
                print(f"{counts[name]} of {counts['bursts']} bursts {advice}.")

    def figure(self) -> Figure:
        assert self.pictured is not None
        figure = Figure((10, 4), layout="constrained")
        self.pictured[1].plot(units=self.units, two_way=not self.options.one_way, figure=figure)
        figure.suptitle(figure.get_suptitle().replace("Burst", f"Burst {self.pictured[0]}", 1))
        return figure


def _widened(values: Tensor, slots: int) -> Tensor:
    """A short burst has fewer slots."""
    if values.ndim == 0:
        return values
    return pad(values, (0, slots - len(values)), value=0 if values.is_complex() else math.nan)
