"""Sharing a call's frames among the CPU's cores.

Torch's own threads split each operation, and ours are too small for that. So threads share the frames of
each long kernel, or take whole chunks of a large batch.
"""

import contextvars
import ctypes
import functools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from typing import TypeVar

import torch
from threadpoolctl import ThreadpoolController

from unfolded_jpnce._core.modules import is_as_shipped
from unfolded_jpnce._core.tracing import is_traced

Item = TypeVar("Item")

# They take turns at the interpreter, which holds a tenth of the work or more.
MOST_THREADS = 8


class _Interrupted(Exception):
    """Ends a thread's chunk once its call has failed."""


class _Team:
    """The threads that share one piece of work, and those of them that have ``finished``."""

    def __init__(self, size: int) -> None:
        self.size, self.stop = size, threading.Event()
        self.finished: list[int] = []


class _Own(threading.local):
    """The caller's ``cores`` while torch's threads are held down, and in shared work its ``team``."""

    team: _Team | None = None
    cores: int | None = None


_OWN = _Own()


@contextmanager
def without_torch_threads(wanted: bool) -> Iterator[None]:
    """For code whose operations are all small. Torch's threads would spin between them, and hold up ours."""
    cores = torch.get_num_threads()
    if cores == 1 or not wanted:
        yield
        return
    with torch_on_one_thread():
        try:
            _OWN.cores = cores
            yield
        finally:
            _OWN.cores = None


def torch_on_one_thread() -> ExitStack:
    """In this thread alone. ``torch.set_num_threads`` would also set the count of threads yet to begin."""
    # Torch settles a thread's count when it is first read, which would undo the limit.
    torch.get_num_threads()
    (openmp, set_mkl_threads), undo = _thread_libraries(), ExitStack()
    undo.enter_context(openmp.limit(limits=1))
    undo.callback(set_mkl_threads, set_mkl_threads(1))
    return undo


@functools.cache
def _thread_libraries() -> tuple[ThreadpoolController, Callable[[int], int]]:
    """Torch's x86 builds have an MKL inside them, which threadpoolctl does not see."""
    set_mkl_threads = getattr(ctypes.CDLL(torch._C.__file__), "MKL_Set_Num_Threads_Local", int)
    return ThreadpoolController().select(user_api="openmp"), set_mkl_threads


def idle_cores() -> int:
    """Those that :func:`without_torch_threads` has freed, or a share of those that the team has left."""
    if (team := _OWN.team) is None:
        return min(_OWN.cores or 1, MOST_THREADS)
    return team.size // (team.size - len(team.finished))


def chunk_threads(module: torch.nn.Module, most: int, thread_bytes: float, memory_limit: int) -> int:
    """How many threads should take chunks, if the work suffices for ``most`` and each needs these bytes."""
    if is_traced():
        return 1
    threads = min(idle_cores(), most, int(memory_limit // thread_bytes))
    # Chunks for some of the cores would leave the others out of the kernels too.
    if threads <= 1 or 2 * threads <= idle_cores():
        return 1
    # Torch's modes, such as a default device, hold for one thread only.
    if torch._C._len_torch_function_stack() or torch._C._len_torch_dispatch_stack():
        return 1
    # A user's own steps and hooks may keep state, and expect to be called in turn.
    return threads if is_as_shipped(module) else 1


def check_interruption() -> None:
    if _OWN.team is not None and _OWN.team.stop.is_set():
        raise _Interrupted


def in_threads(work: Callable[[Item], None], items: Sequence[Item], threads: int) -> None:
    """Call ``work`` on every item, here and in other threads, without gradients."""
    team, waiting, inferring = _Team(threads), iter(items), torch.is_inference_mode_enabled()

    def run() -> None:
        outer, _OWN.team = _OWN.team, team
        try:
            with torch.inference_mode(inferring), torch.no_grad():
                for item in waiting:
                    check_interruption()
                    work(item)
        except _Interrupted:
            pass
        except BaseException:
            team.stop.set()
            raise
        finally:
            _OWN.team = outer
            team.finished.append(threading.get_ident())

    helpers = [_pool().submit(contextvars.copy_context().run, run) for _ in range(threads - 1)]
    try:
        run()
        for helper in helpers:
            if not helper.cancel():
                helper.result()
    finally:
        team.stop.set()
        wait([helper for helper in helpers if not helper.cancel()])


@functools.cache
def _pool() -> ThreadPoolExecutor:
    """Kept, since a new thread starts with a cold heap, and often on its parent's core."""
    return ThreadPoolExecutor(MOST_THREADS - 1, "unfolded-jpnce", torch_on_one_thread)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)
