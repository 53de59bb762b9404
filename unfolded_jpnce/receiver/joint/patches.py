"""Finding and correcting the patches of wrong symbols that one shared variance leaves behind.

A null of the channel hurts only the chirps that pass through it. Symbols there are then less sure than
the shared variance says, and their errors show as a patch of bins with too much residual.
"""

import math
from dataclasses import dataclass, replace
from functools import cache
from typing import Generic

import torch
from scipy.special import betaincinv
from torch import Tensor

from unfolded_jpnce._core.batching import choose, in_chunks, on_rows, select
from unfolded_jpnce._core.numerics import power, take_rows
from unfolded_jpnce.receiver.beliefs import Gaussian, as_complex, on_constellation
from unfolded_jpnce.receiver.detectors.known_channel import equalized
from unfolded_jpnce.receiver.layout import Layout
from unfolded_jpnce.receiver.propagation.loop import Propagation
from unfolded_jpnce.receiver.propagation.state import Channel, State

# In bins: the echoes of one wrong symbol, and of a cluster of them.
_PATCH_WIDTHS = (4, 16)
# For each width. A false alarm costs only time.
_FALSE_ALARM = 0.005
# A null lasts about √N samples, and this many times as many chirps cross it.
_SYMBOLS_PER_ROOT_LENGTH = 4
# Wrong symbols that hide each other's residual lie within about this many bins of one that shows.
_POOLING = 8
# More of either correct no more symbols.
_ITERATIONS, _CORRECTIONS = 5, 2


@dataclass(frozen=True)
class _Checked(Generic[Channel]):
    """A state whose link is fitted to its symbols, with its taps and what they leave over."""

    state: State[Channel]
    taps: Tensor
    residual: Tensor
    patchy: Tensor


def corrected(
    loop: Propagation[Channel], state: State[Channel], suspect: Tensor
) -> tuple[State[Channel], Tensor]:
    """Detect the worst symbols of ``suspect`` and patchy frames again. Also says where patches remain."""

    def correct(part: _Checked[Channel]) -> _Checked[Channel]:
        return _checked(loop, _detected_again(loop.layout, part))

    def work(rows: slice) -> _Checked[Channel]:
        checked = _checked(loop, select(state, rows))
        wanted = checked.patchy | suspect[rows]
        for _ in range(_CORRECTIONS):
            checked = on_rows(wanted, correct, checked, loop.stop_early)
            wanted = checked.patchy
        return checked

    checked = in_chunks(work, len(suspect), loop.chunk_size)
    return checked.state, checked.patchy


def is_patchy(spectrum: Tensor) -> Tensor:
    """Whether a few neighbouring bins of ``(B, A, N)`` hold more energy than in white noise ``(B,)``."""
    powers, (_, antennas, length) = power(spectrum).sum(1), spectrum.shape
    sums = torch.cat((powers, powers[:, : max(_PATCH_WIDTHS)]), -1).cumsum(-1)
    found = [
        (sums[:, width:] - sums[:, :-width]).amax(-1)
        > _largest_share(width, length, antennas) * powers.sum(-1)
        for width in _PATCH_WIDTHS
    ]
    return torch.stack(found).any(0)


@cache
def _largest_share(width: int, length: int, antennas: int) -> float:
    # In white noise a window's share of the energy is Beta(its samples, the other samples).
    return 1 - float(betaincinv(antennas * (length - width), antennas * width, _FALSE_ALARM / length))


def _checked(loop: Propagation[Channel], state: State[Channel]) -> _Checked[Channel]:
    state = replace(state, link=loop.refitted(state.received, state.link, state.symbols, 1)[0])
    model = loop.model(state)[0]
    residual = model.derotated - model.channel.signal
    patchy = is_patchy(loop.layout.transform.demodulate(residual))
    return _Checked(state, model.channel.taps, residual, patchy)


def _detected_again(layout: Layout, checked: _Checked[Channel]) -> State[Channel]:
    """The symbols under the most residual, each with a variance of its own, while the others are held."""
    state, order, count = checked.state, layout.frame.qam_order, layout.num_symbols
    matches = power(as_complex(layout.matched(checked.taps, checked.residual)))
    steps = torch.arange(count, dtype=matches.dtype, device=matches.device)
    window = (-steps.minimum(count - steps) / _POOLING).exp()
    pooled = torch.fft.irfft(torch.fft.rfft(matches) * torch.fft.rfft(window), count)
    size = round(_SYMBOLS_PER_ROOT_LENGTH * math.sqrt(layout.frame.num_subcarriers))
    chosen = pooled.topk(min(size, count)).indices

    places, responses = torch.cat((chosen, chosen + count), -1), layout.responses(checked.taps, chosen)
    own = (as_complex(state.symbols.gather(1, places))[:, None, None] @ responses).squeeze(2)
    prior = (
        None
        if state.prior_llr is None
        else take_rows(state.prior_llr.unflatten(1, (count, -1)), chosen).flatten(1)
    )
    found = equalized(
        responses, checked.residual + own, state.link.noise_variance, order, _ITERATIONS, prior
    )[-1]
    cavity = Gaussian(
        state.cavity.mean.scatter(1, places, found.mean),
        state.cavity.variance.scatter(1, places, found.variance),
    )
    detected = replace(state, cavity=cavity, symbols=on_constellation(cavity, order, state.prior_llr).mean)
    return choose(detected.symbols.sum(-1).isfinite(), detected, state)
