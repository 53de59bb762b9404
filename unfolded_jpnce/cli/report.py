"""What ``estimate`` and ``decode`` print and store about the channel."""

import cmath
from collections import Counter
from typing import Any

import torch
from torch import Tensor

from unfolded_jpnce._core.batching import select
from unfolded_jpnce._core.numerics import power
from unfolded_jpnce.cli.source import FrameSource
from unfolded_jpnce.estimators.estimate import ChannelEstimate, Status
from unfolded_jpnce.estimators.path_count import distinct_paths
from unfolded_jpnce.evaluation.results import decibels
from unfolded_jpnce.link.units import Units

# Half a terminal's height.
_MOST_PRINTED_PATHS = 12


class ChannelReport:
    """Prints the first frames as they come, and a summary of all at the end."""

    def __init__(self, source: FrameSource, show: int) -> None:
        self.source, self.show = source, show
        self.units = None if source.sample_rate is None else Units(source.sample_rate, source.length)
        self.statuses: Counter[Status] = Counter()
        self.sums: Counter[str] = Counter()
        self.constants: dict[str, Any] = {}
        if self.units is not None:
            self.constants["sample_rate"] = self.units.sample_rate
        if source.positions is not None:
            offset, text = source.positions.frequency_offset, ""
            self.constants["frequency_offset"] = offset
            if self.units is not None:
                self.constants["frequency_offset_hz"] = self.units.hz_from_doppler(offset)
                text = f" ({self.units.hz_from_doppler(offset):+.0f} Hz)"
            print(
                f"Found {len(source.positions.starts)} frames, the first at sample "
                f"{source.positions.starts[0]}. "
                f"Frequency offset: {offset:+.2f} subcarrier spacings{text}."
            )

    def add(self, rows: slice, received: Tensor, estimate: ChannelEstimate) -> dict[str, Any]:
        """Take in a block of frames, and return the arrays to store for it."""
        for index in range(max(0, min(rows.stop, self.show) - rows.start)):
            self._print_frame(rows.start + index, select(estimate, slice(index, index + 1)))
        members, usable = estimate.members(), estimate.status < Status.NO_SIGNAL
        self.statuses.update(map(Status, estimate.status.tolist()))
        members["power"], members["usable"] = power(received.to(torch.complex128)).mean(-1), usable
        for name in (
            "power",
            "usable",
            "noise_variance",
            "phase_noise_variance",
            "structured_residual",
            "at_edge",
        ):
            self.sums[name] += members[name][usable].double().sum().item()  # type: ignore[assignment]
        arrays = {name: values.cpu().numpy() for name, values in estimate.members().items()}
        if self.units is not None:
            arrays["delays_seconds"] = self.units.seconds_from_delay(estimate.delays).cpu().numpy()
            arrays["dopplers_hz"] = self.units.hz_from_doppler(estimate.dopplers).cpu().numpy()
        self.constants.update(c1=estimate.c1, lags=estimate.lags)
        if estimate.pulse is not None and estimate.pulse.is_continuous:
            self.constants.update(pulse=estimate.pulse.shape, rolloff=estimate.pulse.rolloff)
        return {**arrays, **self.source.timing(rows)}

    def print_summary(self) -> None:
        total, sums = self.statuses.total(), self.sums
        counts = ", ".join(
            f"{count} {status.name.lower()}" for status, count in sorted(self.statuses.items())
        )
        print(f"{total} frames of {self.source.length} samples: {counts}.")
        if sums["usable"]:
            noise = sums["noise_variance"] / sums["usable"]
            below = decibels(sums["power"]) - decibels(sums["noise_variance"])
            print(f"Noise variance: {noise:.3g}, {below:.1f} dB below the received power.")
            print(f"Phase-noise variance: {sums['phase_noise_variance'] / sums['usable']:.2g} rad² a sample.")
        if sums["structured_residual"]:
            print(
                f"The model does not fit {sums['structured_residual']:.0f} of {total} frames: the "
                "residual is not "
                "noise-like. Try wider ranges or --pulse, and check the reference."
            )
        if sums["at_edge"]:
            print(
                f"{sums['at_edge']:.0f} of {total} frames have a path at the edge of the search "
                "range. If paths "
                "may lie beyond it, raise --max-delay or --max-doppler."
            )

    def _print_frame(self, number: int, frame: ChannelEstimate) -> None:
        status, count = Status(int(frame.status)), int(frame.num_paths)
        if status >= Status.NO_SIGNAL:
            print(f"Frame {number}: {status.name.lower()}")
            return
        print(f"Frame {number}: {count} paths, noise variance {float(frame.noise_variance):.3g}")
        if count:
            print(
                "    delay  Doppler  gain [dB]  angle [rad]"
                + ("  delay [µs]  Doppler [Hz]" if self.units else "")
            )
        for delay, doppler, gain in distinct_paths(frame)[:_MOST_PRINTED_PATHS]:
            line = f"  {delay:7.2f}  {doppler:+7.3f}  {decibels(abs(gain) ** 2):9.1f}"
            line += f"  {cmath.phase(gain):+11.2f}"
            if self.units is not None:
                line += f"  {self.units.seconds_from_delay(delay) * 1e6:10.4g}"
                line += f"  {self.units.hz_from_doppler(doppler):+12.0f}"
            print(line)
        if count > _MOST_PRINTED_PATHS:
            print(f"  and {count - _MOST_PRINTED_PATHS} weaker ones")
