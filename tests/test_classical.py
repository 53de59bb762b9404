import pytest
import torch
from torch.testing import assert_close

import unfolded_jpnce as uj
from tests.support import decibels, frames, noise, paths, wiener_covariance
from unfolded_jpnce.evaluation.numpy_reference import numpy_jpnce_sbl

SNRS = (0, 10, 20, 30)
# From independent implementations: 2,000 frames for the bound, and 200 for the estimator.
BOUND = {
    0: (-30.2, -40.2, -50.2, -60.2),
    1e-4: (-29.2, -36.7, -42.8, -48.8),
    1e-3: (-26.7, -32.8, -38.8, -45.8),
    1e-2: (-22.8, -28.8, -35.8, -43.8),
}
CLASSICAL = {
    0: (-16.4, -26.5, -36.7, -47.1),
    1e-4: (-16.2, -25.8, -33.9, -37.9),
    1e-3: (-15.9, -24.0, -27.8, -28.6),
    1e-2: (-14.2, -18.1, -18.8, -18.9),
}


def test_it_equals_plain_numpy():
    sent = frames(1, dtype=torch.complex128)
    plain = numpy_jpnce_sbl(sent.received[0].numpy(), sent.reference.numpy())
    expected = paths(plain.gains, plain.delays, plain.dopplers, phase=torch.from_numpy(plain.phase))
    estimate = uj.JPNCESBL(tolerance=0)(sent.received[0], sent.reference)
    assert_close(estimate.matrix(), expected.matrix(), atol=1e-6, rtol=0)


@pytest.mark.parametrize(("rank", "references"), [(3, 1), (None, 2)])
def test_gradients(rank, references):
    estimator = uj.JPNCESBL(
        10, 1, 0.5, 1e-2, phase_rank=rank, max_iterations=2, tolerance=0, check_reference=False
    )
    inputs = (noise(2, 10).requires_grad_(), noise(references, 10, seed=1).requires_grad_())
    assert torch.autograd.gradcheck(lambda r, s: estimator(r, s).matrix(), inputs, fast_mode=True)


def test_gradients_through_the_block_inverse_and_beside_a_bad_frame():
    sent = frames(3, dtype=torch.complex128)
    estimator = uj.JPNCESBL(max_iterations=3, chunk_size=2)
    received = sent.received.clone().requires_grad_()
    assert torch.autograd.gradcheck(lambda r: estimator(r, sent.reference).phase, received, fast_mode=True)
    spoiled = (sent.received * torch.tensor([[1], [torch.nan], [0]])).requires_grad_()
    estimator(spoiled, sent.reference).energy().sum().backward()
    assert spoiled.grad[0].abs().min() > 0
    assert not spoiled.grad[1:].any()


def test_each_frame_stops_by_itself():
    sent = frames(4, dtype=torch.complex128)
    estimate = uj.JPNCESBL(tolerance=3e-3)(sent.received, sent.reference)
    assert (estimate.status == uj.Status.CONVERGED).all()
    assert len(estimate.iterations.unique()) > 1
    alone = uj.JPNCESBL(tolerance=0, max_iterations=int(estimate.iterations[1]))(
        sent.received[1], sent.reference
    )
    assert alone.status == uj.Status.MAX_ITERATIONS
    assert_close(estimate.matrix()[1], alone.matrix())


def test_path_count_and_noise_level_are_usable():
    sent = frames(24, 10, 1e-4)
    estimate = uj.JPNCESBL(phase_noise_variance=1e-4)(sent.received, sent.reference)
    assert estimate.num_paths.median() == 3
    assert 0.5 < (estimate.noise_variance / sent.noise_variance).median() < 2


def test_a_finer_delay_grid_fits_continuous_delays():
    link = uj.Link(channel=uj.JakesChannel(max_delay=3, pulse="sinc", lags=(-6, 6)))
    sent = frames(8, 20, 0, link=link)
    whole = uj.JPNCESBL(64, 3, 3, 0)(sent.received, sent.reference)
    fine = uj.JPNCESBL(64, 3, 3, 0, delay_resolution=0.25, lags=(-6, 6))(sent.received, sent.reference)
    assert uj.nmse_db(fine, sent.channel) < uj.nmse_db(whole, sent.channel) - 10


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


@pytest.mark.parametrize(("variance", "column"), [(0, 0), (1e-3, 2), (1e-2, 3)])
def test_accuracy_on_a_few_frames(variance, column):
    sent = frames(60, SNRS[column], variance)
    estimate = uj.JPNCESBL(phase_noise_variance=variance)(sent.received, sent.reference)
    assert uj.nmse_db(estimate, sent.channel) < CLASSICAL[variance][column] + 1


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
@pytest.mark.parametrize("variance", CLASSICAL)
def test_accuracy_table(variance, dtype):
    for snr_db, expected in zip(SNRS, CLASSICAL[variance], strict=True):
        sent = frames(300, snr_db, variance, 1, dtype=dtype)
        estimate = uj.JPNCESBL(phase_noise_variance=variance)(sent.received, sent.reference)
        assert uj.nmse_db(estimate, sent.channel) < expected + 1
