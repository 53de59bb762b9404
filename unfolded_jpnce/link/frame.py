"""The layout of one frame: a symbol of AFDM, or of another waveform."""

import cmath
import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from unfolded_jpnce._core.checks import as_bits, check_choice, check_integer, check_number, check_positive
from unfolded_jpnce._core.limits import LARGEST_AMPLITUDE, MOST_SUBCARRIERS
from unfolded_jpnce._core.numerics import power
from unfolded_jpnce._core.summarised import Facts
from unfolded_jpnce.link.qam import bits_per_symbol, map_bits
from unfolded_jpnce.link.transform import add_prefix
from unfolded_jpnce.link.waveforms import AFDM, OCDM, OFDM, OTFS, Waveform, check_unitary, divisors

SNR_AXES = ("symbol", "total", "ebn0")
WAVEFORMS = ("afdm", "ofdm", "ocdm", "otfs")

if TYPE_CHECKING:
    Amplitude = float | Tensor
    Values = Sequence[complex] | Tensor
else:
    # The commands make their flags from these, and no flag is a tensor.
    Amplitude, Values = float, Sequence[complex]


@dataclass(frozen=True)
class Frame:
    """The waveform, pilots, guards and data of one frame.

    The defaults are the paper's frame, which suits sounding. For data, :func:`design_frame` chooses better.

    ``pilot_amplitude`` and ``pilot_values`` may be tensors that require gradients. What is sent,
    :class:`UnfoldedReceiver` and the detectors then follow their current values, and pass gradients to them.

    Args:
        num_subcarriers: N, the bins of a frame and its samples.
        c1: AFDM's time chirp rate; 9/(2N) if not given. Other waveforms set it to None.
        c2: AFDM's bin chirp rate; 1/(2πN) if not given.
        pilot_indices: The bins that carry pilots.
        pilot_amplitude: A factor on each pilot; data symbols have unit power.
        guard_indices: The bins left empty.
        qam_order: 4, 16, 64 or 256, or 2 for BPSK.
        prefix_length: Length of the prefix [samples].
        pilot_values: A complex number for each of ``pilot_indices``; all 1 if not given.
        waveform: afdm, ofdm, ocdm, otfs, or a :class:`Waveform` of your own.
        doppler_bins: OTFS's K, which divides N; by default the largest that is at most √N.

    Example:
        >>> import torch, unfolded_jpnce as uj
        >>> frame = uj.Frame(qam_order=16)
        >>> frame.num_bits, round(frame.pilot_share, 3)
        (236, 0.988)
        >>> frame.add_prefix(frame.modulate(torch.zeros(5, frame.num_bits))).shape
        torch.Size([5, 76])
    """

    num_subcarriers: int = 64
    c1: float | None = None
    c2: float | None = None
    pilot_indices: Sequence[int] = (0, 9, 31, 44, 49)
    pilot_amplitude: Amplitude = 10 ** (30 / 20)
    guard_indices: Sequence[int] = ()
    qam_order: int = 4
    prefix_length: int = 12
    pilot_values: Values | None = None
    waveform: Waveform | str = "afdm"
    doppler_bins: int | None = None

    def __post_init__(self) -> None:
        size = check_integer("num_subcarriers", self.num_subcarriers, 2, MOST_SUBCARRIERS)
        self._settle_waveform(size)
        taken: set[int] = set()
        for name in ("pilot_indices", "guard_indices"):
            bins = tuple(check_integer(name, index, 0, size - 1) for index in getattr(self, name))
            for index in bins:
                if index in taken:
                    raise ValueError(f"{name} overlap: bin {index} is used twice by pilots or guards")
                taken.add(index)
            object.__setattr__(self, name, bins)
        if not self.pilot_indices:
            raise ValueError("pilot_indices is empty; a frame needs at least one pilot")
        check_integer("prefix_length", self.prefix_length, 0, size)
        bits_per_symbol(self.qam_order)
        check_positive("pilot_amplitude", _numbers(self.pilot_amplitude), LARGEST_AMPLITUDE)
        if not _is_learned(self.pilot_amplitude):
            object.__setattr__(self, "pilot_amplitude", _numbers(self.pilot_amplitude))
        if self.pilot_values is not None:
            values = _checked_pilot_values(self.pilot_values, len(self.pilot_indices))
            if not _is_learned(self.pilot_values):
                object.__setattr__(self, "pilot_values", values)

    @property
    def requires_grad(self) -> bool:
        """Whether the pilots or their amplitude are tensors that are being learned."""
        return isinstance(self.pilot_amplitude, Tensor) or isinstance(self.pilot_values, Tensor)

    def detach(self) -> "Frame":
        """With the pilots' current values as plain numbers."""
        if not self.requires_grad:
            return self
        amplitude, values = _numbers(self.pilot_amplitude), _numbers(self.pilot_values)
        return replace(self, pilot_amplitude=amplitude, pilot_values=values)

    def _settle_waveform(self, size: int) -> None:
        if isinstance(self.waveform, Waveform):
            check_unitary(self.waveform, size)
        else:
            check_choice("waveform", self.waveform, WAVEFORMS)
        if self.waveform == "otfs":
            count = check_integer("doppler_bins", _or(self.doppler_bins, _square_grid(size)), 1)
            if size % count or count == 1 and self.doppler_bins is None:
                raise ValueError(
                    f"OTFS needs doppler_bins that divide num_subcarriers={size}, one of {divisors(size)}; "
                    f"got {self.doppler_bins}"
                )
        # Estimators take c1 for the prefix's rate, and None for a cyclic prefix.
        for name, rate in zip(("c1", "c2"), self.chirp_rates, strict=True):
            rate = check_number(name, rate)
            object.__setattr__(self, name, rate if rate or self.waveform == "afdm" else None)

    @property
    def chirp_rates(self) -> tuple[float, float]:
        """AFDM's ``(c1, c2)``; for another waveform, the rate of its prefix and 0."""
        if self.waveform != "afdm":
            return self.transform.prefix_rate, 0.0
        size = self.num_subcarriers
        return _or(self.c1, 4.5 / size), _or(self.c2, 1 / (2 * math.pi * size))

    @property
    def transform(self) -> Waveform:
        """The waveform as an object."""
        match self.waveform:
            case Waveform():
                return self.waveform
            case "afdm":
                return AFDM(*self.chirp_rates)
            case "otfs":
                return OTFS(self.doppler_bins or _square_grid(self.num_subcarriers))
        return OFDM() if self.waveform == "ofdm" else OCDM()

    @property
    def data_indices(self) -> tuple[int, ...]:
        """The bins that carry data, in rising order."""
        taken = {*self.pilot_indices, *self.guard_indices}
        return tuple(index for index in range(self.num_subcarriers) if index not in taken)

    @property
    def num_bits(self) -> int:
        """The data bits in one frame."""
        return len(self.data_indices) * bits_per_symbol(self.qam_order)

    @property
    def mean_energy(self) -> float:
        """Of the pilots and the data together, without the prefix; a data symbol has 1."""
        return self._pilot_energy + len(self.data_indices)

    @property
    def pilot_share(self) -> float:
        """The pilots' share of the frame's energy."""
        return self._pilot_energy / self.mean_energy

    @property
    def _pilot_energy(self) -> float:
        values = _numbers(self.pilot_values) or [1] * len(self.pilot_indices)
        return sum(abs(value) ** 2 for value in values) * _numbers(self.pilot_amplitude) ** 2

    def symbol_snr_db(self, level_db: float, axis: str, data: bool = True, code_rate: float = 1.0) -> float:
        """The SNR of a data symbol [dB], as :meth:`Link.simulate` takes it, at ``level_db`` on another axis.

        Args:
            axis: ``total`` is the mean power of all that is sent over the noise variance, and ``ebn0``
                is its energy for each bit. Both count the pilots and the prefix. ``symbol`` changes nothing.
            data: Whether the frame carries data; a sounding frame does not.
            code_rate: The share of the frame's bits that is information, which is what ``ebn0`` counts.

        Example:
            >>> import unfolded_jpnce as uj
            >>> [round(uj.Frame().symbol_snr_db(39, axis), 1) for axis in ("symbol", "total", "ebn0")]
            [39.0, 20.0, 21.9]
        """
        check_choice("axis", axis, SNR_AXES)
        bits = self.num_bits * check_positive("code_rate", code_rate, 1)
        if axis == "symbol":
            return level_db + 0.0
        if axis == "ebn0" and not (data and self.num_bits):
            raise ValueError("ebn0 needs frames that carry bits; use the axis total for sounding frames")
        powers, samples = self.sample_powers(data), self.num_subcarriers + self.prefix_length
        sent = float(powers.sum() + powers[len(powers) - self.prefix_length :].sum())
        return level_db - 10 * math.log10(sent / (samples if axis == "total" else bits))

    def sample_powers(self, data: bool = True) -> Tensor:
        """The mean power of each sample ``(N,)``, in float64 on the CPU."""
        powers = power(self.detach().pilot_signal(torch.complex128, "cpu"))
        if not data:
            return powers
        # The transform is unitary, so the bins together put a power of 1 into every sample.
        known = self.carriers((*self.pilot_indices, *self.guard_indices), torch.complex128, "cpu")
        return powers + 1 - power(known).sum(0)

    def as_ofdm(self) -> "Frame":
        """The same layout with both chirps off."""
        return replace(self, c1=0.0, c2=0.0, waveform="afdm")

    def check_prefix(self, max_delay: float) -> None:
        if max_delay > self.prefix_length:
            raise ValueError(
                f"the prefix of {self.prefix_length} samples is shorter than the delay of "
                f"{max_delay}; raise prefix_length or lower max_delay"
            )

    def pilot_signal(
        self, dtype: torch.dtype = torch.complex64, device: torch.device | str | None = None
    ) -> Tensor:
        """The sounding frame ``(N,)`` in the time domain: pilots alone, no prefix."""
        carriers = self.carriers(self.pilot_indices, dtype, device)
        if self.pilot_values is not None:
            values = torch.as_tensor(self.pilot_values, dtype=dtype)
            carriers = carriers * values.to(carriers.device).unsqueeze(-1)
        amplitude = self.pilot_amplitude
        return (amplitude.to(carriers.real) if isinstance(amplitude, Tensor) else amplitude) * carriers.sum(0)

    def carriers(self, bins: Sequence[int], dtype: torch.dtype, device: torch.device | str | None) -> Tensor:
        """The unit-energy time signal of each of ``bins``, shape ``(len(bins), N)``."""
        chosen = torch.tensor(bins, dtype=torch.long).to(device).unsqueeze(-1)
        one_hot = chosen == torch.arange(self.num_subcarriers, device=device)
        return self._samples(one_hot.to(dtype))

    def modulate(self, bits: Tensor | np.ndarray, dtype: torch.dtype = torch.complex64) -> Tensor:
        """Bits ``(..., num_bits)`` to data frames ``(..., N)`` in the time domain, no prefix."""
        bits = as_bits("bits", bits)
        if bits.shape[-1:] != (self.num_bits,):
            raise ValueError(f"bits must have shape (..., {self.num_bits}), got {tuple(bits.shape)}")
        bins = bits.new_zeros(*bits.shape[:-1], self.num_subcarriers, dtype=dtype)
        bins[..., list(self.data_indices)] = map_bits(bits, self.qam_order, dtype)
        return self._samples(bins) + self.pilot_signal(dtype, bits.device)

    def add_prefix(self, frames: Tensor) -> Tensor:
        """``frames (..., N)``, each behind its prefix."""
        return add_prefix(frames, self.prefix_length, self.transform.prefix_rate)

    def _samples(self, bins: Tensor) -> Tensor:
        # An FFT refuses an empty batch.
        return self.transform.modulate(bins) if bins.numel() else bins


def frame_facts(frame: Frame) -> Facts:
    """For the ``repr`` of a receiver."""
    waveform = type(frame.transform).__name__
    return {"waveform": waveform, "num_subcarriers": frame.num_subcarriers, "qam_order": frame.qam_order}


def _or(value: float | None, default: float) -> float:
    return default if value is None else value


def _square_grid(size: int) -> int:
    return max(count for count in divisors(size) if count * count <= size)


def _is_learned(value: object) -> bool:
    return isinstance(value, Tensor) and value.requires_grad


def _numbers(value: Any) -> Any:
    """Of a tensor or an array; anything else stays as it is."""
    return value.tolist() if hasattr(value, "tolist") else value


def _checked_pilot_values(given: Values, count: int) -> tuple[complex, ...]:
    values = _numbers(given)
    if not isinstance(values, Sequence) or not all(isinstance(v, numbers.Complex) for v in values):
        raise TypeError(f"pilot_values must be a sequence of numbers, such as (1, -1, 1j); got {given!r}")
    if len(values) != count:
        raise ValueError(f"pilot_values has {len(values)} values for {count} pilots; give one for each")
    if not all(value != 0 and cmath.isfinite(value) for value in values):
        raise ValueError(f"pilot_values must be finite and not 0 (an empty bin is a guard); got {given!r}")
    return tuple(map(complex, values))
