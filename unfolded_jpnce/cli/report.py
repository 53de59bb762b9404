"""What ``estimate`` and ``decode`` print and store about the channel."""

import cmath
from collections import Counter
from operator import itemgetter
from typing import Any

import torch
from torch import Tensor

from unfolded_jpnce._core.batching import map_tensors, select
from unfolded_jpnce._core.numerics import power
from unfolded_jpnce.estimators.estimate import ChannelEstimate, Status
from unfolded_jpnce.estimators.path_count import distinct_paths
from unfolded_jpnce.evaluation.results import decibels
from unfolded_jpnce.link.units import Units

# Half a terminal's height.
_MOST_PRINTED_PATHS = 12


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


class ChannelReport:
    """Prints the first frames as they come, and a summary of all at the end."""

    def __init__(self, length: int, sample_rate: float | None, oversampling: float, show: int) -> None:
        self.length, self.sample_rate, self.show = length, sample_rate, show
        self.units = None if sample_rate is None else Units(sample_rate / oversampling, length)
        self.statuses: Counter[Status] = Counter()
        self._has_antennas = False
        self.sums: Counter[str] = Counter()
        self.constants: dict[str, Any] = {} if sample_rate is None else {"sample_rate": sample_rate}

    @property
    def count(self) -> int:
        return self.statuses.total()

    def add(self, received: Tensor, estimate: ChannelEstimate) -> dict[str, Any]:
        """Take in a block of frames, and return the arrays to store for it."""
        # The status and the flags of a frame are those of its best and of its worst antenna and stream.
        self._has_antennas, axes = received.ndim == 3, estimate.status.ndim
        has_streams, antennas = axes == received.ndim, received[..., 0].numel() // len(received)
        each = map_tensors(
            lambda part: part.reshape(len(part), estimate.status[0].numel(), *part.shape[axes:]), estimate
        )
        status, usable = each.status.amin(1), each.status < Status.NO_SIGNAL
        for index in range(min(len(received), self.show - self.count)):
            frame = map_tensors(itemgetter(index), each)
            for stream, antenna in enumerate(frame.status.view(-1, antennas).argmin(1).tolist()):
                label = f", stream {stream}" * has_streams + f", antenna {antenna}" * self._has_antennas
                row = stream * antennas + antenna
                self._print_frame(f"Frame {self.count + index}{label}", select(frame, slice(row, row + 1)))
        self.statuses.update(map(Status, status.tolist()))
        members = {**each.members(), "usable": usable}
        powers = power(received.to(torch.complex128)).mean(-1).view(len(usable), antennas)
        members["power"] = powers.repeat(1, usable.shape[1] // antennas)
        for name in members.keys() & {"power", "usable", "noise_variance", "phase_noise_variance"}:
            self.sums[name] += members[name][usable].double().sum().item()  # type: ignore[assignment]
        for name in members.keys() & {"structured_residual", "at_edge"}:
            self.sums[name] += int((members[name] & usable).any(1).sum())
        arrays = {name: values.cpu().numpy() for name, values in estimate.members().items()}
        if self.units is not None:
            arrays["delays_seconds"] = self.units.seconds_from_delay(estimate.delays).cpu().numpy()
            arrays["dopplers_hz"] = self.units.hz_from_doppler(estimate.dopplers).cpu().numpy()
        self.constants.update(c1=estimate.c1, lags=estimate.lags)
        if estimate.pulse is not None and estimate.pulse.is_continuous:
            self.constants.update(pulse=estimate.pulse.shape, rolloff=estimate.pulse.rolloff)
        return arrays

    def print_summary(self) -> None:
        total, sums = self.count, self.sums
        counts = ", ".join(
            f"{count} {status.name.lower()}" for status, count in sorted(self.statuses.items())
        )
        print(f"{total} frames of {self.length} samples: {counts}.")
        if sums["usable"]:
            noise = sums["noise_variance"] / sums["usable"]
            below = decibels(sums["power"]) - decibels(sums["noise_variance"])
            print(f"Noise variance: {noise:.3g}, {below:.1f} dB below the received power.")
        if sums["usable"] and "phase_noise_variance" in sums:
            print(f"Phase-noise variance: {sums['phase_noise_variance'] / sums['usable']:.2g} rad² a sample.")
        if sums["structured_residual"]:
            print(
                f"The model does not fit {sums['structured_residual']:.0f} of {total} frames: the "
                "residual is not noise-like. Try wider ranges or --pulse, and check the reference. Impulses, "
                "clipping, or more paths than a frame can resolve, do this too."
                + " Antennas must share one oscillator; --antenna takes one alone."
                * self._has_antennas
            )
        if sums["at_edge"]:
            print(
                f"{sums['at_edge']:.0f} of {total} frames have a path at the edge of the search "
                "range. If paths "
                "may lie beyond it, raise --max-delay or --max-doppler."
            )

    def _print_frame(self, label: str, frame: ChannelEstimate) -> None:
        status, count = Status(int(frame.status)), int(frame.num_paths)
        if status >= Status.NO_SIGNAL:
            print(f"{label}: {status.name.lower()}")
            return
        print(f"{label}: {count} paths, noise variance {float(frame.noise_variance):.3g}")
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
