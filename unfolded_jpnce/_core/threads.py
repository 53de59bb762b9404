"""Sharing a call's frames among the CPU's cores.

Torch's own threads split each operation, and ours are too small for that. Here each thread takes whole
chunks from start to end, and kernels release the interpreter while they run.
"""

import contextvars
import functools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from typing import TypeVar

import torch
from torch import Tensor

from unfolded_jpnce._core.compiled import bound_kernel, is_compiled

Item = TypeVar("Item")


# They take turns at the interpreter, which holds a tenth to a third of the work.
MOST_THREADS = 8
# For each thread. With fewer, its kernels end before another thread is through the code between them.
_LEAST_SAMPLES = 1024


class _Interrupted(Exception):
    """Ends a thread's chunk once its call has failed."""


class _Own(threading.local):
    """``cores`` is the caller's thread count, while torch's own is held down."""

    stop: threading.Event | None = None
    cores: int | None = None


_OWN = _Own()


@contextmanager
def without_torch_threads(like: Tensor) -> Iterator[None]:
    """For code whose operations are all small. Torch's threads would spin between them, and hold up ours."""
    cores = torch.get_num_threads()
    if cores == 1 or not is_compiled(like):
        yield
        return
    try:
        _OWN.cores = cores
        torch.set_num_threads(1)
        yield
    finally:
        _OWN.cores = None
        torch.set_num_threads(cores)


def thread_count(like: Tensor, samples: int, thread_bytes: float, memory_limit: int) -> int:
    """How many threads should share this many ``samples``, if each needs ``thread_bytes`` to work in."""
    # Torch's modes, such as a default device, hold for one thread only.
    if (
        not is_compiled(like)
        or _OWN.stop is not None
        or torch._C._len_torch_function_stack()
        or torch._C._len_torch_dispatch_stack()
    ):
        return 1
    fitting = int(memory_limit // thread_bytes)
    return max(
        1, min(_OWN.cores or torch.get_num_threads(), MOST_THREADS, samples // _LEAST_SAMPLES, fitting)
    )


def check_interruption() -> None:
    if _OWN.stop is not None and _OWN.stop.is_set():
        raise _Interrupted


def run_shared_kernel(name: str, count: int, *arguments: object) -> None:
    """``run_kernel`` for one that takes long on each frame. Idle cores join in, if torch's are held down."""
    call, threads = bound_kernel(name, arguments), min(_OWN.cores or 1, MOST_THREADS, count)
    if threads <= 1 or _OWN.stop is not None:
        call(0, count)
    else:
        in_threads(lambda frame: call(frame, frame + 1), range(count), threads)


def in_threads(work: Callable[[Item], None], items: Sequence[Item], threads: int) -> None:
    """Call ``work`` on every item, without gradients, here and in other threads that share out torch's."""
    stop, usual, inferring = threading.Event(), torch.get_num_threads(), torch.is_inference_mode_enabled()
    waiting = iter(items)

    def run() -> None:
        # Reading the count settles this thread's, which would otherwise follow the next one set.
        if torch.get_num_threads() != max(1, usual // threads):
            torch.set_num_threads(max(1, usual // threads))
        _OWN.stop = stop
        try:
            with torch.inference_mode(inferring), torch.no_grad():
                for item in waiting:
                    check_interruption()
                    work(item)
        except _Interrupted:
            pass
        except BaseException:
            stop.set()
            raise
        finally:
            _OWN.stop = None

    helpers = [_pool().submit(contextvars.copy_context().run, run) for _ in range(threads - 1)]
    try:
        run()
        for helper in helpers:
            if not helper.cancel():
                helper.result()
    finally:
        stop.set()
        wait([helper for helper in helpers if not helper.cancel()])
        # The count is each thread's own, but new threads start from the last one set.
        torch.set_num_threads(usual)


@functools.cache
def _pool() -> ThreadPoolExecutor:
    """Kept, since a new thread starts with a cold heap, and often on its parent's core."""
    return ThreadPoolExecutor(MOST_THREADS - 1, "unfolded-jpnce")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)
