"""The noise in coded frames, which stop long before their channel is good enough to show it."""

import math

import numpy as np
import torch
from torch import Tensor

from unfolded_jpnce._core.batching import choose
from unfolded_jpnce._core.numerics import energy
from unfolded_jpnce.linalg.least_squares import ridge_fit
from unfolded_jpnce.link.transform import lagged_copies
from unfolded_jpnce.radio.cleaning import FrameReceiver
from unfolded_jpnce.radio.offsets import Offset
from unfolded_jpnce.radio.profiles import FINE_STEP
from unfolded_jpnce.receiver.result import ReceiverResult
from unfolded_jpnce.receiver.unfolded.receiver import UnfoldedReceiver

# Enough to show the level to 0.2 dB. The ridge only keeps a fit to repetitive data solvable.
_REFITTED_FRAMES, _RIDGE = 4, 1e-2


def noise_variance(
    receiver: FrameReceiver, received: Tensor, result: ReceiverResult, offset: Offset
) -> Tensor:
    """That of the ``result``, corrected by a least-squares fit of taps that are polynomials in time."""
    noise, holds, frame = result.channel.noise_variance, result.checks_hold, receiver.frame
    if not isinstance(receiver, UnfoldedReceiver) or holds is None or not holds.any():
        return noise
    length, degree = frame.num_subcarriers, math.ceil(math.pi * (offset.spread + FINE_STEP)) + 1
    if (count := receiver.pulse.num_lags * (degree + 1)) > length / 2:
        return noise
    rows = holds.nonzero()[:, 0]
    rows = rows[:: math.ceil(len(rows) / _REFITTED_FRAMES)]
    sent = frame.modulate(result.bits[rows], received.dtype)
    copies = lagged_copies(sent, receiver.pulse.lags, frame.transform.prefix_rate)
    over_time = torch.from_numpy(np.polynomial.legendre.legvander(np.linspace(-1, 1, length), degree).T)
    atoms = (copies.unsqueeze(2) * over_time.to(copies)).flatten(1, 2)
    atoms = atoms.repeat_interleave(receiver.num_antennas, 0)
    fit = ridge_fit(atoms, received[rows].reshape(-1, length), noise.new_full(atoms.shape[:2], _RIDGE))
    level = energy(fit.residual).view_as(noise[rows]).nanmean(0) / (length - count)
    # In a frame that fails, wrong bits have taken up some of the noise.
    return choose(holds, noise.fmin(level), noise.fmax(level))
