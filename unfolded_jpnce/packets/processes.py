"""Sharing a burst's frames among processes. Threads gain little, since they take turns at the interpreter."""

import multiprocessing
import signal
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import pairwise
from multiprocessing.connection import Connection

import numpy as np
import torch

from unfolded_jpnce._core.threads import torch_on_one_thread
from unfolded_jpnce.packets.decoding import Decoded, FrameDecoder
from unfolded_jpnce.packets.modes import Mode
from unfolded_jpnce.radio.synchronisation import AlignedFrames

# Fewer would mostly pay the overhead of a call.
_LEAST_SHARED_FRAMES = 64


class SharedDecoder:
    """A :class:`FrameDecoder` in this process and in others, which take seconds to start and then join in."""

    def __init__(self, build: Callable[[], FrameDecoder], processes: int) -> None:
        self._build, self._own, self._wanted = build, build(), processes - 1
        self._workers: list[_Worker] = []

    def __call__(self, mode: Mode, frames: AlignedFrames) -> Decoded:
        most = len(frames.starts) // _LEAST_SHARED_FRAMES - 1
        if most > 0 and not self._workers:
            self._workers = [_Worker(self._build, mode, frames.part(slice(1))) for _ in range(self._wanted)]
        if not self._workers:
            return self._own(mode, frames)
        ready = [worker for worker in self._workers if worker.is_ready()][: max(0, most)]
        edges = np.linspace(0, len(frames.starts), len(ready) + 2).astype(int)
        own, *parts = (frames.part(slice(*ends)) for ends in pairwise(edges))
        for worker, part in zip(ready, parts, strict=True):
            worker.give(mode, part)
        with torch_on_one_thread():
            found = [self._own(mode, own)]
            found += [
                worker.take() or self._own(mode, part) for worker, part in zip(ready, parts, strict=True)
            ]
        return Decoded(
            [content for part in found for content in part.contents],
            np.concatenate([part.noise_variance for part in found]),
            np.concatenate([part.usable for part in found]),
        )

    def close(self) -> None:
        for worker in self._workers:
            worker.close()


class _Worker:
    """It is ready once it has decoded a first frame, and so has loaded its kernels."""

    def __init__(self, build: Callable[[], FrameDecoder], mode: Mode, first: AlignedFrames) -> None:
        # A fork would copy the locks of torch's threads.
        context = multiprocessing.get_context("spawn")
        self._connection, theirs = context.Pipe()
        self._process = context.Process(target=_serve, args=(theirs, build), daemon=True)
        with _ignoring_interrupts():
            self._process.start()
        theirs.close()
        self._is_busy = False
        self.give(mode, first)

    def is_ready(self) -> bool:
        if self._is_busy and not self._connection.closed and self._connection.poll():
            self.take()
        return not (self._is_busy or self._connection.closed)

    def give(self, mode: Mode, frames: AlignedFrames) -> None:
        self._is_busy = True
        # A worker that has died shows it in `take`.
        with suppress(OSError):
            self._connection.send((mode, frames))

    def take(self) -> Decoded | None:
        self._is_busy = False
        try:
            decoded: Decoded = self._connection.recv()
        except (EOFError, OSError):
            warnings.warn("a decoding process has ended; the others take over its frames", stacklevel=1)
            self.close()
            return None
        return decoded

    def close(self) -> None:
        self._process.kill()
        self._process.join()
        self._connection.close()


@contextmanager
def _ignoring_interrupts() -> Iterator[None]:
    """A process inherits this, so Ctrl-C spares it during its imports too. Only the main thread can ask."""
    with ExitStack() as restoring:
        handler = signal.getsignal(signal.SIGINT)
        if threading.current_thread() is threading.main_thread() and handler is not None:
            restoring.callback(signal.signal, signal.SIGINT, handler)
            signal.signal(signal.SIGINT, signal.SIG_IGN)
        yield


def _serve(connection: Connection, build: Callable[[], FrameDecoder]) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    torch.set_num_threads(1)
    decode = build()
    with suppress(EOFError, OSError):
        while True:
            connection.send(decode(*connection.recv()))
