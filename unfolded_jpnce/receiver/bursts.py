"""Bursts of frames and their preambles: checked, and cut into parts that fit in memory."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from unfolded_jpnce._core.batching import Record, in_chunks, map_tensors
from unfolded_jpnce._core.checks import check_signal
from unfolded_jpnce._core.scaling import UnitFrames
from unfolded_jpnce.link.frame import Frame
from unfolded_jpnce.receiver.result import ReceiverResult

# Every frame of a stretch is weighed against every other, and those this far apart count for nothing.
_LONGEST_STRETCH = 160
# The last frames of a stretch that are handed on as the next one's preamble.
_HANDED_ON = 4


@dataclass(frozen=True)
class Preamble:
    """Known frames before each burst, of unit norm ``(bursts · P, N)``."""

    received: UnitFrames
    reference: UnitFrames


@dataclass(frozen=True)
class Bursts:
    """``received (B, T, N)``, and the ``known`` frames before them with their ``reference (B, P, N)``."""

    received: Tensor
    known: Tensor
    reference: Tensor

    @classmethod
    def checked(cls, received: Tensor, preamble: tuple[Tensor, Tensor] | None, length: int) -> "Bursts":
        if check_signal("received", received, length).ndim < 2:
            raise ValueError(
                f"received must have shape (..., T, {length}), the frames of a burst in their order; "
                f"got {tuple(received.shape)}"
            )
        batch = received.shape[:-2]
        if preamble is None:
            preamble = received[..., :0, :], received[..., :0, :]
        if not isinstance(preamble, tuple | list) or len(preamble) != 2:
            raise TypeError("preamble must be a pair of tensors, (received, reference)")
        known = torch.atleast_2d(check_signal("the preamble's received", preamble[0], length))
        reference = check_signal("the preamble's reference", preamble[1], length)
        if known.device != received.device or reference.device != received.device:
            raise ValueError(f"the preamble must be on {received.device}, as received is")
        shape = (*batch, *known.shape[-2:])
        try:
            parts = received.resolve_conj(), known.expand(shape), reference.expand(shape)
        except RuntimeError:
            raise ValueError(
                f"the preamble must have shape {(*batch, 'P', length)} and a reference that broadcasts to "
                f"it; got {tuple(known.shape)} and {tuple(reference.shape)}"
            ) from None
        return cls(*(part.reshape(batch.numel(), *part.shape[-2:]).to(received.dtype) for part in parts))

    def preamble(self) -> Preamble | None:
        if self.known.shape[1] == 0:
            return None
        return Preamble(UnitFrames.of(self.known.flatten(0, 1)), UnitFrames.of(self.reference.flatten(0, 1)))

    def in_parts(
        self, decode: Callable[["Bursts"], ReceiverResult], frame: Frame, chunk_size: int
    ) -> ReceiverResult:
        """Join ``decode``'s results for parts of about ``chunk_size`` frames. They lie burst after burst."""
        count, length = self.received.shape[:2]
        stretch = math.ceil(length / math.ceil(length / min(_LONGEST_STRETCH, chunk_size)))

        def work(rows: slice) -> ReceiverResult:
            known, reference, results = self.known[rows], self.reference[rows], []
            for received in self.received[rows].split(stretch, 1):
                result = _by_burst(decode(Bursts(received, known, reference)), len(received))
                # A silent reference takes an unreliable frame out.
                sent = frame.modulate(result.bits, received.dtype) * result.reliable.unsqueeze(-1)
                known, reference = received[:, -_HANDED_ON:], sent[:, -_HANDED_ON:]
                results.append(result)
            return map_tensors(lambda *parts: torch.cat(parts, 1), *results)

        whole = in_chunks(work, count, max(1, chunk_size // (stretch + self.known.shape[1])))
        return map_tensors(lambda part: part.flatten(0, 1), whole)


def _by_burst(record: Record, count: int) -> Record:
    return map_tensors(lambda part: part.unflatten(0, (count, -1)), record)
