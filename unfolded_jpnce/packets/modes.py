"""The constellations and code rates, and the pilots by which every frame announces its own."""

import functools
import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import scipy
import torch

from unfolded_jpnce._core.checks import check_choice, check_number
from unfolded_jpnce._core.threads import torch_on_one_thread
from unfolded_jpnce.coding.ldpc import LDPCCode
from unfolded_jpnce.link.frame import Frame
from unfolded_jpnce.link.qam import bits_per_symbol
from unfolded_jpnce.link.transform import lagged_copies
from unfolded_jpnce.radio.filters import Samples, rotation
from unfolded_jpnce.radio.preset import PILOT_SHARE, radio_frame, with_pilot_share
from unfolded_jpnce.radio.search import line_share

QAM_ORDERS = (4, 16, 64, 256)
CODE_RATES = tuple(map(Fraction, ("1/4", "1/3", "1/2", "2/3", "3/4", "4/5", "5/6", "9/10")))
# So that 0.33 and 0.67 will do.
_RATE_ROUNDING = 0.01
# Chosen by a random search. In every mode, the strongest false match of the preset's pilots stays 12 dB down.
_ANNOUNCING_BINS, _SIGNS = (73, 81, 114, 117, 156, 181, 184, 216), (1, 1, 1, 1, 1, -1, -1, -1)
# Of a frame's energy. The preset's pilots, by which it is found, keep their share.
_ANNOUNCING_SHARE = 0.1
# A burst's announcement is read from this many of its frames, through paths at these Dopplers.
_READ_FRAMES, _DOPPLERS = 16, np.linspace(-1.5, 1.5, 7)


@dataclass(frozen=True)
class Mode:
    qam_order: int
    code_rate: Fraction

    @classmethod
    def of(cls, qam_order: int, code_rate: float) -> "Mode":
        check_choice("qam_order", qam_order, QAM_ORDERS)
        wanted = check_number("code_rate", code_rate)
        rate = min(CODE_RATES, key=lambda rate: abs(rate - wanted))
        if abs(rate - wanted) > _RATE_ROUNDING:
            raise ValueError(f"code_rate must be one of {', '.join(map(str, CODE_RATES))}; got {wanted:g}")
        return cls(int(qam_order), rate)

    def __reduce__(self) -> tuple[type["Mode"], tuple[int, Fraction]]:
        # Without the frame and the code that it has cached.
        return Mode, (self.qam_order, self.code_rate)

    def __str__(self) -> str:
        return f"{self.qam_order}-QAM at rate {self.code_rate}"

    @property
    def announcement(self) -> Samples:
        """A Walsh sequence for the rate, in a quarter turn for the constellation."""
        walsh = scipy.linalg.hadamard(len(CODE_RATES))[CODE_RATES.index(self.code_rate)]
        return walsh * _SIGNS * 1j ** QAM_ORDERS.index(self.qam_order)

    @functools.cached_property
    def frame(self) -> Frame:
        preset, weaker = radio_frame(), math.sqrt(_ANNOUNCING_SHARE / PILOT_SHARE)
        assert preset.pilot_values is not None
        frame = radio_frame(
            qam_order=self.qam_order,
            pilot_indices=(*preset.pilot_indices, *_ANNOUNCING_BINS),
            pilot_values=(*preset.pilot_values, *(weaker * self.announcement).tolist()),
        )
        return with_pilot_share(frame, PILOT_SHARE + _ANNOUNCING_SHARE)

    @functools.cached_property
    def code(self) -> LDPCCode:
        return LDPCCode(8 * self.frame_bytes, self.frame.num_bits, bits_per_symbol(self.qam_order))

    @property
    def frame_bytes(self) -> int:
        return int(self.frame.num_bits * self.code_rate / 8)


MODES = tuple(Mode(order, rate) for order in QAM_ORDERS for rate in CODE_RATES)


@functools.cache
def strongest_pilot_line() -> float:
    """In any mode. It must not be taken for a tone."""
    frames = [mode.frame for mode in MODES]
    return max(line_share(frame.pilot_signal(device="cpu").numpy(), frame.pilot_share) for frame in frames)


def announced_mode(frames: Samples) -> Mode:
    """Of a burst's aligned ``frames (T, A, N)``, by a rake receiver on the paths of the preset's pilots."""
    chosen = np.unique(np.linspace(0, len(frames) - 1, _READ_FRAMES).astype(int))
    rows = np.nan_to_num(frames[chosen]).reshape(-1, frames.shape[-1])
    rows = rows / (np.linalg.norm(rows, axis=-1, keepdims=True) + 1e-300)
    echoes, announcements = _references()
    with torch_on_one_thread():
        matches = (torch.from_numpy(rows.astype(np.complex64)) @ torch.from_numpy(echoes)).numpy()
    # Most cells hold no path, so the strong ones count for more than in maximum-ratio combining.
    values = np.sum(matches[1:] * matches[0].conj() * np.abs(matches[0]) ** 2, (1, 2))
    return MODES[np.argmax((announcements.conj() @ values).real)]


@functools.cache
def _references() -> tuple[Samples, Samples]:
    """The conjugate echoes ``(9, N, cells)`` of the preset's pilots and of each announcing bin; the words."""
    preset = radio_frame()
    length, bins = preset.num_subcarriers, torch.from_numpy(np.eye(preset.num_subcarriers, dtype=complex))
    pilots = preset.pilot_signal(torch.complex128, "cpu")[None]
    signals = torch.cat((pilots, preset.transform.modulate(bins[list(_ANNOUNCING_BINS)])))
    late = lagged_copies(signals, (0, preset.prefix_length), preset.transform.prefix_rate).numpy()
    echoes = (late[:, :, None] * rotation(_DOPPLERS / length, length)).reshape(len(signals), -1, length)
    return echoes.conj().swapaxes(1, 2).astype(np.complex64), np.stack([mode.announcement for mode in MODES])
