"""Frame-wise operations on immutable records of tensors.

A record is a frozen dataclass whose tensors have the frames on their first axis. A first axis
of length 1 is shared by all frames.
"""

import dataclasses
import functools
import math
import operator
import threading
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any, TypeVar

import torch
from torch import Tensor

from unfolded_jpnce._core.checks import DEFAULT_MEMORY_LIMIT
from unfolded_jpnce._core.threads import check_interruption, in_threads
from unfolded_jpnce._core.tracing import check_can_stop, may_need_gradient

Record = TypeVar("Record")

# Reading a stop flag makes a GPU wait, so there it is read only this often.
_ACCELERATOR_CHECK_INTERVAL = 4
# Of a memory limit. The rest is for the chunk that this one is a step of, and for the libraries' workspaces.
_CHUNK_SHARE = 0.5


def map_tensors(function: Callable[..., Tensor], first: Record, *others: Record) -> Record:
    """Apply ``function`` to the matching tensors of the records, through nested ones."""
    record: Any = first
    if isinstance(record, Tensor):
        record = function(first, *others)
    elif names := _field_names(record.__class__):
        old = [getattr(record, name) for name in names]
        new = [
            map_tensors(function, part, *[getattr(other, name) for other in others])
            for name, part in zip(names, old, strict=True)
        ]
        if any(map(operator.is_not, new, old)):
            record = type(record)(**dict(zip(names, new, strict=True)))
    result: Record = record
    return result


@functools.cache
def _field_names(kind: type) -> tuple[str, ...]:
    return (
        tuple(field.name for field in dataclasses.fields(kind) if field.init)
        if dataclasses.is_dataclass(kind)
        else ()
    )


def tensors_in(record: Any) -> list[Tensor]:
    """Through nested records and tuples, the outer ones first."""
    parts = [record]
    for part in parts:
        if isinstance(part, tuple):
            parts += part
        elif names := _field_names(part.__class__):
            parts += [getattr(part, name) for name in names]
    return [part for part in parts if isinstance(part, Tensor)]


def tensor_members(record: Any) -> dict[str, Tensor]:
    """Its own tensors under their names."""
    values = {name: getattr(record, name) for name in _field_names(record.__class__)}
    return {name: value for name, value in values.items() if isinstance(value, Tensor)}


def select(record: Record, index: Tensor | slice) -> Record:
    return map_tensors(lambda tensor: tensor if len(tensor) == 1 else tensor[index], record)


def put(record: Record, index: Tensor, rows: Record) -> Record:
    """``record`` with its frames ``index`` replaced by ``rows``, in its own precision."""
    return map_tensors(lambda whole, new: whole.index_put((index,), new.to(whole.dtype)), record, rows)


def on_rows(wanted: Tensor, work: Callable[[Record], Record], record: Record, read_host: bool) -> Record:
    """``record`` with ``work`` done on the frames ``wanted``. Leaving the others out reads the host."""
    if not read_host:
        return choose(wanted, work(record), record)
    rows = wanted.nonzero()[:, 0]
    if len(rows) == len(wanted):
        return work(record)
    return put(record, rows, work(select(record, rows))) if len(rows) else record


def choose(condition: Tensor, if_true: Record, if_false: Record) -> Record:
    """``torch.where`` with one condition for each frame, or for each of its antennas."""

    def pick(yes: Tensor, no: Tensor) -> Tensor:
        if yes is no:
            return yes
        return torch.where(condition.view(*condition.shape, *[1] * (yes.ndim - condition.ndim)), yes, no)

    return map_tensors(pick, if_true, if_false)


def concatenate(records: Sequence[Record]) -> Record:
    return map_tensors(lambda *parts: torch.cat(parts), *records)


def on_accelerator(like: Tensor) -> bool:
    return not like.is_cpu


def chunk_length(
    like: Tensor, item_bytes: float, cpu_bytes: int, memory_limit: int = DEFAULT_MEMORY_LIMIT
) -> int:
    """How many items to work at a time: a CPU is fastest near its cache, a GPU when it is full."""
    budget = _CHUNK_SHARE * memory_limit
    if not on_accelerator(like):
        budget = min(budget, cpu_bytes)
    return max(1, int(budget // item_bytes))


def in_chunks(function: Callable[[slice], Record], count: int, chunk_size: int) -> Record:
    """Join ``function``'s results for even slices of ``count`` frames, at most ``chunk_size`` each."""
    chunk_size = math.ceil(count / math.ceil(count / chunk_size))
    first = function(slice(0, chunk_size))
    if count <= chunk_size:
        return first
    starts = range(chunk_size, count, chunk_size)
    if torch.is_grad_enabled() and any(map(may_need_gradient, tensors_in(first))):
        return concatenate([first, *(function(slice(i, i + chunk_size)) for i in starts)])
    # Filling one buffer keeps small results from fragmenting the heap between large temporaries.
    whole = map_tensors(lambda part: part.new_empty(count, *part.shape[1:]), first)
    for start in (0, *starts):
        rows = slice(start, start + chunk_size)
        map_tensors(Tensor.copy_, select(whole, rows), function(rows) if start else first)
    return whole


def in_shared_chunks(
    function: Callable[[slice], Record], count: int, chunk_size: int, threads: int
) -> Record:
    """:func:`in_chunks`, with the chunks shared among ``threads``."""
    threads = min(threads, count)
    if threads <= 1:
        return in_chunks(function, count, chunk_size)
    size = math.ceil(count / (threads * math.ceil(count / (threads * chunk_size))))
    wholes: list[Record] = []
    filling = threading.Lock()

    def work(start: int) -> None:
        found = function(slice(start, start + size))
        with filling:
            if not wholes:
                wholes.append(map_tensors(lambda part: part.new_empty(count, *part.shape[1:]), found))
            map_tensors(Tensor.copy_, select(wholes[0], slice(start, start + size)), found)

    in_threads(work, range(0, count, size), threads)
    return wholes[0]


def with_batch_shape(record: Record, shape: torch.Size) -> Record:
    """Give the first ``shape.numel()`` frames that shape, as ordinary tensors of their own."""
    count = shape.numel()
    return map_tensors(lambda part: part[:count].reshape((*shape, *part.shape[1:])).clone(), record)


def without_gradients(like: Tensor) -> AbstractContextManager[object]:
    """Inference mode, which saves a tenth of the time; tensors without data cannot enter it."""
    return torch.no_grad() if like.is_meta else torch.inference_mode()


State = TypeVar("State")


def iterate(
    state: State,
    step: Callable[[State, int], tuple[State, Tensor]],
    summarise: Callable[[State], Record],
    max_steps: int,
    stop_early: bool,
    check_interval: int | None = None,
) -> tuple[Record, Tensor, Tensor]:
    """Step each frame until it reports that it is done; finished frames leave the batch.

    Returns each frame's summary, its number of steps, and whether it finished by itself.
    With ``stop_early`` off, every step runs and nothing is read back to the host.
    """
    state, done = step(state, 0)
    if stop_early:
        check_can_stop(done)
    steps = torch.ones_like(done, dtype=torch.long)
    frames = torch.arange(len(done), device=done.device)
    interval = check_interval or (_ACCELERATOR_CHECK_INTERVAL if on_accelerator(done) else 1)
    parts = []
    for index in range(1, max_steps):
        check_interruption()
        checked = stop_early and index % interval == 0
        if checked and (finished := int(done.sum())):
            if finished == len(done):
                break
            leaving, staying = done.nonzero()[:, 0], (~done).nonzero()[:, 0]
            parts.append((summarise(select(state, leaving)), steps[leaving], done[leaving], frames[leaving]))
            state = select(state, staying)
            steps, done, frames = steps[staying], done[staying], frames[staying]
        stepped, now_done = step(state, index)
        if stop_early and not checked:
            state, steps, done = choose(done, state, stepped), steps + ~done, done | now_done
        else:
            state, steps, done = stepped, steps + 1, now_done
    if not parts:
        return summarise(state), steps, done
    summaries, counts, flags, places = zip(*parts, (summarise(state), steps, done, frames), strict=True)
    order = torch.cat(places).argsort()
    return select(concatenate(summaries), order), torch.cat(counts)[order], torch.cat(flags)[order]
