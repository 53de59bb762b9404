"""The discrete affine Fourier transform (DAFT) and its chirp-periodic prefix."""

import math

import torch
from torch import Tensor

from unfolded_jpnce._core.checks import check_integer, check_signal
from unfolded_jpnce._core.compiled import constant
from unfolded_jpnce._core.numerics import phasor


def idaft(symbols: Tensor, c1: float, c2: float) -> Tensor:
    """``s[n] = N^-1/2 Σ_m x[m] exp(j2π(c1·n² + c2·m² + nm/N))`` on the last axis."""
    size = check_signal("symbols", symbols).shape[-1]
    if symbols.numel() == 0:
        return symbols
    return _chirp(c1, size, symbols) * torch.fft.ifft(_chirp(c2, size, symbols) * symbols, norm="ortho")


def daft(signal: Tensor, c1: float, c2: float) -> Tensor:
    """The inverse, and adjoint, of :func:`idaft`."""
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


def lagged_copies(signal: Tensor, lags: tuple[int, int], c1: float) -> Tensor:
    """``s[n − ℓ]`` behind a chirp-periodic prefix, shape ``(..., L, N)``."""
    return extended(signal, lags, c1).unfold(-1, signal.shape[-1], 1).flip(-2)


def add_prefix(signal: Tensor, prefix_length: int, c1: float) -> Tensor:
    """Put ``s[n] = s[n + N] exp(−j2π·c1(N² + 2Nn))``, ``n < 0``, before each frame."""
    length = check_signal("signal", signal).shape[-1]
    check_integer("prefix_length", prefix_length, 0, length)
    index, factor = extension(torch.arange(-prefix_length, length, device=signal.device), c1, signal)
    return signal[..., index] * factor


def remove_prefix(signal: Tensor, prefix_length: int) -> Tensor:
    length = check_signal("signal", signal).shape[-1]
    return signal[..., check_integer("prefix_length", prefix_length, 0, length - 1) :]


@constant
def _chirp(rate: float, length: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    return _turns(rate, torch.arange(length, device=device).square(), dtype)


def _turns(rate: float, counts: Tensor, dtype: torch.dtype) -> Tensor:
    # Whole turns go in float64: n² outgrows float32 within a few thousand samples.
    return phasor(2 * math.pi * ((rate * counts.double()) % 1)).to(dtype)
