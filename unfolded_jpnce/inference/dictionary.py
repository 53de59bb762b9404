"""The delay-Doppler dictionary Φ and the products that a posterior needs from it.

Atoms are rows, so a signal is ``gains @ atoms`` and its covariance is ``atomsᴴ Γ atoms``.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_jpnce._core.movable import Movable
from unfolded_jpnce._core.numerics import add_diagonal, interleaved, real_matmul, take_rows
from unfolded_jpnce._jit.dispatch import is_compiled
from unfolded_jpnce.linalg.doppler import doppler_phasors, doppler_shifted

# Outside these limits the dense products are as fast, or the table would be too large.
_FEWEST_DOPPLERS, _MOST_PRODUCTS = 4, 2**23
# The kernel works on several frames' covariances at once, and longer ones leave the cache.
LONGEST_COMPILED = 128


@dataclass(frozen=True, repr=False)
class Dictionary(Movable):
    """D delays with V Dopplers each; atom ``m = d·V + v`` is ``copies[d] ⊙ phasors[d, v]``.

    Attributes:
        copies: The delayed references ``(B or 1, D, N)``.
        delays: Their delays ``(B or 1, D)`` [samples].
        dopplers: ``(B, D, V)`` [subcarrier spacings].
        table: The phasors ``(B, D, V, N)``, or ``None`` where kernels work them out as they go.
        lag_products: ``conj(copies[d, n]) copies[d, n + i]`` at ``[0, i, d, n]``. The atoms of one
            delay differ only by a complex exponential, so with these the two N²·M products
            cost N²·D. They pay only when all frames share one reference.
    """

    copies: Tensor
    delays: Tensor
    dopplers: Tensor
    table: Tensor | None
    lag_products: Tensor | None = None

    @classmethod
    def on_grid(
        cls, copies: Tensor, delays: Tensor, dopplers: Tensor, num_frames: int, for_covariance: bool = True
    ) -> "Dictionary":
        count, num_delays, length = copies.shape
        shape = (num_frames, num_delays, len(dopplers))
        products = None
        pays = len(dopplers) >= _FEWEST_DOPPLERS and num_delays * length**2 <= _MOST_PRODUCTS
        if for_covariance and count == 1 and pays:
            later = pad(copies, (0, length - 1)).unfold(-1, length, 1)
            products = (later * copies.conj().unsqueeze(-2)).transpose(1, 2).contiguous()
        table = None
        if products is None or length > LONGEST_COMPILED or not is_compiled(copies):
            table = doppler_phasors(dopplers, length).expand(*shape, length).contiguous()
        return cls(copies, delays.unsqueeze(0), dopplers.expand(shape), table, products)

    @property
    def phasors(self) -> Tensor:
        """``(B, D, V, N)``."""
        return self._worked_out if self.table is None else self.table

    @cached_property
    def _worked_out(self) -> Tensor:
        return doppler_phasors(self.dopplers, self.copies.shape[-1])

    def atom_delays(self) -> Tensor:
        """``(B, M)``."""
        return self.delays.unsqueeze(-1).expand_as(self.dopplers).flatten(1)

    def atoms(self, index: Tensor | None = None) -> Tensor:
        """The atoms ``index (B, K)``, or all of them, as ``(B, K, N)``."""
        if index is None:
            return (self.copies.unsqueeze(2) * self.phasors).flatten(1, 2)
        copies = take_rows(self.copies, index // self.dopplers.shape[-1])
        if self.table is None:
            return doppler_shifted(copies, self.dopplers.flatten(1).gather(1, index), copies.shape[-1])
        return copies * take_rows(self.table.flatten(1, 2), index)

    def moved(self, index: Tensor, offsets: Tensor) -> "Dictionary":
        """Shift the Dopplers of atoms ``index`` by ``offsets``, rebuilding only those."""
        shape = *self.dopplers.shape, self.copies.shape[-1]
        dopplers = self.dopplers.flatten(1).scatter_add(1, index, offsets)
        if self.table is None:
            return replace(self, dopplers=dopplers.view(shape[:-1]))
        fresh = doppler_phasors(dopplers.gather(1, index), shape[-1])
        rows = index + dopplers.shape[1] * torch.arange(shape[0], device=index.device).unsqueeze(-1)
        phasors = self.table.flatten(0, 2).index_put((rows.flatten(),), fresh.flatten(0, 1))
        return replace(self, dopplers=dopplers.view(shape[:-1]), table=phasors.view(shape))

    def covariance(self, variances: Tensor, noise: Tensor) -> Tensor:
        """``atomsᴴ diag(variances) atoms + noise·I``; only its upper triangle is meaningful."""
        if self.lag_products is None:
            atoms = self.atoms()
            return add_diagonal(atoms.mH @ (atoms * variances.unsqueeze(-1)), noise)
        count, num_delays, _, length = self.phasors.shape
        correlation = real_matmul(variances.view(count, num_delays, 1, -1), self.phasors)
        diagonals = correlation.squeeze(2).permute(2, 0, 1).contiguous() @ self.lag_products[0]
        main, others = diagonals.transpose(0, 1).split((1, length - 1), 1)
        # Row n of the matrix is its diagonals moved n places to the right.
        rows = torch.cat((main + noise.unsqueeze(1), others), 1).mT.reshape(count, -1)
        return rows.unfold(1, length, length - 1)[:, :length]

    def project(self, matrix: Tensor, signal: Tensor) -> tuple[Tensor, Tensor]:
        """``atom · matrix · atomᴴ`` for a Hermitian ``matrix``, and ``signal · atomᴴ``; each ``(B, M)``."""
        if self.lag_products is None:
            atoms = self.atoms()
            forms = (interleaved(atoms @ matrix) * interleaved(atoms)).sum(-1)
            return forms, (atoms.conj() * signal.unsqueeze(1)).sum(-1)
        count, length, _ = matrix.shape
        # Rows one entry longer line the diagonals up as columns; the last entry is left over.
        diagonals = matrix.flatten(1)[:, :-1].view(count, length - 1, length + 1)
        weights, half = self.lag_products[0, ..., :-1].mH, (length + 1) // 2
        near = diagonals[..., :half].permute(2, 0, 1).contiguous() @ weights[:half]
        main = (near[:1] + matrix[:, -1, -1:] * self.lag_products[0, 0, :, -1]) / 2
        # The far diagonals are short.
        far = diagonals[:, : length - half, half:length].permute(2, 0, 1).contiguous()
        sums = torch.cat((main, near[1:], far @ weights[half:, : length - half]))
        products = self.copies.conj() * signal.unsqueeze(1)
        rows = interleaved(torch.stack((sums.permute(1, 2, 0), products, -1j * products), 2))
        half_forms, real, imaginary = (rows @ interleaved(self.phasors).mT).unbind(2)
        return 2 * half_forms.flatten(1), torch.complex(real, imaginary).flatten(1)
