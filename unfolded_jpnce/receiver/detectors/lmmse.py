"""The LMMSE estimate of the symbols behind a channel's taps, at a cost that grows as N."""

from dataclasses import dataclass

import torch
from torch import Tensor

from unfolded_jpnce._core.numerics import interleaved, power
from unfolded_jpnce.linalg.convolution import convolved, correlated
from unfolded_jpnce.linalg.doppler import doppler_phasors
from unfolded_jpnce.link.transform import extended, folded
from unfolded_jpnce.receiver.detectors.base import Observation
from unfolded_jpnce.receiver.unfolded.frame_model import FrameModel
from unfolded_jpnce.receiver.unfolded.mixing import StreamMatrix, stacked
from unfolded_jpnce.receiver.unfolded.symbols import TileFilter

# Of the channel's power, what leaks into a tile from each of its neighbours, and from all the others.
_NEAR_LEAK, _FAR_LEAK = 0.04, 0.02
# The solve ends when its error is this share of the posterior's. Above 30 dB a looser one costs bits.
_TOLERANCE, _MOST_STEPS = 1e-5, 100
# The precision of a pilot or a guard, beside that of a symbol.
_KNOWN = 1e9
# The times at which each subcarrier's fading is sampled.
_FADING_SAMPLES = 16


@dataclass(frozen=True)
class TapModel:
    """B frames' channels as operators on the symbols ``(B, U, S)``.

    Attributes:
        gains: The channel at the centre of each tile ``(B, A, U, T, F)``.
        fading: The same, or where the symbols are subcarriers, on each of the N at a few times.
    """

    seen: Observation
    gains: Tensor
    fading: Tensor

    @classmethod
    def of(cls, model: FrameModel, seen: Observation) -> "TapModel":
        size, length, real = len(model.tiles.window), model.length, seen.samples.real
        lags = torch.arange(seen.lags[0], seen.lags[1] + 1, dtype=real.dtype, device=real.device)

        def sampled(times: Tensor, frequencies: int) -> Tensor:
            taps = seen.taps.transpose(1, 2)[..., times.clamp_max(length - 1)]
            return taps.mT @ doppler_phasors(-lags, frequencies)

        gains = fading = sampled(
            torch.arange(len(model.tiles.shares), device=real.device) * (size // 2), size
        )
        if model.subcarriers is not None:
            middles = 2 * torch.arange(_FADING_SAMPLES, device=real.device) + 1
            fading = sampled(middles * length // (2 * _FADING_SAMPLES), length)
        return cls(seen, gains, fading)

    def through(self, model: FrameModel, symbols: Tensor) -> Tensor:
        """``H x (B, A, N)``."""
        sent = extended(model.modulated(symbols), self.seen.lags, model.waveform.prefix_rate)
        return stacked(list(map(convolved, self.seen.taps.unbind(1), sent.unbind(1))), 0).sum(0)

    def matched(self, model: FrameModel, samples: Tensor) -> Tensor:
        """``Hᴴ z (B, U, S)``."""
        rate, streams = model.waveform.prefix_rate, self.seen.taps.unbind(1)
        sent = [folded(correlated(taps, samples), self.seen.lags, rate) for taps in streams]
        return model.demodulated(stacked(sent, 1))

    def uncertainty(self, model: FrameModel, site_variance: Tensor) -> Tensor:
        """The symbol step's 1/κ, in a shape that broadcasts over the symbols."""
        gram = _gram(self.fading)
        if model.subcarriers is None:
            precision = 1 / site_variance.unsqueeze(2)
            errors = gram.loaded_inverse(precision + _far_leak(gram))
            return TileFilter(model, gram, errors, precision).uncertainty()
        bins = model.subcarriers.bins.expand(len(site_variance), -1, -1)
        known = site_variance.new_full((*bins.shape[:2], model.length), _KNOWN)
        precision = known.scatter(-1, bins, 1 / model.by_symbol(site_variance)).unsqueeze(2)
        shown = gram.loaded_inverse(precision).product_diagonal(gram) * precision
        return 1 / (shown.mean(2).gather(-1, bins).clamp_min(0) + 1e-6)


def lmmse(model: FrameModel, channel: TapModel, site: Tensor, site_variance: Tensor, start: Tensor) -> Tensor:
    """Solve ``(1/v + HᴴH) x = s/v + Hᴴ y`` by conjugate gradients, preconditioned by the tiles' filter."""
    gram, variance = _gram(channel.gains), model.by_symbol(site_variance)
    leaks = _NEAR_LEAK * model.tiles.neighbours(stacked(gram.diagonal, 1)) + _far_leak(gram)
    tile_filter, root = TileFilter.of(model, gram, site_variance, leaks), variance.sqrt()
    residual = channel.matched(model, channel.seen.samples - channel.through(model, start))
    estimate, residual, direction = start, residual - (start - site) / variance, torch.zeros_like(start)
    last_error = torch.ones_like(variance[:, :1, :1])
    for _ in range(_MOST_STEPS):
        # Half of v on each side keeps the preconditioner Hermitian.
        filtered = root * tile_filter(root * residual)
        error = _inner(residual, filtered)
        # A frame that is done stands still, so that it does not depend on its neighbours.
        is_open = error > _TOLERANCE * site[0].numel()
        if not is_open.any():
            break
        direction = filtered + (is_open * error / last_error) * direction
        change = channel.matched(model, channel.through(model, direction)) + direction / variance
        size = is_open * error / _inner(direction, change)
        estimate, residual, last_error = estimate + size * direction, residual - size * change, error
    return estimate


def _gram(gains: Tensor) -> StreamMatrix:
    return StreamMatrix.gram(gains, power(gains), gains.real.new_ones(1, 1, 1, 1))


def _far_leak(gram: StreamMatrix) -> Tensor:
    return _FAR_LEAK * stacked(gram.diagonal, 1).mean((-2, -1), keepdim=True)


def _inner(first: Tensor, second: Tensor) -> Tensor:
    return (interleaved(first) * interleaved(second)).sum((1, 2), keepdim=True) + 1e-20
