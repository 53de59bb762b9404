"""Signals through time-varying ``taps (B, A, L, N)``. What is sent has all ``N + L − 1`` times they reach."""

from torch import Tensor
from torch.nn.functional import pad

from unfolded_jpnce._jit.dispatch import accelerated, run_kernel


def _convolved_by_kernel(taps: Tensor, sent: Tensor) -> Tensor:
    count, antennas, num_lags, length = taps.shape
    heard = taps.new_zeros(count, antennas, length)
    run_kernel(__name__, "add_echoes", count, taps, sent.expand(count, length + num_lags - 1), heard, False)
    return heard


@accelerated(_convolved_by_kernel)
def convolved(taps: Tensor, sent: Tensor) -> Tensor:
    """``(B, A, N)``, for ``sent`` with a batch axis or without."""
    return (taps * sent.unfold(-1, taps.shape[-1], 1).flip(-2).unsqueeze(-3)).sum(2)


def _correlated_by_kernel(taps: Tensor, heard: Tensor) -> Tensor:
    count, antennas, num_lags, length = taps.shape
    sent = taps.new_zeros(count, length + num_lags - 1)
    run_kernel(__name__, "add_echoes", count, taps, sent, heard.expand(count, antennas, length), True)
    return sent


@accelerated(_correlated_by_kernel)
def correlated(taps: Tensor, heard: Tensor) -> Tensor:
    """The adjoint of :func:`convolved`."""
    products, width = (taps.conj() * heard.unsqueeze(2)).sum(1).flip(1), sum(taps.shape[2:]) - 1
    # Rows that are read one entry shorter than they were written each move one place on.
    skewed = pad(products, (0, taps.shape[2])).flatten(1)[:, : taps.shape[2] * width]
    return skewed.unflatten(1, (-1, width)).sum(1)


def _each_by_kernel(taps: Tensor, sent: Tensor) -> Tensor:
    rows = taps.flatten(0, 1)
    by_sample = rows.new_empty(len(rows), taps.shape[-1], sent.shape[-1])
    run_kernel(__name__, "symbol_responses", len(rows), rows, sent, by_sample)
    return by_sample.mT.unflatten(0, taps.shape[:2])


@accelerated(_each_by_kernel)
def each_convolved(taps: Tensor, sent: Tensor) -> Tensor:
    """``(B, A, S, N)``, for the S columns of ``sent``, which all frames share."""
    by_sample = taps.flatten(0, 1).flip(1).permute(2, 0, 1) @ sent.unfold(0, taps.shape[2], 1).mT
    return by_sample.permute(1, 2, 0).unflatten(0, taps.shape[:2])
