"""Square Gray QAM at unit power, labelled as in 5G NR: even bits set I and odd bits set Q.

Order 2 is BPSK on the I axis alone: bit 0 is +1, and bit 1 is −1.
"""

import math

import numpy as np
import torch
from torch import Tensor

from unfolded_jpnce._core.checks import as_bits, check_choice
from unfolded_jpnce._core.constants import constant

BPSK = 2
QAM_ORDERS = (BPSK, 4, 16, 64, 256)


def bits_per_symbol(order: int) -> int:
    check_choice("qam_order", order, QAM_ORDERS)
    return round(math.log2(order))


def num_axes(order: int) -> int:
    """How many of I and Q carry bits."""
    return 1 if order == BPSK else 2


@constant
def axis_alphabet(order: int, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor]:
    """The amplitudes on one axis ``(M,)`` and their bit labels ``(M, log2 M)``."""
    width = bits_per_symbol(order) // num_axes(order)
    places = torch.arange(width - 1, -1, -1, device=device)
    labels = torch.arange(2**width, device=device).unsqueeze(-1) // 2**places % 2
    return _amplitudes(labels.to(dtype.to_real()), order), labels


def map_bits(bits: Tensor | np.ndarray, order: int, dtype: torch.dtype = torch.complex64) -> Tensor:
    """Bits ``(..., S · log2(order))`` to Gray QAM symbols ``(..., S)`` of unit mean power.

    The labels are those of 5G NR: even bits set I and odd bits set Q. ``order`` is 4, 16, 64 or 256, or 2
    for BPSK, which lies on the I axis.

    Example:
        >>> import torch, unfolded_jpnce as uj
        >>> uj.map_bits(torch.tensor([0, 0, 1, 0]), order=4)
        tensor([ 0.7071+0.7071j, -0.7071+0.7071j])
    """
    bits, width = as_bits("bits", bits), bits_per_symbol(order)
    if bits.ndim == 0 or bits.shape[-1] % width:
        raise ValueError(
            f"bits must hold a multiple of {width} values on its last axis for {order}-QAM, "
            f"got shape {tuple(bits.shape)}"
        )
    grouped = bits.unflatten(-1, (bits.shape[-1] // width, width)).to(dtype.to_real())
    if order == BPSK:
        return _amplitudes(grouped, order).to(dtype)
    return torch.complex(_amplitudes(grouped[..., 0::2], order), _amplitudes(grouped[..., 1::2], order))


def _amplitudes(labels: Tensor, order: int) -> Tensor:
    signs = (1 - 2 * labels).unbind(-1)
    amplitude = signs[-1]
    for depth, sign in enumerate(reversed(signs[:-1]), start=1):
        amplitude = sign * (2**depth - amplitude)
    return amplitude if order == BPSK else amplitude / math.sqrt(2 * (order - 1) / 3)
