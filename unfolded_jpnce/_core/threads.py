"""Sharing a call's frames among the CPU's cores.

Torch's own threads split each operation, and ours are too small for that. Here each thread takes whole
chunks from start to end, and kernels release the interpreter while they run.
"""

import contextvars
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from typing import TypeVar

import torch
from torch import Tensor

from unfolded_jpnce._core.compiled import is_compiled

Item = TypeVar("Item")


# They take turns at the interpreter, which holds a tenth to a third of the work.
MOST_THREADS = 8
# For each thread. With fewer, its kernels end before another thread is through the code between them.
_LEAST_SAMPLES = 1024


class _Interrupted(Exception):
    """Ends a thread's chunk once its call has failed."""


class _Own(threading.local):
    stop: threading.Event | None = None


_OWN = _Own()


def thread_count(like: Tensor, samples: int, thread_bytes: float, memory_limit: int) -> int:
    """How many threads should share this many ``samples``, if each needs ``thread_bytes`` to work in."""
    # Torch's modes, such as a default device, hold for one thread only.
    if not is_compiled(like) or torch._C._len_torch_function_stack() or torch._C._len_torch_dispatch_stack():
        return 1
    fitting = int(memory_limit // thread_bytes)
    return max(1, min(torch.get_num_threads(), MOST_THREADS, samples // _LEAST_SAMPLES, fitting))


def check_interruption() -> None:
    if _OWN.stop is not None and _OWN.stop.is_set():
        raise _Interrupted


def in_threads(work: Callable[[Item], None], items: Sequence[Item], threads: int) -> None:
    """Call ``work`` on every item, without gradients. The threads share out torch's own."""
    stop, usual, inferring = threading.Event(), torch.get_num_threads(), torch.is_inference_mode_enabled()

    def begin() -> None:
        _OWN.stop = stop
        # Reading the count settles this thread's, which would otherwise follow the next one set.
        torch.get_num_threads()
        torch.set_num_threads(max(1, usual // threads))

    def run(item: Item) -> None:
        with torch.inference_mode(inferring), torch.no_grad():
            work(item)

    pool = ThreadPoolExecutor(threads, "unfolded-jpnce", begin)
    try:
        tasks = [pool.submit(contextvars.copy_context().run, run, item) for item in items]
        for task in wait(tasks, return_when=FIRST_EXCEPTION).done:
            task.result()
    finally:
        stop.set()
        pool.shutdown(cancel_futures=True)
        # The count is each thread's own, but new threads start from the last one set.
        torch.set_num_threads(usual)
