"""What ``receive`` says on standard error: how the link is doing, and what is missing of a file."""

import math
import shutil
import sys
import time
import warnings
from collections.abc import Iterable, Iterator

import numpy as np

from unfolded_jpnce.cli.recording import ROUGHEST_CLOCK_PPM
from unfolded_jpnce.cli.report import counted
from unfolded_jpnce.packets.file_assembly import Shortfall
from unfolded_jpnce.packets.framing import SHORTEST_BURST
from unfolded_jpnce.packets.receiver import PacketReceiver
from unfolded_jpnce.radio.diagnosis import diagnose, loudest_excerpt
from unfolded_jpnce.radio.filters import Samples
from unfolded_jpnce.radio.summary import RecordingSummary

# Between lines of progress on a terminal, and in a log [s].
_TERMINAL_INTERVAL, _LOG_INTERVAL = 0.5, 5.0
# A radio's buffers hold about this much [s].
_BEARABLE_LAG = 1.0


class Progress:
    """Of a stream at ``rate`` samples a second. Time spent waiting for samples is not the receiver's."""

    def __init__(self, receiver: PacketReceiver, rate: float) -> None:
        self._receiver, self._rate, self._samples = receiver, rate, 0
        self._busy, self._lag, self._has_warned = 0.0, 0.0, False
        self._shown, self._width = time.perf_counter(), 0
        self._excerpt: Samples = np.zeros(0, complex)
        self._current: tuple[float, int] | None = None

    def watched(self, blocks: Iterable[Samples]) -> Iterator[Samples]:
        for block in blocks:
            self._current = time.perf_counter(), block.shape[-1]
            yield block
            if self._receiver.mode is None:
                # A pipe cannot be read again.
                self._excerpt = loudest_excerpt([self._excerpt, np.atleast_2d(block)[0]])
            self._finish_block()
            if self._lag > _BEARABLE_LAG and not self._has_warned:
                self._has_warned = True
                self._clear()
                warnings.warn(
                    f"falling behind: {self._lag:.1f} s late at {self._rate:,.0f} samples a second "
                    "(--sample-rate). A live radio would lose samples; lower its rate, or record to a file",
                    stacklevel=1,
                )
            self._show()
        # The last frames are decoded once the samples have ended.
        self._current = time.perf_counter(), 0

    def finish(self) -> None:
        self._finish_block()
        self._clear()
        if self._samples:
            print(self._line() + " (behind)" * (self._speed < 1), file=sys.stderr)

    def diagnosis(self, is_raw: bool) -> str:
        """Why no file was heard of."""
        summary = self._receiver.summary
        if not self._samples:
            return "the input holds no samples."
        if (mode := self._receiver.mode) is not None:
            decoded = f"{summary.found - summary.unreliable:,} of {summary.found:,} frames decoded"
            cause = f"The SNR is too low for {mode}, or another signal interferes."
            return f"{decoded}, and none describes a file." + f" {cause}" * _mostly_fails(summary)
        cause = diagnose(self._excerpt, self._receiver.search, None, {}, summary.found >= SHORTEST_BURST)
        if is_raw and not summary.found and "--" not in cause:
            cause += ". If the samples are of another type, give --sample-type"
        return f"nothing decodes in {self._samples:,} samples. {cause}."

    def _finish_block(self) -> None:
        if self._current is not None:
            (started, count), self._current = self._current, None
            seconds = time.perf_counter() - started
            self._busy, self._samples = self._busy + seconds, self._samples + count
            self._lag = max(0, self._lag + seconds - count / self._rate)

    def _show(self) -> None:
        is_terminal, now = sys.stderr.isatty(), time.perf_counter()
        if now - self._shown > (_TERMINAL_INTERVAL if is_terminal else _LOG_INTERVAL):
            self._clear()
            self._shown, line = now, self._line()
            if self._lag > _BEARABLE_LAG:
                line += f", {self._lag:.0f} s behind"
            if is_terminal:
                # A line that wraps cannot be written over.
                line = line.replace("offset ", "")[: shutil.get_terminal_size().columns - 1]
            print(line, end="" if is_terminal else "\n", file=sys.stderr, flush=True)
            self._width = len(line) * is_terminal

    def _clear(self) -> None:
        if self._width:
            print(f"\r{' ' * self._width}\r", end="", file=sys.stderr)
            self._width = 0

    @property
    def _speed(self) -> float:
        return self._samples / self._rate / self._busy if self._busy else math.inf

    def _line(self) -> str:
        summary, search = self._receiver.summary, self._receiver.search
        parts = [f"{summary.found:,} frames, {summary.unreliable:,} block errors"]
        # Wrong bits hide much of the noise.
        if summary.found and not _mostly_fails(summary):
            parts.append(f"SNR {summary.snr_db:.1f} dB")
        if math.isfinite(summary.frequency_offset):
            hz = summary.frequency_offset * self._rate / (search.oversampling * search.length)
            parts.append(f"offset {hz / 1e3:+.1f} kHz")
        if summary.clock_offset_std_ppm < ROUGHEST_CLOCK_PPM:
            parts.append(f"{summary.clock_offset_ppm:+.0f} ppm")
        return ", ".join([*parts, f"{self._speed:.2f}× real time"])


def _mostly_fails(summary: RecordingSummary) -> bool:
    return 2 * summary.unreliable > summary.found


def what_is_missing(shortfall: Shortfall) -> str:
    gaps = [f"{start:,} to {stop - 1:,}" for start, stop in shortfall.gaps]
    gaps += [f"{shortfall.num_gaps - len(gaps):,} more stretches"] * (shortfall.num_gaps > len(gaps))
    whole = "; its end was not heard" if shortfall.length is None else f", of {shortfall.length:,}"
    return f"{shortfall.kept:,} bytes came{whole}." + f" Missing: bytes {', '.join(gaps)}." * bool(gaps)


def why_it_is_missing(shortfall: Shortfall, summary: RecordingSummary) -> str:
    if shortfall.failed_checksums:
        return "A block came whole but failed its checksum, as when two transmissions mix; receive it again."
    is_cut = summary.unreliable + summary.lost < shortfall.lacking or not shortfall.lacking
    causes = {
        f"{summary.unreliable:,} of {summary.found:,} frames did not decode": summary.unreliable,
        f"the stream has {counted(len(summary.drops), 'drop')} of samples": summary.drops,
        f"the signal has {counted(summary.bursts - 1, 'break')}": summary.bursts > 1,
        "the carrier lies at the edge of --max-frequency-offset": summary.offset_at_edge,
        "part of the transmission is not in the recording": is_cut,
    }
    lacking = (
        f"It lacks at least {counted(shortfall.lacking, 'frame')}"
        if shortfall.lacking
        else "Blocks are missing"
    )
    remedy = "Send it in a loop, or with more --repair or a lower --code-rate."
    return f"{lacking}: {', and '.join(filter(causes.get, causes))}. {remedy}"
