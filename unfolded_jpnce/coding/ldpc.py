"""The 5G NR LDPC code."""

from collections import Counter
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from unfolded_jpnce._core.batching import (
    chunk_length,
    in_chunks,
    iterate,
    map_tensors,
    select,
    with_batch_shape,
)
from unfolded_jpnce._core.checks import check_bits, check_integer, check_llr
from unfolded_jpnce._core.constants import Constants
from unfolded_jpnce._core.limits import check_iterations
from unfolded_jpnce._core.movable import Movable
from unfolded_jpnce._core.precision import at_full_precision
from unfolded_jpnce._core.summarised import Facts, Summarised
from unfolded_jpnce.coding.graph import CORE_ROWS, Graph, lifted_graph
from unfolded_jpnce.coding.sum_product import layered_iteration, unsatisfied_share

FEWEST_BITS, MOST_BITS = 12, 8448
LOWEST_RATE, HIGHEST_RATE = 1 / 5, 0.95
# Just under a check's largest message, so that one check can overrule any input.
LARGEST_LLR = 15.0
# No sum of messages overrules this.
_FILLER_LLR = 1e3
# A chunk's messages should stay in the cache.
_CPU_CHUNK_BYTES = 16 * 2**20


@dataclass(frozen=True, repr=False)
class Decoding(Movable):
    """What :meth:`LDPCCode.soft_decode` returns. LLRs are ``log P(1)/P(0)``.

    Attributes:
        message_llr: The posterior LLRs of the message ``(..., k)``.
        extrinsic: What the code adds to each input LLR ``(..., n)``.
        unsatisfied: The share of the parity checks that fail ``(...)``.
        check_messages: With ``bit_sums``, the decoder's state, from which a later call goes on.

    Example:
        >>> import torch, unfolded_jpnce as uj
        >>> code = uj.LDPCCode(100, 200)
        >>> llr = 8.0 * code.encode(torch.ones(100)) - 4
        >>> code.soft_decode(torch.stack([llr, 0 * llr])).reliable
        tensor([ True, False])
    """

    message_llr: Tensor
    extrinsic: Tensor
    unsatisfied: Tensor
    check_messages: Tensor
    bit_sums: Tensor

    @property
    def message(self) -> Tensor:
        """The decided bits ``(..., k)`` as uint8."""
        return (self.message_llr > 0).to(torch.uint8)

    @property
    def reliable(self) -> Tensor:
        """Whether every parity check holds ``(...)``."""
        return self.unsatisfied == 0


class LDPCCode(Summarised):
    """The LDPC code of 5G NR (3GPP TS 38.212), with its rate matching and its bit interleaver.

    A block is one code block at redundancy version 0, without a CRC. Its bits are those of Sionna's
    ``LDPC5GEncoder``. The decoder is a layered sum-product one, and has gradients.

    Args:
        k: The bits of a message, from 12 to 8,448.
        n: The bits that are sent, at a rate k/n from 1/5 to 0.95. Above k = 3,840 the least rate is 1/3.
        bits_per_symbol: Of the constellation, for the interleaver; 1 leaves the bits in order.

    Example:
        >>> import torch, unfolded_jpnce as uj
        >>> code, generator = uj.LDPCCode(200, 400, bits_per_symbol=4), torch.Generator().manual_seed(0)
        >>> message = torch.randint(2, (8, 200), dtype=torch.uint8, generator=generator)
        >>> llr = 10.0 * code.encode(message) - 5 + 10**0.5 * torch.randn(8, 400, generator=generator)
        >>> torch.equal(code.decode(llr), message)
        True
    """

    def __init__(self, k: int, n: int, bits_per_symbol: int = 1) -> None:
        self.k, self.n = check_integer("k", k, FEWEST_BITS, MOST_BITS), check_integer("n", n, 1)
        self.bits_per_symbol = check_integer("bits_per_symbol", bits_per_symbol, 1)
        if not LOWEST_RATE <= k / n <= HIGHEST_RATE:
            raise ValueError(
                f"k={k} bits in n={n} are outside the 5G code's rates of {LOWEST_RATE} to {HIGHEST_RATE}"
            )
        if n % bits_per_symbol:
            raise ValueError(f"n must be a multiple of bits_per_symbol={bits_per_symbol}, got {n}")
        self._graph = Constants(lifted_graph(self.k, self.n, self.bits_per_symbol))

    def _facts(self) -> Facts:
        return {"k": self.k, "n": self.n, "bits_per_symbol": self.bits_per_symbol}

    @property
    def rate(self) -> float:
        """k/n."""
        return self.k / self.n

    @property
    def num_edges(self) -> int:
        """The messages that the decoder keeps for a block."""
        return self._graph.original.neighbours.numel()

    def encode(self, message: Tensor) -> Tensor:
        """From zeros and ones ``(..., k)`` to the bits that are sent ``(..., n)``, in the same type."""
        message = check_bits("message", message, self.k)
        graph = self._graph.like(message)
        word = message.new_zeros(*message.shape[:-1], len(graph.is_filler), dtype=torch.uint8)
        word[..., : self.k] = message.detach()
        parity = word.unflatten(-1, (-1, graph.lifting))[..., graph.message_columns :, :]

        def checks(edges: slice) -> Tensor:
            return word[..., graph.neighbours[edges]].sum(-2, dtype=torch.uint8) % 2

        # The core rows add up to the first parity column, shifted. Then each row has one unknown column.
        core = slice(graph.row_starts[CORE_ROWS])
        parity[..., 0, :] = checks(core).roll(_lone_shift(self._graph.original, core), -1)
        for column, row in enumerate(graph.rows[: CORE_ROWS - 1] + graph.rows[CORE_ROWS:], start=1):
            parity[..., column, :] = checks(row)
        return word[..., graph.places].to(message.dtype)

    def decode(self, llr: Tensor, iterations: int = 25) -> Tensor:
        """From ``log P(1)/P(0)`` of the sent bits ``(..., n)`` to the message ``(..., k)`` as uint8.

        A block that cannot be decoded gives wrong bits. :meth:`soft_decode` says which those are.
        """
        with torch.no_grad():
            return self.soft_decode(llr, iterations).message

    @at_full_precision
    def soft_decode(
        self, llr: Tensor, iterations: int = 25, previous: Decoding | None = None, early_stop: bool = True
    ) -> Decoding:
        """Decode ``llr (..., n)``, which is ``log P(1)/P(0)``. A NaN counts as an erased bit.

        Args:
            iterations: The most for a block. One does about as much as two of a flooding decoder.
            previous: What an earlier call gave for the same blocks. Its messages are kept, as a turbo
                loop needs them to be.
            early_stop: Stop each block when its checks hold. This reads the host.
        """
        batch = check_llr("llr", llr, self.n).shape[:-1]
        check_iterations("iterations", iterations)
        blocks = llr.reshape(-1, self.n) if llr.numel() else llr.new_zeros(1, self.n)
        first = self.undecided(blocks)
        if previous is not None and llr.numel():
            if (given := previous.check_messages.shape) != (*batch, *first.check_messages.shape[1:]):
                raise ValueError(
                    f"previous must be of this code and of {tuple(batch)} blocks; it has {given}"
                )
            first = map_tensors(lambda old, blank: old.to(blank).reshape(blank.shape), previous, first)

        def step(state: _Turn, _: int) -> tuple[_Turn, Tensor]:
            found = self.iterated(state.llr, state.decoding, 1)
            return replace(state, decoding=found), found.reliable

        def work(rows: slice) -> Decoding:
            state = select(_Turn(blocks, first), rows)
            return iterate(state, step, lambda last: last.decoding, iterations, early_stop)[0]

        size = chunk_length(llr, 8 * self.num_edges * llr.element_size(), _CPU_CHUNK_BYTES)
        return with_batch_shape(in_chunks(work, len(blocks), size), batch)

    def undecided(self, like: Tensor) -> Decoding:
        """The decoder's state before its first iteration, for blocks ``like (B, ...)``."""
        graph, count, zero = self._graph.like(like), len(like), like.real.new_zeros(())
        return Decoding(
            message_llr=zero.expand(count, self.k),
            extrinsic=zero.expand(count, self.n),
            unsatisfied=(zero + 1).expand(count),
            check_messages=zero.expand(count, *graph.neighbours.shape),
            bit_sums=(_FILLER_LLR * graph.is_filler).to(zero.dtype).expand(count, -1),
        )

    def iterated(self, llr: Tensor, state: Decoding, iterations: int) -> Decoding:
        """``state`` after more ``iterations`` on ``llr (B, n)``: the step of a loop, without any checks."""
        graph = self._graph.like(llr)
        inputs = -llr.nan_to_num().clamp(-LARGEST_LLR, LARGEST_LLR)
        places = graph.places.expand_as(inputs)
        channel = torch.zeros_like(state.bit_sums).scatter(1, places, inputs)
        posterior, messages = state.bit_sums + channel, state.check_messages
        for _ in range(iterations):
            posterior, messages = layered_iteration(graph, posterior, messages)
        sums, unsatisfied = posterior - channel, unsatisfied_share(graph, posterior)
        return Decoding(-posterior[:, : self.k], -sums.gather(1, places), unsatisfied, messages, sums)


@dataclass(frozen=True)
class _Turn:
    llr: Tensor
    decoding: Decoding


def _lone_shift(graph: Graph, core: slice) -> int:
    """The first parity column has three edges in the core rows, and two of them cancel."""
    shifts = graph.shifts[core][graph.columns[core] == graph.message_columns]
    return next(shift for shift, count in Counter(shifts.tolist()).items() if count % 2)
