import pytest
import torch
from torch.testing import assert_close

import unfolded_jpnce as uj
from tests.reference_figures import BOUND, SNRS
from tests.support import decibels, frames, noise, paths, wiener_covariance


@pytest.mark.parametrize("variance", BOUND)
def test_bound_matches_the_table(variance):
    for snr_db, expected in zip(SNRS, BOUND[variance], strict=True):
        sent = frames(2000, snr_db, variance)
        bound = uj.cramer_rao_bound(sent.channel, sent.reference, sent.noise_variance, variance)
        assert decibels(bound.sum() / sent.channel.energy().sum()) == pytest.approx(expected, abs=0.3)


def test_bound_equals_the_dense_fisher_information():
    size, pulse, reference = 12, uj.Pulse.covering(3, 12, "sinc", (-2, 5)), noise(12)

    def channel(p):
        return paths(torch.complex(p[0:2], p[2:4]), p[6:8], p[4:6], size, phase=p[8:], pulse=pulse, c1=0.07)

    truth = torch.tensor([0.7, -0.2, 0.1, 0.5, 1.2, -0.4, 0.6, 2.3, *[0.0] * size], dtype=torch.float64)

    def jacobian(output):
        return torch.autograd.functional.jacobian(
            lambda p: torch.view_as_real(output(channel(p))).flatten(), truth
        )

    signal, matrix = jacobian(lambda c: c.apply(reference)), jacobian(lambda c: c.matrix())
    paths_prior = torch.tensor([4.0] * 4 + [2 / 9] * 2 + [12 / 25] * 2).double().diag()
    prior = torch.block_diag(paths_prior, torch.linalg.inv(1e-2 * wiener_covariance(size)))
    expected = (matrix @ torch.linalg.inv(2 / 0.05 * signal.T @ signal + prior) @ matrix.T).trace()
    assert_close(uj.cramer_rao_bound(channel(truth), reference, 0.05, 1e-2), expected)
