"""Maximal-ratio combining with decision feedback (Thaj and Viterbo, 2020; Bemani et al., 2023)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from unfolded_jpnce._core.batching import iterate
from unfolded_jpnce._core.checks import warn_if_detached
from unfolded_jpnce._core.limits import check_iterations
from unfolded_jpnce._core.numerics import add_diagonal, power
from unfolded_jpnce.link.frame import Frame
from unfolded_jpnce.link.qam import BPSK, axis_alphabet, num_axes
from unfolded_jpnce.receiver.beliefs import Gaussian, as_complex, log_priors, prior_sites
from unfolded_jpnce.receiver.detectors.base import Detector, Observation
from unfolded_jpnce.receiver.result import Detection

# The weighted sweeps end when one moves the symbols by less than this share of the noise's power.
_SETTLED = 1e-5
# Of the noise's power, in place of the energy of a symbol that the channel does not pass.
_LEAST_ENERGY = 1e-9


@dataclass(frozen=True)
class _Sweep:
    """The normal equations ``G x = b`` of S symbols, and their latest ``estimate (B, S)``.

    Attributes:
        energies: d, the diagonal of G.
        log_priors: Of each level on each axis ``(B, S, axes, levels)``.
    """

    gram: Tensor
    match: Tensor
    energies: Tensor
    log_priors: Tensor
    estimate: Tensor

    def combined(self, symbols: slice = slice(None)) -> Tensor:
        """g/d: each symbol's copies combined, with the other symbols cancelled."""
        left = self.match[:, symbols] - (self.gram[:, symbols] * self.estimate.unsqueeze(1)).sum(-1)
        return self.estimate[:, symbols] + left / self.energies[:, symbols]


class MRCDetector(Detector):
    r"""A baseline: maximal-ratio combining of each symbol's copies, with the other symbols fed back.

    A sweep takes the symbols k in turn. With the residual Δy of the latest estimates and ``d = ‖H_k‖²``:

    .. math:: g_k = H_k^H \Delta y + d_k \hat x_k, \quad
        \hat x_k \leftarrow \frac{g_k}{d_k + \sigma^2} \quad \text{or} \quad
        \hat x_k \leftarrow \operatorname{decide}(g_k / d_k)

    The first sweeps are the weighted ones of Bemani, Ksairi and Kountouris (2023), which converge to the
    LMMSE estimate. From there go those of Thaj and Viterbo (2020), with hard decisions.

    Call it as :class:`EPDetector` is called. It has no gradients. It holds ``HᴴH``, so a sweep costs N².

    Args:
        frame: The layout of the frames, or a list with that of each stream, as for :class:`EPDetector`.
        iterations: The most weighted sweeps.
        num_antennas: With more than one, ``received`` and the channel have an antenna axis, ``(..., A, N)``.
        decision_iterations: The most sweeps with hard decisions; 0 is the weighted detector alone.

    Example:
        >>> import torch, unfolded_jpnce as uj
        >>> sent = uj.Link().simulate(4, 30, 1e-3, data=True, generator=torch.Generator().manual_seed(0))
        >>> found = uj.MRCDetector(uj.Frame())(sent.received, sent.channel, sent.noise_variance)
        >>> torch.equal(found.bits, sent.bits)
        True
    """

    # The decisions take a symbol at a time, and need many frames to share that overhead.
    _cpu_chunk_bytes = 256 * 2**20

    def __init__(
        self,
        frame: Frame | Sequence[Frame],
        iterations: int = 300,
        num_antennas: int = 1,
        *,
        decision_iterations: int = 10,
    ) -> None:
        super().__init__(frame, check_iterations("iterations", iterations), num_antennas)
        self.decision_iterations = check_iterations("decision_iterations", decision_iterations, 0)
        self._check_size()

    def _frame_bytes(self, num_lags: int) -> int:
        streams = len(self.frames)
        return 16 * streams * (4 * streams + 2 * self.num_antennas) * self.frame.num_subcarriers**2

    def _detect(self, seen: Observation) -> Detection:
        warn_if_detached(self, seen.samples)
        with torch.no_grad():
            order = self.frame.qam_order
            weighted = self._weighted(seen)
            last = weighted
            if self.decision_iterations:
                step = partial(_decision_sweep, order=order)
                last = replace(
                    last,
                    estimate=iterate(last, step, lambda own: own.estimate, self.decision_iterations, True)[0],
                )
            combined = last.combined()
            # Cancelling hard decisions hides their errors; the weighted sweeps' scatter about them shows it.
            decided = _decided(combined, last.energies, last.log_priors, order)
            scatter = (
                (last.energies * power(weighted.combined() - decided)).mean(-1, keepdim=True).clamp_min(1)
            )
            found = self._decided(Gaussian.of(combined, scatter / last.energies), seen.prior)
            return self._checked(seen, found)

    def _weighted(self, seen: Observation) -> _Sweep:
        order, responses = self.frame.qam_order, self._responses(seen).transpose(1, 2).flatten(2).conj()
        gram, match = responses @ responses.mH, (responses * seen.samples.flatten(1).unsqueeze(1)).sum(-1)
        if order == BPSK:
            gram, match = gram.real + 0j, match.real + 0j
        prior = seen.prior
        if prior is None:
            prior = match.real.new_zeros(len(match), len(self.frames) * self.frame.num_bits)
        sites = prior_sites(prior, order)
        loading = (num_axes(order) / 2) / torch.add(*sites.variance.chunk(2, -1)).clamp_max(1)
        energies = gram.diagonal(0, 1, 2).real.clamp_min(_LEAST_ENERGY)
        equations = _Triangles(
            add_diagonal(gram.tril(), loading),
            gram.triu(1),
            match + loading * as_complex(sites.mean),
            energies,
            0 * match,
        )
        estimate = iterate(equations, _weighted_sweep, lambda last: last.estimate, self.iterations, True, 10)[
            0
        ]
        logs = log_priors(prior, order).unflatten(2, (num_axes(order), -1)).permute(1, 3, 2, 0)
        return _Sweep(gram, match, energies, logs, estimate)


@dataclass(frozen=True)
class _Triangles:
    """``G + σ²`` split at its diagonal, which goes with the ``lower`` part."""

    lower: Tensor
    upper: Tensor
    match: Tensor
    energies: Tensor
    estimate: Tensor


def _weighted_sweep(last: _Triangles, _: int) -> tuple[_Triangles, Tensor]:
    """Taking the symbols in turn is a forward substitution: the Gauss-Seidel method."""
    known = last.match.unsqueeze(1) - last.estimate.unsqueeze(1) @ last.upper.mT
    estimate = torch.linalg.solve_triangular(last.lower, known.mT, upper=False)[..., 0]
    moved = (last.energies * power(estimate - last.estimate)).mean(-1)
    return replace(last, estimate=estimate), moved < _SETTLED


def _decision_sweep(last: _Sweep, _: int, order: int) -> tuple[_Sweep, Tensor]:
    sweep = replace(last, estimate=last.estimate.clone())
    for index in range(sweep.estimate.shape[1]):
        own = slice(index, index + 1)
        sweep.estimate[:, own] = _decided(
            sweep.combined(own), sweep.energies[:, own], sweep.log_priors[:, own], order
        )
    return sweep, (sweep.estimate == last.estimate).all(-1)


def _decided(combined: Tensor, energies: Tensor, logs: Tensor, order: int) -> Tensor:
    levels, _ = axis_alphabet(order, energies)
    parts = torch.view_as_real(combined)[..., : num_axes(order), None]
    chosen = levels[(logs - energies[..., None, None] * (parts - levels).square()).argmax(-1)]
    return chosen[..., 0] + 0j if order == BPSK else torch.view_as_complex(chosen)
