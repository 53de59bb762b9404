"""How the streams mix on each tile: Hermitian U×U matrices, as one tensor ``(B, T, F)`` for each entry.

There are thousands of them in a frame, and U is at most 4, which torch's batched solvers do slowly.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import torch
from torch import Tensor

from unfolded_jpnce._core.numerics import overlap, power, total


@dataclass(frozen=True)
class StreamMatrix:
    """Its real ``diagonal``, and the complex entries ``upper[u, w]`` for u < w."""

    diagonal: Sequence[Tensor]
    upper: dict[tuple[int, int], Tensor]

    @classmethod
    def gram(cls, gains: Tensor, powers: Tensor, precision: Tensor) -> "StreamMatrix":
        """``Gᴴ D⁻¹ G`` for ``gains (B, A, U, T, F)``, with 1/d ``(B, A, T, F)`` for each antenna."""
        streams = gains.unbind(2)
        upper: dict[tuple[int, int], Tensor] = {}
        for u in range(len(streams) - 1):
            weighted = streams[u].conj() * precision
            upper |= {(u, w): total(weighted * streams[w], 1) for w in range(u + 1, len(streams))}
        return cls(total(powers * precision.unsqueeze(2), 1).unbind(1), upper)

    def entry(self, row: int, column: int) -> Tensor:
        if row == column:
            return self.diagonal[row]
        return self.upper[row, column] if row < column else self.upper[column, row].conj()

    def loaded_inverse(self, loading: Tensor) -> "StreamMatrix":
        """Of this matrix plus the diagonal ``loading (B, U, T, F)``, by bordering a stream at a time."""
        loads = loading.unbind(1)
        inverse = StreamMatrix([(self.diagonal[0] + loads[0]).reciprocal()], {})
        for new in range(1, len(loads)):
            border = [self.upper[u, new] for u in range(new)]
            solved = inverse.times(border)
            explained = sum(map(overlap, border, solved))
            # The matrix is not negative, but for rounding where two streams have the same gains.
            pivot = ((self.diagonal[new] - explained).clamp_min(0) + loads[new]).reciprocal()
            column = [part * -pivot for part in solved]
            diagonal = [old + pivot * power(part) for old, part in zip(inverse.diagonal, solved, strict=True)]
            upper = {
                (u, w): inverse.upper[u, w] - column[u] * solved[w].conj()
                for u, w in combinations(range(new), 2)
            }
            inverse = StreamMatrix([*diagonal, pivot], upper | {(u, new): column[u] for u in range(new)})
        return inverse

    def times(self, vector: Sequence[Tensor]) -> list[Tensor]:
        rows = []
        for u, own in enumerate(vector):
            row = own * self.diagonal[u]
            for w, other in enumerate(vector):
                row = row if w == u else row.addcmul(self.entry(u, w), other)
            rows.append(row)
        return rows

    def product_diagonal(self, other: "StreamMatrix") -> Tensor:
        """The real part of the diagonal of the product, ``(B, U, T, F)``."""
        rows = [mine * theirs for mine, theirs in zip(self.diagonal, other.diagonal, strict=True)]
        for (u, w), entry in self.upper.items():
            shared = overlap(entry, other.upper[u, w])
            rows[u], rows[w] = rows[u] + shared, rows[w] + shared
        return stacked(rows, 1)


def stacked(streams: Sequence[Tensor], axis: int) -> Tensor:
    """It copies nothing where there is one."""
    return streams[0].unsqueeze(axis) if len(streams) == 1 else torch.stack(tuple(streams), axis)
