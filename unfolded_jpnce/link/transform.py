"""The discrete affine Fourier transform (DAFT) and its chirp-periodic prefix."""

import math

import torch
from torch import Tensor

from unfolded_jpnce._core.checks import check_integer, check_signal
from unfolded_jpnce._core.constants import constant
from unfolded_jpnce._core.numerics import phasor


def idaft(symbols: Tensor, c1: float, c2: float) -> Tensor:
    r"""The inverse discrete affine Fourier transform, from bins to samples ``(..., N)``: the paper's (1).

    .. math:: s[n] = \frac{1}{\sqrt N} \sum_m x[m] \, e^{j 2\pi (c_1 n^2 + c_2 m^2 + nm/N)}

    Args:
        symbols: x, complex ``(..., N)``.
        c1: The chirp rate over time [turns / sample²].
        c2: The chirp rate over the bins [turns / bin²].

    Example:
        >>> import torch, unfolded_jpnce as uj
        >>> uj.idaft(torch.tensor([2, 0, 0, 0j]), c1=1 / 8, c2=0).abs().round(decimals=3)
        tensor([1., 1., 1., 1.])
    """
    size = check_signal("symbols", symbols).shape[-1]
    if symbols.numel() == 0:
        return symbols
    return _chirp(c1, size, symbols) * torch.fft.ifft(_chirp(c2, size, symbols) * symbols, norm="ortho")


def daft(signal: Tensor, c1: float, c2: float) -> Tensor:
    """The discrete affine Fourier transform, from samples to bins ``(..., N)``; it undoes :func:`idaft`.

    Args:
        signal: s, complex ``(..., N)``, without its prefix.
        c1: The chirp rate over time [turns / sample²].
        c2: The chirp rate over the bins [turns / bin²].

    Example:
        >>> import unfolded_jpnce as uj
        >>> frame = uj.Frame()
        >>> bins = uj.daft(frame.pilot_signal(), frame.c1, frame.c2)
        >>> (bins.abs() > 1).nonzero().flatten().tolist()
        [0, 9, 31, 44, 49]
    """
    size = check_signal("signal", signal).shape[-1]
    if signal.numel() == 0:
        return signal
    return _chirp(-c2, size, signal) * torch.fft.fft(_chirp(-c1, size, signal) * signal, norm="ortho")


def extension(times: Tensor, c1: float, like: Tensor) -> tuple[Tensor, Tensor]:
    """Index and factor with ``s[t] = factor · s[index]`` at any whole time t, for ``like (..., N)``."""
    index = times % like.shape[-1]
    return index, _turns(c1, times.square() - index.square(), like.dtype)


def lagged_times(lags: tuple[int, int], like: Tensor) -> Tensor:
    """``n − ℓ`` for ℓ from ``lags[0]`` to ``lags[1]``, shape ``(L, N)``."""
    samples = torch.arange(like.shape[-1], device=like.device)
    return samples - torch.arange(lags[0], lags[1] + 1, device=like.device).unsqueeze(-1)


@constant
def lagged_extension(
    lags: tuple[int, int], c1: float, length: int, dtype: torch.dtype, device: torch.device
) -> tuple[Tensor, Tensor]:
    """The :func:`extension` to all ``N + L − 1`` times that these lags reach."""
    times = torch.arange(-lags[1], length - lags[0], device=device)
    return extension(times, c1, torch.empty(0, length, dtype=dtype, device=device))


def extended(signal: Tensor, lags: tuple[int, int], c1: float) -> Tensor:
    """``s[n]`` behind a chirp-periodic prefix, from ``n = −lags[1]`` on, shape ``(..., N + L − 1)``."""
    index, factor = lagged_extension(lags, c1, signal.shape[-1], signal)
    return signal[..., index] * factor


def folded(values: Tensor, lags: tuple[int, int], c1: float) -> Tensor:
    """The adjoint of :func:`extended`, from ``(B, N + L − 1)`` to ``(B, N)``."""
    length = values.shape[-1] - lags[1] + lags[0]
    index, factor = lagged_extension(lags, c1, length, values)
    return values.new_zeros(len(values), length).index_add(1, index, values * factor.conj())


def lagged_copies(signal: Tensor, lags: tuple[int, int], c1: float) -> Tensor:
    """``s[n − ℓ]`` behind a chirp-periodic prefix, shape ``(..., L, N)``."""
    return extended(signal, lags, c1).unfold(-1, signal.shape[-1], 1).flip(-2)


def add_prefix(signal: Tensor, prefix_length: int, c1: float) -> Tensor:
    r"""Each frame behind its chirp-periodic prefix, shape ``(..., prefix_length + N)``.

    .. math:: s[n] = s[n + N] \, e^{-j 2\pi c_1 (N^2 + 2Nn)}, \quad n < 0

    Args:
        signal: Complex frames ``(..., N)``.
        prefix_length: In samples.
        c1: The chirp rate [turns / sample²]; 0 gives a cyclic prefix.

    Example:
        >>> import torch, unfolded_jpnce as uj
        >>> uj.add_prefix(torch.tensor([1, 2, 3, 4 + 0j]), 2, c1=0).real
        tensor([3., 4., 1., 2., 3., 4.])
    """
    length = check_signal("signal", signal).shape[-1]
    check_integer("prefix_length", prefix_length, 0, length)
    index, factor = extension(torch.arange(-prefix_length, length, device=signal.device), c1, signal)
    return signal[..., index] * factor


def remove_prefix(signal: Tensor, prefix_length: int) -> Tensor:
    """From ``signal (..., prefix_length + N)`` to frames ``(..., N)``; the length is in samples.

    Example:
        >>> import torch, unfolded_jpnce as uj
        >>> uj.remove_prefix(torch.tensor([3, 4, 1, 2, 3, 4 + 0j]), 2).real
        tensor([1., 2., 3., 4.])
    """
    length = check_signal("signal", signal).shape[-1]
    return signal[..., check_integer("prefix_length", prefix_length, 0, length - 1) :]


@constant
def _chirp(rate: float, length: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    return _turns(rate, torch.arange(length, device=device).square(), dtype)


def _turns(rate: float, counts: Tensor, dtype: torch.dtype) -> Tensor:
    # Whole turns go in float64: n² outgrows float32 within a few thousand samples.
    return phasor(2 * math.pi * ((rate * counts.double()) % 1)).to(dtype)
