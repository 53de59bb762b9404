"""Small batched operations, written round those that torch runs slowly."""

import torch
from torch import Tensor

from unfolded_jpnce._core.tracing import is_traced


def power(values: Tensor) -> Tensor:
    """``|values|²`` without the square root of complex ``abs``."""
    if not values.is_complex():
        return values.square()
    real, imaginary = torch.view_as_real(values.resolve_conj()).unbind(-1)
    return (real * real).addcmul(imaginary, imaginary)


def overlap(first: Tensor, second: Tensor) -> Tensor:
    """``Re(conj(first)·second)``, without the imaginary part's work."""
    return (first.real * second.real).addcmul(first.imag, second.imag)


def energy(values: Tensor) -> Tensor:
    """``Σ|values|²`` over the last axis."""
    return interleaved(values).square().sum(-1)


def total_energy(values: Tensor) -> Tensor:
    """``Σ|values|²`` over the last two axes, such as the antennas and their samples."""
    return interleaved(values).square().sum((-2, -1))


def total(values: Tensor, axis: int) -> Tensor:
    """A sum that copies nothing where there is one term, as there is for one antenna."""
    return values.squeeze(axis) if values.shape[axis] == 1 else values.sum(axis)


def average(values: Tensor, axis: int) -> Tensor:
    """The mean, in the same way."""
    return values.squeeze(axis) if values.shape[axis] == 1 else values.mean(axis)


def phasor(angle: Tensor) -> Tensor:
    """``exp(j·angle)``, several times faster than complex ``exp``."""
    return torch.complex(angle.cos(), angle.sin())


def detrended(phase: Tensor) -> Tensor:
    """Without its offset and slope, which a frame cannot tell from its gains and its Dopplers."""
    time = torch.linspace(-1, 1, phase.shape[-1], dtype=phase.dtype, device=phase.device)
    return phase - phase.mean(-1, keepdim=True) - time * (phase @ time).unsqueeze(-1) / (time @ time)


def interleaved(values: Tensor) -> Tensor:
    """Complex ``(..., N)`` as real ``(..., 2N)``, so that a dot product gives ``Re(aᴴb)``."""
    return torch.view_as_real(values.resolve_conj()).flatten(-2)


def real_matmul(real: Tensor, values: Tensor) -> Tensor:
    """A real matrix times a complex one, at half the cost of a complex product."""
    columns = interleaved(values)
    if columns.ndim == real.ndim == 3 and len(columns) == 1:
        columns = columns[0]
    return torch.view_as_complex((real @ columns).unflatten(-1, (values.shape[-1], 2)))


def take_rows(matrix: Tensor, index: Tensor) -> Tensor:
    """Rows ``index (B, K)`` of ``matrix (B or 1, M, N)``."""
    count, rows, width = matrix.shape
    offset = rows * torch.arange(count, device=index.device).unsqueeze(-1)
    picked = matrix.reshape(-1, width).index_select(0, (index + offset).flatten())
    return picked.view(*index.shape, width)


def add_diagonal(matrix: Tensor, values: Tensor | float) -> Tensor:
    """Add ``values`` to the diagonal of a freshly computed ``matrix``, in place where that is safe."""
    if matrix.is_complex() and is_traced():
        # If inductor compiles the trace, it may run a write into a complex view after the reads that need it.
        return matrix + (torch.zeros_like(matrix.real[..., 0]) + values).diag_embed()
    matrix.diagonal(dim1=-2, dim2=-1).add_(values)
    return matrix
