"""The posterior with one variance for all symbols, at a cost that grows as N."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_jpnce._core.numerics import add_diagonal, interleaved
from unfolded_jpnce._jit.dispatch import accelerated, run_kernel
from unfolded_jpnce.inference.unknowns import Unknowns, stacked_rows
from unfolded_jpnce.linalg.cholesky import inverse_factor
from unfolded_jpnce.link.frame import Frame
from unfolded_jpnce.link.pilots import largest_correlation
from unfolded_jpnce.link.transform import extension
from unfolded_jpnce.receiver.beliefs import LEAST_SHARE, Gaussian
from unfolded_jpnce.receiver.layout import Layout
from unfolded_jpnce.receiver.propagation.block_chain import BlockChain
from unfolded_jpnce.receiver.propagation.gaussian_model import GaussianModel, LinearChannel, Solution

# Random signs stand in for the symbols and for the phase's steps in two traces, which this many give
# to within a few percent. Exact traces would double the work.
_PROBES = 8
# In samples. Smaller blocks would save less arithmetic than their number adds in overhead.
_SHORTEST_BLOCK = 16
# In machine epsilons of each unknown's curvature: what rounding may take from it.
_ROUNDING = 32
# Half-way between a sinc's first sidelobe, which every symbol has, and its value half a cell off its peak.
_MOST_SELF_CORRELATION = 0.43


@dataclass(frozen=True)
class _Eliminated:
    """One group of unknowns taken out of a Gram matrix; ``sign`` is -1 if its variance is negative."""

    root: Tensor
    coupling: Tensor
    sign: int
    failed: Tensor


@dataclass(frozen=True)
class _Found:
    """The parameters' step and root, and what the covariance C of the frame gives.

    Attributes:
        weights: C⁻¹ times the target, in blocks ``(B, n·m)``.
        forms: ``xᵀC⁻¹x`` of the probing symbols and of the probing walks.
        failed: Where a factorisation broke down ``(B,)``.
    """

    step: Tensor
    root: Tensor
    weights: Tensor
    forms: Tensor
    failed: Tensor


class BandedSolver:
    """With one variance in every bin the sent samples are white, so their echoes' covariance is banded.

    Three terms of low rank complete it: the samples that the prefix repeats, the pilots and guards,
    whose variance is taken out again, and the channel's parameters.
    """

    shares_variance = True

    def __init__(self, layout: Layout) -> None:
        self._layout, frame, like = layout, layout.frame, layout.like
        length, (first, last) = frame.num_subcarriers, layout.lags
        self._block = block = max(last - first, _SHORTEST_BLOCK)
        self._num_blocks = -(-length // block)
        # Source k is the sent sample k - first, so that the first lag counts as 0; block 0 is the prefix.
        sources = torch.arange(-block, self._num_blocks * block, device=like.device)
        self._unrepeated = ((sources >= 0) & (sources < length - last + first)).view(-1, 1, block)[1:]
        lags = torch.arange(2 * block, device=like.device).unsqueeze(-1) - sources[block : 2 * block]
        times = sources.view(-1, 1, block) + lags
        inside = (lags >= 0) & (lags <= last - first) & (times >= 0) & (times < length)
        self._tap_places = (lags * length + times + 1) * inside

        repeated = torch.arange(length - last, length - first, device=like.device).unsqueeze(-1) % length
        impulses = layout.amplitude * (repeated == torch.arange(length, device=like.device)).to(like.dtype)
        known = layout.carriers((*frame.pilot_indices, *frame.guard_indices))
        signs = torch.from_numpy(np.random.default_rng(0).choice((-1.0, 1.0), (_PROBES, 3 * length)))
        signs = signs.to(like.device, like.real.dtype)
        signals = torch.cat((impulses, known, layout.data_signal(signs[:, : 2 * layout.num_symbols])))
        index, factor = extension(sources - first, frame.chirp_rates[0], signals)
        self._signals = (signals[:, index] * factor).T.contiguous().unflatten(0, (-1, block)).mT
        self._walks = signs[:, -length:].cumsum(-1).T.contiguous().T
        self._num_repeated, self._num_known = len(impulses), len(known)

    @staticmethod
    def suits(frame: Frame, num_lags: int, max_doppler: float) -> bool:
        """Whether the band is narrow, and all symbols fare alike.

        They do unless neighbouring paths turn a symbol into itself, since it then fades on its own: in OFDM
        by their delays, on a single carrier by their Dopplers, and in OCDM by both together.
        """
        bins = frame.data_indices
        if 4 * num_lags > frame.num_subcarriers:
            return False
        carriers = frame.carriers(bins[:: -(-len(bins) // _PROBES)], torch.complex128, "cpu")
        return largest_correlation(carriers, frame, 1, max_doppler) < _MOST_SELF_CORRELATION

    @staticmethod
    def frame_values(frame: Frame, num_lags: int, num_parameters: int, num_antennas: int) -> int:
        """The real values that solving one frame holds at once, given the parameters of one antenna."""
        known = frame.num_subcarriers - len(frame.data_indices)
        rows = num_antennas * num_parameters + 2 * (num_lags + known + _PROBES)
        block = num_antennas * max(num_lags, _SHORTEST_BLOCK)
        return num_antennas * frame.num_subcarriers * (12 * rows + 48 * block) + 4 * rows**2

    def __call__(self, model: GaussianModel) -> Solution:
        layout, channel, sites = self._layout, model.channel, model.sites
        (_, antennas, length), variance = model.derotated.shape, sites.variance[:, :1]
        half_noise, samples = model.noise_variance / 2, antennas * length
        step_size = torch.zeros_like(variance)
        if model.phase_noise_variance is not None:
            step_size = model.phase_noise_variance.sqrt()
        turn = 1j * channel.signal
        moved = layout.echoes(channel.taps, layout.data_signal(sites.mean - model.symbols))
        target = model.derotated - channel.prediction - moved + turn * model.phase.unsqueeze(1)
        stepping = step_size.unsqueeze(-1) * turn
        found = self._solved(channel, stepping, target, variance, half_noise)
        weights = torch.view_as_complex(
            found.weights[:, : 2 * samples].unflatten(-1, (length, antennas, 2))
        ).mT

        of_symbols, phase_freedom = found.forms.reshape(-1, 2, _PROBES).mean(-1).split(1, -1)
        of_parameters = channel.offset.shape[-1] - found.root.square().sum((1, 2)).unsqueeze(-1)
        sharpness = of_symbols / (2 * layout.num_symbols)
        steps = step_size * (stepping.conj() * weights).real.sum(1).flip(-1).cumsum(-1).flip(-1)
        return Solution(
            step=found.step,
            root=found.root,
            cavity=Gaussian(
                sites.mean.addcdiv(layout.matched(channel.taps, weights), sharpness),
                (sharpness.reciprocal() - variance).maximum(LEAST_SHARE * variance).expand_as(sites.mean),
            ),
            phase=steps.cumsum(-1),
            residual=half_noise.unsqueeze(1) * weights,
            noise_freedom=2 * samples - (variance * of_symbols + phase_freedom + of_parameters),
            phase_freedom=phase_freedom,
            failed=found.failed,
        )

    def _solved_by_kernel(
        self, channel: LinearChannel, stepping: Tensor, target: Tensor, variance: Tensor, half_noise: Tensor
    ) -> _Found:
        (count, antennas, length), like, given = target.shape, channel.offset, channel.derivatives
        slopes = target.new_empty(count, antennas, 0, length) if given.slopes is None else given.slopes
        step, root = like.new_empty(like.shape), like.new_zeros(*like.shape, like.shape[-1])
        weights = like.new_empty(count, self._num_blocks, 2 * antennas * self._block)
        forms, failed = like.new_empty(count, 2 * _PROBES), like.new_empty(count, dtype=torch.bool)
        run_kernel(
            __name__,
            "banded_solutions",
            count,
            *(self._num_repeated, self._num_known, self._layout.amplitude),
            *(_ROUNDING * torch.finfo(like.dtype).eps, self._signals.mT, self._walks.T),
            *(channel.taps, given.atoms.mT, slopes, stepping, target, like),
            *(variance[:, 0], half_noise[:, 0], step, root, weights, forms, failed),
        )
        return _Found(step, root, weights.flatten(1), forms, failed)

    @accelerated(_solved_by_kernel)
    def _solved(
        self, channel: LinearChannel, stepping: Tensor, target: Tensor, variance: Tensor, half_noise: Tensor
    ) -> _Found:
        antennas, stepping = target.shape[1], stepping.unsqueeze(1)
        # Within a block, a sample's antennas lie side by side.
        matrices = pad(channel.taps.flatten(2), (1, 0))[..., self._tap_places].movedim(1, 3).flatten(2, 3)
        chain = BlockChain(
            self._banded(matrices, variance), self._blocks(stepping)[:, :, 0], half_noise, 2 * antennas
        )
        unknowns = Unknowns(antennas, 2 * channel.derivatives.atoms.shape[1])
        jacobian = unknowns.apart(stacked_rows(channel.derivatives.blocks(), antennas))
        walks = stepping * self._walks.unsqueeze(1)
        whitened = chain.whiten(self._rows(matrices, variance, jacobian, walks, target))

        gram, groups = whitened @ whitened.mT, []
        for size, sign in ((2 * self._num_repeated, 1), (2 * self._num_known, -1)):
            gram, group = _eliminate(gram, size, sign)
            groups.append(group)
        split = channel.offset.shape[-1]
        gram[:, :split, -1] -= channel.offset
        gram, parameters = _eliminate(gram, split, 1, _ROUNDING)
        groups.append(parameters)

        coefficients, failed = pad(-torch.ones_like(variance), (2 * _PROBES, 0)), chain.failed
        for group in reversed(groups):
            found = -group.sign * group.root @ (group.coupling @ coefficients.unsqueeze(-1))
            coefficients = torch.cat((found.squeeze(-1), coefficients), -1)
            failed = failed | group.failed
        return _Found(
            step=coefficients[:, -split - 2 * _PROBES - 1 : -2 * _PROBES - 1],
            root=parameters.root,
            weights=chain.complete(-coefficients.unsqueeze(1) @ whitened)[:, 0],
            forms=gram.diagonal(dim1=1, dim2=2)[:, :-1],
            failed=failed,
        )

    def _banded(self, matrices: Tensor, variance: Tensor) -> Tensor:
        """The real covariance that each block of sources gives, without those that the prefix repeats."""
        scale = self._layout.amplitude * variance.sqrt()[..., None, None] * self._unrepeated
        own = matrices[:, 1:] * scale
        product = own.conj() @ own.mT
        return torch.stack((interleaved(product), interleaved(1j * product)), -2).flatten(2, 3)

    def _rows(
        self, matrices: Tensor, variance: Tensor, jacobian: Tensor, walks: Tensor, target: Tensor
    ) -> Tensor:
        """All that is to be whitened, in the order of elimination, ``(B, n, K, m)``."""
        own, spilled = (self._signals @ matrices.mT).chunk(2, -1)
        echoes = own[:, 1:] + spilled[:, :-1]
        fixed = echoes[:, :, :-_PROBES] * variance.sqrt()[..., None, None]
        repeated, known = fixed.split((self._num_repeated, self._num_known), 2)
        parts = [interleaved(part) for part in (repeated, 1j * repeated, known, 1j * known)]
        last = self._blocks(torch.cat((walks, target.unsqueeze(1)), 1))
        return torch.cat((*parts, self._blocks(jacobian), interleaved(echoes[:, :, -_PROBES:]), last), 2)

    def _blocks(self, rows: Tensor) -> Tensor:
        """Complex ``(B, K, A, N)`` as real ``(B, n, K, m)``."""
        spare = self._num_blocks * self._block - rows.shape[-1]
        values = interleaved((pad(rows, (0, spare)) if spare else rows).mT.flatten(2))
        return values.unflatten(-1, (self._num_blocks, -1)).transpose(1, 2)


def _eliminate(gram: Tensor, size: int, sign: int, rounding: float = 0) -> tuple[Tensor, _Eliminated]:
    """Take out the first ``size`` unknowns, whose prior variance is ``sign``."""
    block = sign * gram[:, :size, :size]
    loading = 1 + rounding * torch.finfo(gram.dtype).eps * block.diagonal(dim1=1, dim2=2)
    root, failed = inverse_factor(add_diagonal(block, loading))
    coupling = root.mT @ gram[:, :size, size:]
    rest = gram[:, size:, size:].baddbmm(coupling.mT, coupling, alpha=-sign)
    return rest, _Eliminated(root, coupling, sign, failed)
