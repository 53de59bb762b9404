"""Standard input and named pipes: raw IQ as it arrives, or any format through a file, since readers seek."""

import queue
import shutil
import sys
import tempfile
import threading
import time
import weakref
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO, Any

from numpy.typing import NDArray

from unfolded_jpnce.io.samples import SampleType
from unfolded_jpnce.io.stored import Capture

STDIN = Path("-")
# How the formats begin that are otherwise known by their suffix.
_SIGNATURES = {b"\x93NUMPY": ".npy", b"PK\x03\x04": ".npz", b"MATLAB ": ".mat"}
# Together 32 MiB: two seconds of cf32 at 1.92 MS/s.
_READ_BYTES, _WAITING_READS = 2**16, 2**9
_DRAIN_SECONDS = 2.0


def is_pipe(path: Path) -> bool:
    return path == STDIN or path.is_fifo()


def is_stream(path: Path) -> bool:
    """A pipe or a device, which is read or written in place."""
    return is_pipe(path) or path.is_char_device()


def opened_stream(path: Path, mode: str, buffering: int = -1) -> IO[bytes]:
    """``-`` is standard input or output, which closing leaves open."""
    if path != STDIN:
        return path.open(mode, buffering)
    return open((sys.stdin if "r" in mode else sys.stdout).fileno(), mode, buffering, closefd=False)


class SamplePipe:
    """Raw IQ. A thread keeps the pipe empty, so that a radio need not wait while a block is decoded.

    Each block is all that has come since the last, up to about ``size`` samples.
    """

    def __init__(self, path: Path, kind: SampleType, size: int) -> None:
        _check_piped(path)
        self._kind, self._size = kind, size
        self._reads: queue.Queue[bytes | OSError] = queue.Queue(_WAITING_READS)
        self._has_ended = False
        threading.Thread(target=self._read, args=[path], daemon=True).start()

    def _read(self, path: Path) -> None:
        try:
            with opened_stream(path, "rb", 0) as file:
                for data in iter(partial(file.read, _READ_BYTES), b""):
                    self._reads.put(data)
            self._reads.put(b"")
        except OSError as error:
            self._reads.put(error)

    def _next(self, timeout: float | None = None) -> bytes:
        if isinstance(data := self._reads.get(timeout=timeout), OSError):
            raise data
        self._has_ended = not data
        return data

    def __iter__(self) -> Iterator[NDArray[Any]]:
        held, size = bytearray(), self._kind.size
        while not self._has_ended:
            held += self._next()
            while not self._reads.empty() and len(held) + _READ_BYTES <= self._size * size:
                held += self._next()
            whole = len(held) - len(held) % size
            block, held = self._kind.decode(bytes(held[:whole])), held[whole:]
            yield block

    def drain(self) -> None:
        """Let a writer that is about to end do so, without a broken pipe."""
        end = time.monotonic() + _DRAIN_SECONDS
        with suppress(queue.Empty):
            while not self._has_ended and (left := end - time.monotonic()) > 0:
                self._next(left)


def _check_piped(path: Path) -> None:
    if path == STDIN and sys.stdin.isatty():
        raise ValueError("- stands for standard input, which is a terminal; pipe the samples in")


def read_pipe(path: Path, read: Callable[[Path], Capture]) -> Capture:
    """``read`` all that comes through it, from a temporary file that goes when nothing refers to it."""
    _check_piped(path)
    with ExitStack() as cleaning:
        copy = Path(tempfile.mkdtemp(), path.name)
        cleaning.callback(shutil.rmtree, copy.parent, ignore_errors=True)
        with ExitStack() as files:
            source = files.enter_context(opened_stream(path, "rb"))
            head = source.read(max(map(len, _SIGNATURES)))
            suffix = next((suffix for mark, suffix in _SIGNATURES.items() if head.startswith(mark)), "")
            copy = copy.with_suffix(copy.suffix or suffix)
            file = files.enter_context(copy.open("wb"))
            file.write(head)
            shutil.copyfileobj(source, file)
        try:
            capture = read(copy)
        except ValueError as error:
            name = "standard input" if path == STDIN else str(path)
            raise ValueError(str(error).replace(str(copy), name)) from error
        weakref.finalize(capture.received.read, cleaning.pop_all().close)
    return replace(capture, files=[*capture.files, path])
