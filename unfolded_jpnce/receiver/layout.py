"""A frame's pilots and data bins as tensors."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from unfolded_jpnce.coding.ldpc import LDPCCode
from unfolded_jpnce.linalg.convolution import convolved, correlated
from unfolded_jpnce.link.frame import Frame
from unfolded_jpnce.link.transform import extended, folded, lagged_copies
from unfolded_jpnce.link.waveforms import Waveform
from unfolded_jpnce.receiver.beliefs import as_complex


@dataclass(frozen=True)
class Layout:
    """A frame scaled to unit mean energy, for a channel with these ``lags``.

    Symbols are ``(B, 2S)``: the S real parts, then the S imaginary ones. ``like`` gives the precision
    and the device.
    """

    frame: Frame
    lags: tuple[int, int]
    like: Tensor

    @cached_property
    def transform(self) -> Waveform:
        return self.frame.transform

    @cached_property
    def amplitude(self) -> float:
        """That of a data symbol."""
        return 1 / math.sqrt(self.frame.mean_energy)

    @cached_property
    def num_symbols(self) -> int:
        return len(self.frame.data_indices)

    @cached_property
    def data_power(self) -> float:
        """The data's mean power in one sample."""
        return (1 - self.frame.pilot_share) / self.frame.num_subcarriers

    @cached_property
    def pilots(self) -> Tensor:
        """``(N,)``."""
        return self.amplitude * self.frame.pilot_signal(self.like.dtype, self.like.device)

    @cached_property
    def data_carriers(self) -> Tensor:
        """Sample by sample, with the prefix: ``(N + L − 1, S)``."""
        return self.extended(self.carriers(self.frame.data_indices)).T.contiguous()

    @cached_property
    def _data_bins(self) -> Tensor:
        return torch.tensor(self.frame.data_indices).to(self.like.device)

    def carriers(self, bins: tuple[int, ...]) -> Tensor:
        return self.amplitude * self.frame.carriers(bins, self.like.dtype, self.like.device)

    def extended(self, signal: Tensor) -> Tensor:
        """``signal (..., N)`` at all ``N + L − 1`` times that the lags reach."""
        return extended(signal, self.lags, self.transform.prefix_rate)

    def copies(self, signal: Tensor) -> Tensor:
        """``signal (..., N)`` at every lag, ``(..., L, N)``."""
        return lagged_copies(signal, self.lags, self.transform.prefix_rate)

    def echoes(self, taps: Tensor, signal: Tensor) -> Tensor:
        """``signal (B, N)`` or ``(N,)`` through ``taps (B, A, L, N)``, as ``(B, A, N)``."""
        return convolved(taps, self.extended(signal))

    def data_signal(self, symbols: Tensor) -> Tensor:
        values = self.amplitude * as_complex(symbols)
        bins = values.new_zeros(len(values), self.frame.num_subcarriers)
        return self.transform.modulate(bins.index_copy(1, self._data_bins, values))

    def signal(self, symbols: Tensor) -> Tensor:
        return self.pilots + self.data_signal(symbols)

    def responses(self, taps: Tensor, chosen: Tensor) -> Tensor:
        """What the ``chosen (B, K)`` symbols add, ``(B, A, K, N)``, through ``taps (B, A, L, N)``."""
        length = self.frame.num_subcarriers
        bins = self._data_bins[chosen].unsqueeze(-1) == torch.arange(length, device=taps.device)
        carriers = self.transform.modulate(self.amplitude * bins.to(taps.dtype))
        sent = self.extended(carriers).unsqueeze(1)
        total = taps.new_zeros(*taps.shape[:2], *carriers.shape[1:])
        for start, tap in enumerate(reversed(taps.unbind(2))):
            total.addcmul_(tap.unsqueeze(2), sent[..., start : start + length])
        return total

    def matched(self, taps: Tensor, samples: Tensor) -> Tensor:
        """Each symbol's match ``(B, 2S)`` with ``samples (B, A, N)``: the adjoint of its response."""
        signal = folded(correlated(taps, samples), self.lags, self.transform.prefix_rate)
        values = self.amplitude * self.transform.demodulate(signal).index_select(1, self._data_bins)
        return torch.cat((values.real, values.imag), -1)


def check_data_frame(frame: Frame) -> Frame:
    if not isinstance(frame, Frame):
        raise TypeError(f"frame must be a Frame, got {type(frame).__name__}")
    if not frame.data_indices:
        raise ValueError("frame has no data bins: pilots and guards fill it")
    return frame


def check_code_fits(frame: Frame, code: LDPCCode | None) -> None:
    if code is None:
        return
    if not isinstance(code, LDPCCode):
        raise TypeError(
            f"code must be an LDPCCode, got {type(code).__name__}; loop with any other by prior_llr"
        )
    if frame.num_bits % code.n:
        raise ValueError(
            f"the frame holds {frame.num_bits} bits, which is no whole number of blocks of n={code.n}"
        )
