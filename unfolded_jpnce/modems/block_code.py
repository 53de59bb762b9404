"""The 5G LDPC code of a sweep's block, for receivers that leave the decoding to others."""

import torch
from torch import Tensor

from unfolded_jpnce.coding.ldpc import LDPCCode


def block_code(information_bits: int, coded_bits: int, bits_per_symbol: int) -> LDPCCode:
    try:
        return LDPCCode(information_bits, coded_bits, bits_per_symbol)
    except ValueError as error:
        raise ValueError(
            f"a block holds {information_bits} information bits in {coded_bits} coded ones, and {error}; "
            "change code_rate, block_frames, the QAM order or the guards"
        ) from None


class ShuffledCode:
    """With its symbols in a random order, so that a fade hits all parts of a block."""

    def __init__(self, information_bits: int, coded_bits: int, bits_per_symbol: int) -> None:
        self._code = block_code(information_bits, coded_bits, bits_per_symbol)
        places = torch.arange(coded_bits).view(-1, bits_per_symbol)
        self._order = places[
            torch.randperm(len(places), generator=torch.Generator().manual_seed(0))
        ].flatten()

    def encode(self, message: Tensor) -> Tensor:
        return self._code.encode(message.to(torch.uint8))[..., self._order]

    def decode(self, llr: Tensor) -> Tensor:
        return self._code.decode(llr.float().cpu()[..., self._order.argsort()])
