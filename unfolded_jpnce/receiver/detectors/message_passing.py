"""Message passing with Gaussian interference (Raviteja, Phan, Hong and Viterbo, 2018)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from unfolded_jpnce._core.batching import choose, iterate
from unfolded_jpnce._core.checks import check_integer, check_positive
from unfolded_jpnce._core.limits import check_iterations
from unfolded_jpnce._core.numerics import power
from unfolded_jpnce.link.frame import Frame
from unfolded_jpnce.receiver.beliefs import Gaussian, complex_moments, largest_probability
from unfolded_jpnce.receiver.detectors.base import Detector, Observation
from unfolded_jpnce.receiver.result import Detection

# The paper's test of convergence: the share of the symbols that are this likely, and how far that share may
# fall from how high a peak.
_SURE, _FALL, _PEAK = 0.99, 0.2, 0.95
# Of a symbol's precision, where no bin tells anything of it.
_LEAST_PRECISION = 1e-6


@dataclass(frozen=True)
class _Graph:
    """S symbols, each joined to the K of the R received bins where it is strongest.

    Attributes:
        bins: y ``(B, R)``.
        places: The bin of each edge ``(B, S·K)``, with its ``gains (B, S, K)``.
        weak: The rest of the channel ``(B, S, R)``, with its ``weak_powers``.
    """

    bins: Tensor
    places: Tensor
    gains: Tensor
    weak: Tensor
    weak_powers: Tensor
    prior: Tensor | None


@dataclass(frozen=True)
class _State:
    """Messages have a column for each edge, and a last one for the posterior, ``(B, S, K + 1)``."""

    graph: _Graph
    mean: Tensor
    square: Tensor
    best: Gaussian
    best_share: Tensor


class MessagePassingDetector(Detector):
    r"""A baseline: message passing between the received bins y and the symbols x (Raviteja et al., 2018).

    Bin d tells symbol c the mean μ and the variance σ² of the noise and the other symbols. The symbol
    answers with what the other bins e say of it, damped by Δ:

    .. math:: p_{cd}(a) \leftarrow (1 - \Delta) \, p_{cd}(a) + \Delta \, \tilde p_{cd}(a), \quad
        \tilde p_{cd}(a) \propto \prod_{e \ne d} \exp(-|y_e - \mu_{ec} - H_{ec} a|^2 / \sigma_{ec}^2)

    The result is that of the iteration at which the most symbols were 99% sure. Fractional Dopplers and
    delays spread a symbol over all bins. Beyond its ``max_edges`` strongest, the bins get its posterior.

    Call it as :class:`EPDetector` is called. It holds the channel as a matrix, so it costs N².

    Args:
        frame: The layout of the frames, or a list with that of each stream, as for :class:`EPDetector`.
        iterations: The most for a frame.
        num_antennas: With more than one, ``received`` and the channel have an antenna axis, ``(..., A, N)``.
        damping: Δ.
        max_edges: For each symbol and antenna.

    Example:
        >>> import torch, unfolded_jpnce as uj
        >>> sent = uj.Link().simulate(4, 30, 1e-3, data=True, generator=torch.Generator().manual_seed(0))
        >>> found = uj.MessagePassingDetector(uj.Frame())(sent.received, sent.channel, sent.noise_variance)
        >>> torch.equal(found.bits, sent.bits)
        True
    """

    def __init__(
        self,
        frame: Frame | Sequence[Frame],
        iterations: int = 50,
        num_antennas: int = 1,
        *,
        damping: float = 0.6,
        max_edges: int = 32,
    ) -> None:
        super().__init__(frame, check_iterations("iterations", iterations), num_antennas)
        self.damping = check_positive("damping", damping, 1)
        self.max_edges = min(check_integer("max_edges", max_edges, 1), self.frame.num_subcarriers)
        self._check_size()

    def _frame_bytes(self, num_lags: int) -> int:
        length = self.frame.num_subcarriers
        values = 5 * length + self.max_edges * (10 + self.frame.qam_order // 4)
        return 16 * len(self.frames) * self.num_antennas * length * values

    def _detect(self, seen: Observation) -> Detection:
        graph, order = self._graph(seen), self.frame.qam_order
        count, symbols, edges = graph.gains.shape
        nothing = seen.samples.new_zeros(count, symbols * (edges + 1))
        mean, variance = complex_moments(
            Gaussian.of(nothing, nothing.real + 1 / _LEAST_PRECISION), order, graph.prior
        )
        mean, square = (part.view(count, symbols, -1) for part in (mean, variance + power(mean)))
        first = _State(graph, mean, square, Gaussian.unknown(count, symbols, nothing), nothing.real[:, 0])
        cavity = iterate(first, self._iteration, lambda last: last.best, self.iterations, True)[0]
        return self._checked(seen, self._decided(cavity, seen.prior))

    def _graph(self, seen: Observation) -> _Graph:
        waveform, edges = self.frame.transform, self.max_edges * self.num_antennas
        channel = waveform.demodulate(self._responses(seen)).transpose(1, 2).flatten(2)
        places = power(channel.detach()).topk(edges).indices
        weak, prior = channel.scatter(-1, places, 0), seen.prior
        if prior is not None:
            prior = prior.view(*channel.shape[:2], 1, -1).expand(-1, -1, edges + 1, -1).flatten(1)
        bins = waveform.demodulate(seen.samples).flatten(1)
        return _Graph(bins, places.flatten(1), channel.gather(-1, places), weak, power(weak), prior)

    def _iteration(self, state: _State, _: int) -> tuple[_State, Tensor]:
        order, (match, precision) = self.frame.qam_order, _from_bins(state)
        heard = Gaussian.of((match / precision).flatten(1), 1 / precision.flatten(1))
        mean, variance = (part.view_as(match) for part in complex_moments(heard, order, state.graph.prior))
        cavity = Gaussian.of(match[..., -1] / precision[..., -1], 1 / precision[..., -1])
        prior = state.graph.prior
        prior = None if prior is None else prior.view(*match.shape, -1)[:, :, -1].flatten(1)
        share = (largest_probability(cavity, order, prior) > _SURE).to(precision.dtype).mean(-1)
        stepped = replace(
            state,
            # The bins need only these two moments, and damping the probabilities damps them alike.
            mean=state.mean + self.damping * (mean - state.mean),
            square=state.square.lerp(variance + power(mean), self.damping),
            # While no symbol is sure, the latest iteration is the best.
            best=choose((share > state.best_share) | (state.best_share == 0), cavity, state.best),
            best_share=share.maximum(state.best_share),
        )
        return stepped, (share == 1) | (share < state.best_share - _FALL) & (state.best_share > _PEAK)


def _from_bins(state: _State) -> tuple[Tensor, Tensor]:
    """For each column of the messages, the sums of ``Hᴴ(y − μ)/σ²`` and ``|H|²/σ²`` over the other edges."""
    graph, variance = state.graph, (state.square - power(state.mean)).clamp_min(0)
    powers = power(graph.gains)
    own_mean, own_variance = graph.gains * state.mean[..., :-1], powers * variance[..., :-1]

    def from_others(own: Tensor, rest: Tensor) -> Tensor:
        return rest.scatter_add(1, graph.places, own.flatten(1)).gather(1, graph.places).view_as(own) - own

    left = -from_others(own_mean, (state.mean[:, None, :, -1] @ graph.weak)[:, 0] - graph.bins)
    noise = 1 + from_others(own_variance, (variance[:, None, :, -1] @ graph.weak_powers)[:, 0]).clamp_min(0)
    match, precision = (
        part.sum(-1, keepdim=True) - torch.nn.functional.pad(part, (0, 1))
        for part in (graph.gains.conj() * left / noise, powers / noise)
    )
    return match, precision.clamp_min(_LEAST_PRECISION)
