"""Waveforms: the unitary transforms between a frame's bins and its samples."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from unfolded_jpnce._core.checks import check_integer, check_number, check_tensor
from unfolded_jpnce._core.numerics import phasor
from unfolded_jpnce.link.transform import daft, idaft

# A hundred times float32's rounding, so that a transform may keep its constants in single precision.
_UNITARY_TOLERANCE = 1e-5


class Waveform(ABC):
    """A unitary transform on the last axis, its inverse, and the prefix that goes before its samples.

    Both methods take complex tensors ``(..., N)`` of any batch shape, precision and device.

    Example:
        >>> import torch, unfolded_jpnce as uj
        >>> class SingleCarrier(uj.Waveform):
        ...     modulate = demodulate = staticmethod(torch.clone)
        >>> uj.design_frame(64, max_delay=3, max_doppler=1, waveform=SingleCarrier()).pilot_indices
        (0, 16, 32, 48)
    """

    @abstractmethod
    def modulate(self, bins: Tensor) -> Tensor:
        """From the N bins to the N samples."""

    @abstractmethod
    def demodulate(self, signal: Tensor) -> Tensor:
        """The inverse of :meth:`modulate`."""

    @property
    def prefix_rate(self) -> float:
        """The c of the prefix ``s[n] = s[n + N] exp(−j2πc(N² + 2Nn))``; 0 is a cyclic prefix."""
        return 0.0


@dataclass(frozen=True)
class AFDM(Waveform):
    r"""Affine frequency division multiplexing: each bin modulates a chirp, behind a chirp-periodic prefix.

    .. math:: s[n] = \frac{1}{\sqrt N} \sum_m x[m] \, e^{j 2\pi (c_1 n^2 + c_2 m^2 + nm/N)}

    Bins x and samples s are complex tensors ``(..., N)``.

    Args:
        c1: The chirp rate over time [turns / sample²]. A delay of one sample moves a symbol by 2N·c1 bins.
        c2: The chirp rate over the bins [turns / bin²].

    Example:
        >>> import torch, unfolded_jpnce as uj
        >>> waveform, bins = uj.AFDM(c1=9 / 128, c2=0.0), torch.eye(64, dtype=torch.complex64)
        >>> torch.allclose(waveform.demodulate(waveform.modulate(bins)), bins, atol=1e-6)
        True
    """

    c1: float
    c2: float

    def modulate(self, bins: Tensor) -> Tensor:
        return idaft(bins, self.c1, self.c2)

    def demodulate(self, signal: Tensor) -> Tensor:
        return daft(signal, self.c1, self.c2)

    @property
    def prefix_rate(self) -> float:
        return self.c1


@dataclass(frozen=True)
class OFDM(Waveform):
    r"""Orthogonal frequency division multiplexing, behind a cyclic prefix.

    .. math:: s[n] = \frac{1}{\sqrt N} \sum_m x[m] \, e^{j 2\pi nm/N}

    Bins x and samples s are complex tensors ``(..., N)``.

    Example:
        >>> import torch, unfolded_jpnce as uj
        >>> uj.OFDM().modulate(torch.tensor([2, 0, 0, 0j])).real
        tensor([1., 1., 1., 1.])
    """

    def modulate(self, bins: Tensor) -> Tensor:
        return torch.as_tensor(torch.fft.ifft(bins, norm="ortho"))

    def demodulate(self, signal: Tensor) -> Tensor:
        return torch.as_tensor(torch.fft.fft(signal, norm="ortho"))


@dataclass(frozen=True)
class OCDM(Waveform):
    r"""Orthogonal chirp division multiplexing: the inverse Fresnel transform, behind a cyclic prefix.

    .. math:: s[n] = \frac{1}{\sqrt N} \sum_m x[m] \, e^{j\pi/4 - j\pi (n - m - h)^2/N}

    h is 0 for an even N and 1/2 for an odd one, which makes every chirp periodic.
    Bins x and samples s are complex tensors ``(..., N)``.

    Example:
        >>> import torch, unfolded_jpnce as uj
        >>> uj.OCDM().modulate(torch.tensor([2, 0, 0, 0j])).abs().round(decimals=3)
        tensor([1., 1., 1., 1.])
    """

    def modulate(self, bins: Tensor) -> Tensor:
        return torch.as_tensor(torch.fft.ifft(torch.fft.fft(bins) * _fresnel_spectrum(bins)))

    def demodulate(self, signal: Tensor) -> Tensor:
        return torch.as_tensor(torch.fft.ifft(torch.fft.fft(signal) * _fresnel_spectrum(signal).conj()))


@dataclass(frozen=True)
class OTFS(Waveform):
    r"""Orthogonal time frequency space modulation, behind one cyclic prefix.

    .. math:: s[m + Mt] = \frac{1}{\sqrt K} \sum_k x[m + Mk] \, e^{j 2\pi kt/K}

    Bins x and samples s are complex tensors ``(..., N)``.

    Args:
        doppler_bins: K, which divides N. There are M = N/K delay bins.

    Example:
        >>> import torch, unfolded_jpnce as uj
        >>> uj.OTFS(doppler_bins=4).modulate(torch.tensor([2, 0, 0, 0, 0, 0, 0, 0j])).real
        tensor([1., 0., 1., 0., 1., 0., 1., 0.])
    """

    doppler_bins: int

    def modulate(self, bins: Tensor) -> Tensor:
        return torch.as_tensor(torch.fft.ifft(self._grid(bins), dim=-2, norm="ortho")).flatten(-2)

    def demodulate(self, signal: Tensor) -> Tensor:
        return torch.as_tensor(torch.fft.fft(self._grid(signal), dim=-2, norm="ortho")).flatten(-2)

    def _grid(self, values: Tensor) -> Tensor:
        if check_tensor("the signal", values).shape[-1] % check_integer("doppler_bins", self.doppler_bins, 1):
            raise ValueError(
                f"doppler_bins must divide num_subcarriers={values.shape[-1]}, got {self.doppler_bins}"
            )
        return values.unflatten(-1, (self.doppler_bins, -1))


def divisors(size: int) -> list[int]:
    small = [count for count in range(1, math.isqrt(size) + 1) if size % count == 0]
    return sorted({*small, *(size // count for count in small)})


def check_unitary(waveform: Waveform, size: int) -> None:
    """Any other transform would give wrong bits and no error."""
    name, generator = type(waveform).__name__, torch.Generator().manual_seed(0)
    check_number(f"the prefix_rate of {name}", waveform.prefix_rate)
    bins = torch.randn(2, 3, size, dtype=torch.complex128, generator=generator, device="cpu")
    bins[1, 2] = 1j * bins[0, 0] + bins[0, 1]
    signal = waveform.modulate(bins.clone())
    if not isinstance(signal, Tensor) or (signal.shape, signal.dtype) != (bins.shape, bins.dtype):
        raise ValueError(f"{name}.modulate must return a tensor with the shape and the dtype of its input")

    def differ(found: Tensor, expected: Tensor) -> bool:
        return not (found - expected).norm() <= _UNITARY_TOLERANCE * expected.norm()

    if differ(signal[1, 2], 1j * signal[0, 0] + signal[0, 1]):
        raise ValueError(f"{name}.modulate must be linear, and work on the last axis alone")
    if differ(signal @ signal.mH, bins @ bins.mH):
        raise ValueError(f"{name}.modulate must be unitary; an FFT needs norm='ortho'")
    if differ(waveform.demodulate(signal), bins):
        raise ValueError(f"{name}.demodulate must be the inverse of its modulate")


def _fresnel_spectrum(like: Tensor) -> Tensor:
    """The transform is a circular convolution with one chirp, and this is that chirp's spectrum."""
    size = like.shape[-1]
    bins = torch.arange(size, device=like.device)
    return phasor((bins * (bins - size % 2) % (2 * size)).double() * (math.pi / size)).to(like.dtype)
