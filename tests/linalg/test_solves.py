import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from tests.support import noise, seeded, wiener_covariance
from unfolded_jpnce.inference.wiener import WienerSystem, solve_wiener
from unfolded_jpnce.linalg.cholesky import inverse_factor, positive_inverse


@pytest.mark.usefixtures("either_route")
@given(st.integers(1, 70), st.integers(-9, 5))
def test_wiener_system_equals_the_dense_one(size, exponent):
    weights = 10.0**exponent * torch.rand(2, size, dtype=torch.float64, generator=seeded(size))
    matrix = torch.linalg.inv(wiener_covariance(size)) + weights.diag_embed()
    rows, system = noise(2, 3, size).real, WienerSystem(weights)
    assert_close(solve_wiener(weights, rows[:, 0]), torch.linalg.solve(matrix, rows[:, 0]))
    assert_close(system.solve(rows), rows @ matrix.inverse())
    assert_close(system.variances(), matrix.inverse().diagonal(dim1=1, dim2=2))
    assert_close(system.log_determinant(), matrix.logdet())


@pytest.mark.usefixtures("either_route")
@given(st.integers(2, 70), st.sampled_from([2, 9]))
def test_block_inverse_reads_one_triangle_and_flags_failure(size, count):
    half = noise(count, size, size + 3)
    matrix = half @ half.mH
    matrix[1, -1, -1] = -1
    root, failed = inverse_factor(matrix.triu())
    assert failed.nonzero().tolist() == [[1]]
    assert_close(root[0] @ root[0].mH, matrix[0].inverse())
    assert_close(positive_inverse(matrix.triu())[0][0], matrix[0].inverse())
