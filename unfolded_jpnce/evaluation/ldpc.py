"""Sionna's 5G LDPC code, fitted to the bits that a block can carry. Needs the ``sionna`` extra."""

import torch
from torch import Tensor

from unfolded_jpnce.link.sionna import load_sionna

# The limits of the code in 3GPP TS 38.212, as Sionna has them.
LOWEST_RATE, HIGHEST_RATE = 1 / 5, 0.948
_FEWEST_BITS, _MOST_BITS = 12, 8448


class LDPCCode:
    """From ``information_bits`` to ``coded_bits``, in shuffled symbols so that a fade hits all parts."""

    def __init__(self, information_bits: int, coded_bits: int, bits_per_symbol: int) -> None:
        if not _FEWEST_BITS <= information_bits <= _MOST_BITS:
            raise ValueError(
                f"a block holds {information_bits} information bits, and the 5G code takes {_FEWEST_BITS} to "
                f"{_MOST_BITS}; change code_rate or block_frames"
            )
        if not LOWEST_RATE * coded_bits <= information_bits <= HIGHEST_RATE * coded_bits:
            raise ValueError(
                f"{information_bits} information bits in {coded_bits} coded ones is outside the 5G code's "
                f"rates of {LOWEST_RATE} to {HIGHEST_RATE}; change code_rate, the QAM order or the guards"
            )
        ldpc = load_sionna("coded sweeps").fec.ldpc
        self._encoder = ldpc.LDPC5GEncoder(information_bits, coded_bits, bits_per_symbol, device="cpu")
        self._decoder = ldpc.LDPC5GDecoder(self._encoder, device="cpu")
        places = torch.arange(coded_bits).view(-1, bits_per_symbol)
        self._order = places[
            torch.randperm(len(places), generator=torch.Generator().manual_seed(0))
        ].flatten()

    def encode(self, message: Tensor) -> Tensor:
        coded: Tensor = self._encoder(message.float())
        return coded[:, self._order].to(torch.uint8)

    def decode(self, llr: Tensor) -> Tensor:
        message: Tensor = self._decoder(llr.float().cpu()[:, self._order.argsort()])
        return message.to(torch.uint8)
