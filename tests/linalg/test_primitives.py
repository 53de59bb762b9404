"""The primitives with kernels, against their defining sums."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from tests.support import noise
from unfolded_jpnce.linalg.convolution import convolved, correlated, each_convolved
from unfolded_jpnce.linalg.doppler import doppler_shifted
from unfolded_jpnce.linalg.least_squares import ridge_fit
from unfolded_jpnce.linalg.polyphase import polyphase_filtered

pytestmark = pytest.mark.usefixtures("either_route")


@given(st.integers(1, 20), st.integers(1, 9), st.integers(1, 3))
def test_convolutions_equal_the_channels_matrix_and_its_adjoint(length, num_lags, antennas):
    taps, width = noise(2, antennas, num_lags, length), length + num_lags - 1
    matrix = torch.zeros(2, antennas, length, width, dtype=taps.dtype)
    for lag in range(num_lags):
        matrix.diagonal(num_lags - 1 - lag, 2, 3).copy_(taps[:, :, lag])
    sent, heard, columns = (
        noise(2, width, seed=1),
        noise(2, antennas, length, seed=2),
        noise(width, 5, seed=3),
    )
    assert_close(convolved(taps, sent), torch.einsum("banm,bm->ban", matrix, sent))
    assert_close(correlated(taps, heard), torch.einsum("banm,ban->bm", matrix.conj(), heard))
    assert_close(each_convolved(taps, columns), (matrix @ columns).mT)


@given(st.integers(1, 40), st.integers(0, 3), st.booleans())
def test_a_doppler_shift_is_a_complex_exponential(length, count, is_constant):
    signals, dopplers = noise(2, count, 1 if is_constant else length), 5 * noise(2, count, seed=1).real
    expected = signals * (2j * math.pi * dopplers.unsqueeze(-1) * torch.arange(length) / length).exp()
    assert_close(doppler_shifted(signals, dopplers, length), expected)


@given(st.integers(1, 14), st.integers(1, 40))
def test_a_ridge_fit_is_least_squares_with_rows_for_its_prior(size, length):
    atoms, target, ridge = (
        noise(3, size, length),
        noise(3, length, seed=1),
        noise(3, size, seed=2).abs() + 0.1,
    )
    system = torch.cat((atoms.mT, ridge.sqrt().diag_embed()), 1)
    gains = torch.linalg.lstsq(system, torch.cat((target, 0 * ridge), 1).unsqueeze(-1)).solution
    assert_close(tuple(ridge_fit(atoms, target, ridge)), (gains[..., 0], target - (atoms.mT @ gains)[..., 0]))


@given(
    st.integers(1, 20),
    st.integers(1, 3),
    st.lists(st.tuples(st.integers(0, 9), st.integers(0, 2)), min_size=1),
)
def test_a_polyphase_filter_weighs_each_window_by_its_own_taps(taps, antennas, places):
    signals, bank = noise(antennas, taps + 9), noise(3, taps, seed=1).real
    expected = torch.stack(
        [(signals[:, start : start + taps] * bank[phase]).sum(-1) for start, phase in places]
    )
    parts = torch.stack((signals.real, signals.imag), 1)
    assert_close(polyphase_filtered(parts, bank, *torch.tensor(places).T), expected)
