"""Layered sum-product decoding. Here an LLR is ``log P(0)/P(1)``, so that signs multiply as bits add."""

import numpy as np
import torch
from torch import Tensor

from unfolded_jpnce._jit.dispatch import accelerated, run_kernel
from unfolded_jpnce.coding.graph import Graph

# Of |tanh(L/2)|. Near 1 single precision tells no more, and near 0 it is divided by.
_SUREST, _LEAST_SURE = 1 - 2**-21, 2**-30
# A bit with a smaller LLR is erased, and satisfies no check. Otherwise silence would be the zero codeword.
_ERASED = 1e-4


def _iteration_by_kernel(graph: Graph, posterior: Tensor, messages: Tensor) -> tuple[Tensor, Tensor]:
    found = posterior.new_empty(posterior.shape), messages.new_empty(messages.shape)
    given = *_for_kernels(graph), _SUREST, _LEAST_SURE, posterior, messages
    run_kernel(__name__, "layered_iterations", len(posterior), *given, *found)
    return found


@accelerated(_iteration_by_kernel)
def layered_iteration(graph: Graph, posterior: Tensor, messages: Tensor) -> tuple[Tensor, Tensor]:
    r"""Update the checks row by row, each row seeing the new messages of those before it.

    .. math:: q_{cv} = L_v - m_{cv}, \quad
        m_{cv} \leftarrow 2 \operatorname{artanh} \prod_{w \ne v} \tanh(q_{cw}/2), \quad
        L_v \leftarrow q_{cv} + m_{cv}

    ``posterior (B, bits)`` is L, and ``messages (B, E, Z)`` are m, from the checks to the bits.
    """
    # Blocks side by side, so that every gather moves whole rows. Halved, as tanh takes and artanh gives them.
    posterior, messages = (posterior.T / 2).contiguous(), (messages.permute(1, 2, 0) / 2).contiguous()
    degrees, updated = [row.stop - row.start for row in graph.rows], []
    for row, old in zip(graph.rows, messages.split(degrees), strict=True):
        bits = graph.neighbours[row].flatten()
        soft = (posterior.index_select(0, bits).view_as(old) - old).tanh()
        soft = soft.abs().clamp_min(_LEAST_SURE).copysign(soft.detach())
        updated.append((_SUREST * soft.prod(0) / soft).atanh())
        posterior = posterior.index_add(0, bits, (updated[-1] - old).flatten(0, 1))
    return 2 * posterior.T, 2 * torch.cat(updated).permute(2, 0, 1)


def _share_by_kernel(graph: Graph, posterior: Tensor) -> Tensor:
    shares, given = posterior.new_empty(len(posterior)), (*_for_kernels(graph), graph.lifting, _ERASED)
    run_kernel(__name__, "unsatisfied_shares", len(posterior), *given, posterior, shares)
    return shares


@accelerated(_share_by_kernel)
def unsatisfied_share(graph: Graph, posterior: Tensor) -> Tensor:
    """The share of the checks ``(B,)`` that the signs of ``posterior (B, bits)`` fail."""
    llr = posterior.detach().T
    signs = ((llr > _ERASED).to(llr.dtype) - (llr < -_ERASED).to(llr.dtype)).contiguous()[graph.neighbours]
    return (torch.cat([signs[row].prod(0) for row in graph.rows]) <= 0).to(llr.dtype).mean(0)


def _for_kernels(graph: Graph) -> tuple[np.ndarray, Tensor, Tensor]:
    return np.array(graph.row_starts), graph.columns, graph.shifts
