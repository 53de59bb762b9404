"""The Cholesky factor of a banded covariance plus a random walk's, block by block, in O(N)."""

import torch
from torch import Tensor

from unfolded_jpnce._core.numerics import add_diagonal


class BlockChain:
    """The covariance C of ``y = banded part + turn ⊙ walk + white noise``, in n blocks of m real values.

    It is factored as a Kalman filter would, whose state is what one block's sources spill into the
    next block, and where the walk stands.

    Args:
        banded: The covariance that each block's sources give it and the next, ``(B, n, 2m, 2m)``.
        turn: ``(B, n, m)``, with the walk's step size in it.
        noise: The white noise's variance ``(B, 1)``.
        values_per_step: The walk takes a step every this many values.

    Attributes:
        failed: Where C was not positive definite ``(B,)``.
    """

    def __init__(self, banded: Tensor, turn: Tensor, noise: Tensor, values_per_step: int) -> None:
        size = turn.shape[-1]
        steps = (torch.arange(size, device=turn.device) // values_per_step + 1).to(turn.dtype)
        own = (turn.unsqueeze(-1) * steps.minimum(steps.unsqueeze(-1))).mul_(turn.unsqueeze(-2))
        own = add_diagonal(own.add_(banded[..., :size, :size]), noise.unsqueeze(-1))
        identity = torch.eye(size, dtype=turn.dtype, device=turn.device)
        spill, link, walk = torch.zeros_like(own[:, 0]), torch.zeros_like(turn[:, 0]), torch.zeros_like(noise)
        self._turns = turn.unsqueeze(-2).unbind(1)
        self._inverses, self._gains, failures = [], [], []
        for block, turned in enumerate(turn.unbind(1)):
            with_walk = link.addcmul(walk, turned)
            covariance = (own[:, block] + spill).addcmul_(with_walk.unsqueeze(-1), turned.unsqueeze(1))
            lower, failure = torch.linalg.cholesky_ex(
                covariance.addcmul_(turned.unsqueeze(-1), link.unsqueeze(1))
            )
            inverse = torch.linalg.solve_triangular(lower, identity, upper=False)
            ahead = with_walk.addcmul(turned, steps).unsqueeze(-1)
            gain = inverse @ torch.cat((banded[:, block, :size, size:], ahead), -1)
            revealed = gain.mT @ gain
            spill, link = banded[:, block, size:, size:] - revealed[:, :-1, :-1], -revealed[:, -1, :-1]
            walk = walk + size // values_per_step - revealed[:, -1, -1:]
            self._inverses.append(inverse)
            self._gains.append(gain)
            failures.append(failure)
        self.failed = torch.stack(failures).any(0)

    def whiten(self, rows: Tensor) -> Tensor:
        """For ``rows (B, n, K, m)``, the X ``(B, K, n·m)`` with ``X Xᵀ = rows C⁻¹ rowsᵀ``."""
        spill, walk = torch.zeros_like(rows[:, 0]), torch.zeros_like(rows[:, 0, :, :1])
        whitened = []
        for block, turn, inverse, gain in zip(
            rows.unbind(1), self._turns, self._inverses, self._gains, strict=True
        ):
            whitened.append((block - spill).addcmul_(walk, turn, value=-1) @ inverse.mT)
            state = whitened[-1] @ gain
            spill, walk = state[..., :-1], walk + state[..., -1:]
        return torch.cat(whitened, -1)

    def complete(self, whitened: Tensor) -> Tensor:
        """Finish what :meth:`whiten` began: ``rows C⁻¹``, as ``(B, K, n·m)``."""
        blocks = list(whitened.chunk(len(self._gains), -1))
        later, walk = torch.zeros_like(blocks[0]), torch.zeros_like(whitened[..., :1])
        for index in reversed(range(len(blocks))):
            own = blocks[index].baddbmm(torch.cat((later, walk), -1), self._gains[index].mT, alpha=-1)
            later = blocks[index] = own @ self._inverses[index]
            walk = walk + (later * self._turns[index]).sum(-1, keepdim=True)
        return torch.cat(blocks, -1)
