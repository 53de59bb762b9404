"""A filter's output between the samples of its input."""

import torch
from torch import Tensor

from unfolded_jpnce._core.batching import in_chunks
from unfolded_jpnce._jit.dispatch import accelerated, run_kernel

# Of the windows that are gathered at a time.
_CHUNK_VALUES = 2**18


def _filter_by_kernel(parts: Tensor, bank: Tensor, starts: Tensor, phases: Tensor) -> Tensor:
    found = parts.new_empty(len(starts), len(parts), 2)
    run_kernel(__name__, "filtered_windows", len(starts), parts, bank, starts, phases, found)
    return torch.view_as_complex(found)


@accelerated(_filter_by_kernel)
def polyphase_filtered(parts: Tensor, bank: Tensor, starts: Tensor, phases: Tensor) -> Tensor:
    """``(M, A)``: the K samples from each of ``starts (M,)``, weighed by row ``phases`` of ``bank (P, K)``.

    ``parts (A, 2, L)`` are the real and imaginary parts of A signals. Every window must lie inside them.
    """
    windows = parts.unfold(-1, bank.shape[1], 1).movedim(2, 0)

    def work(rows: slice) -> Tensor:
        return (windows[starts[rows]] * bank[phases[rows], None, None]).sum(-1)

    return torch.view_as_complex(in_chunks(work, len(starts), max(1, _CHUNK_VALUES // windows[0].numel())))
