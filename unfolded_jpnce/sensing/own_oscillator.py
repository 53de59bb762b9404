"""The phase step for a radar whose own oscillator sends and receives."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_jpnce._core.numerics import add_diagonal, interleaved
from unfolded_jpnce.linalg.cholesky import inverse_factor

# Shorter blocks would only make the loop over them longer.
_SHORTEST_BLOCK = 16


class DelayedPhase:
    r"""A :class:`PhaseSystem` in which the echo at lag ℓ turns by ``φ[n] − φ[n − ℓ]``.

    .. math:: (G\,\delta\varphi)[n] = j \sum_{i \ge 0} \Delta[n - i] \sum_{\ell > i} m_\ell[n], \quad
        \Delta[n] = \delta\varphi[n] - \delta\varphi[n - 1]

    In the steps Δ the prior is white, and the system is banded. No echo outlasts the prefix, so each frame
    has its own system, which is solved as a block-tridiagonal one.

    Args:
        by_lag: m ``(B, L, M)``, from lag 0 on.
        period: That of the frames, each of which has its prefix first.
    """

    def __init__(self, by_lag: Tensor, period: int, phase_to_noise: Tensor) -> None:
        self.root, self._period = phase_to_noise.sqrt(), period
        self._size = size = max(_SHORTEST_BLOCK, by_lag.shape[1] - 1)
        effects = self._in_blocks(by_lag[:, 1:].flip(1).cumsum(1) * (1j * self.root.unsqueeze(-1))).mT
        # A block of samples sees its own steps and those of the block before.
        places = torch.arange(size, device=by_lag.device).unsqueeze(-1)
        places = places + torch.arange(size - effects.shape[-1] + 1, size + 1, device=by_lag.device)
        band = effects.new_zeros(*effects.shape[:-1], 2 * size).scatter(
            -1, places.expand_as(effects), effects
        )
        self._band = interleaved(band.mT.contiguous())
        gram = self._band @ self._band.mT
        own = add_diagonal(gram[..., size:, size:] + _next(gram[..., :size, :size]), 1.0)
        self._inverses: list[Tensor] = []
        self._gains: list[Tensor] = []
        self._logs = torch.zeros_like(own[:, 0, 0, 0])
        for block, link in enumerate(gram[..., :size, size:].unbind(1)):
            pivot = own[:, block]
            if block:
                self._gains.append(self._inverses[-1] @ link)
                pivot = pivot - link.mT @ self._gains[-1]
            root, _ = inverse_factor(pivot)
            self._inverses.append(root @ root.mT)
            self._logs = self._logs - 2 * root.diagonal(0, 1, 2).log().sum(-1)

    def coupling(self, rows: Tensor) -> Tensor:
        earlier, own = (interleaved(self._in_blocks(rows[:, 0])) @ self._band.mT).chunk(2, -1)
        return -pad(self._in_a_row(own + _next(earlier)), (0, 1)).diff().unsqueeze(1)

    def solve(self, rows: Tensor) -> Tensor:
        blocks = list(self._in_blocks(rows.flip(-1).cumsum(-1).flip(-1)).unbind(1))
        for index, gain in enumerate(self._gains):
            blocks[index + 1] = blocks[index + 1] - blocks[index] @ gain
        blocks = [block @ inverse for block, inverse in zip(blocks, self._inverses, strict=True)]
        for index in reversed(range(len(self._gains))):
            blocks[index] = blocks[index] - blocks[index + 1] @ self._gains[index].mT
        return self._in_a_row(torch.stack(blocks, 1)).cumsum(-1)

    def log_determinant(self) -> Tensor:
        return self._logs.view(len(self.root), -1).sum(-1)

    def freedom(self) -> Tensor:
        covariances = [self._inverses[-1]]
        for inverse, gain in zip(self._inverses[-2::-1], self._gains[::-1], strict=True):
            covariances.append(inverse + gain @ covariances[-1] @ gain.mT)
        return (1 - torch.stack(covariances, 1).diagonal(0, -2, -1)).reshape(len(self.root), -1).sum(-1, True)

    def _in_blocks(self, rows: Tensor) -> Tensor:
        """From ``(B, R, M)`` to ``(B·T, blocks, R, size)``."""
        frames = pad(rows.unflatten(-1, (-1, self._period)), (0, -self._period % self._size))
        return frames.unflatten(-1, (-1, self._size)).permute(0, 2, 3, 1, 4).flatten(0, 1)

    def _in_a_row(self, blocks: Tensor) -> Tensor:
        frames = blocks.unflatten(0, (len(self.root), -1)).permute(0, 3, 1, 2, 4).flatten(-2)
        return frames[..., : self._period].flatten(-2)


def _next(blocks: Tensor) -> Tensor:
    """Each block's successor, and zeros after the last."""
    return pad(blocks[:, 1:], (0, 0, 0, 0, 0, 1))
