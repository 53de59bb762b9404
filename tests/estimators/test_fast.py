import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

import unfolded_jpnce as uj
from tests.reference_figures import BOUND, SNRS
from tests.support import above_bound, decibels, frames, noise, paths

PILOTS = uj.Frame().pilot_signal(torch.complex128)


def check_cell(count, snr_db, variance, told, limit, channel=None):
    link = uj.Link(channel=channel or uj.JakesChannel())
    sent = frames(count, snr_db, variance, snr_db, link)
    estimate = uj.FastJPNCE(**link.estimator_settings(), phase_noise_variance=told)(
        sent.received, sent.reference
    )
    assert above_bound(estimate, sent, variance) < limit
    assert abs(decibels(estimate.expected_error.sum() / uj.squared_error(estimate, sent.channel).sum())) < 1.5
    return estimate, sent


@pytest.mark.parametrize(("variance", "snr_db"), [(0, 30), (1e-4, 0), (1e-3, 20), (1e-2, 30)])
def test_it_is_at_the_bound_and_knows_its_error(variance, snr_db):
    estimate, sent = check_cell(800, snr_db, variance, variance, 0.5)
    assert (estimate.noise_variance / sent.noise_variance).mean() == pytest.approx(1, abs=0.1)
    assert estimate.structured_residual.float().mean() < 0.01


@pytest.mark.parametrize("num_paths", [1, 6])
def test_unknown_phase_noise_and_other_path_counts(num_paths):
    estimate, _ = check_cell(300, 20, 1e-3, None, 1.5, uj.JakesChannel(num_paths))
    assert estimate.phase_noise_variance.median() == pytest.approx(1e-3, rel=0.15)
    assert estimate.num_paths.median() == num_paths


@pytest.mark.parametrize("pulse", ["sinc", "periodic", "raised_cosine"])
def test_continuous_delays(pulse):
    check_cell(60, 20, 1e-3, 1e-3, 1, uj.JakesChannel(max_delay=4, pulse=pulse))


@pytest.mark.slow
@pytest.mark.parametrize("variance", BOUND)
@pytest.mark.parametrize("snr_db", SNRS)
def test_every_cell(variance, snr_db):
    check_cell(2000, snr_db, variance, variance, 0.5)
    for num_paths in range(1, 7):
        check_cell(700, snr_db, variance, None, 1.5, uj.JakesChannel(num_paths))


@pytest.mark.parametrize("told", [0, 1e-3, None])
def test_pure_noise_holds_no_path(told):
    estimate = uj.FastJPNCE(64, 12, 3, told)(noise(1500, 64, dtype=torch.complex64), PILOTS)
    assert (estimate.num_paths > 0).float().mean() < 0.01
    assert estimate.noise_variance.mean() == pytest.approx(1, abs=0.02)


def test_error_bars_match_the_scatter():
    channel = paths(
        [[0.8, 0.1j]] * 500, [2, 9], [1.3, -2.6], phase=frames(500, dtype=torch.complex128).channel.phase
    )
    estimate = uj.FastJPNCE(64, 12, 3, 1e-3)(channel.apply(PILOTS) + 0.3 * noise(500, 64, seed=1), PILOTS)
    for error, deviation in (
        (estimate.dopplers[:, :2] - channel.dopplers, estimate.doppler_std),
        (estimate.gains[:, :2] - channel.gains, estimate.gain_std),
    ):
        assert (error.abs() / deviation[:, :2]).square().mean(0).tolist() == pytest.approx([1, 1], abs=0.25)


def test_a_close_pair_on_one_delay_is_resolved():
    received = paths([0.7, 0.5j], [4, 4], [1.0, 1.2]).apply(PILOTS) + 0.01 * noise(64)
    estimate = uj.FastJPNCE(64, 12, 3, 0)(received, PILOTS)
    assert estimate.num_paths == 2
    assert estimate.dopplers[:2].tolist() == pytest.approx([1.0, 1.2], abs=0.02)


def test_a_faint_spur_that_no_wider_range_would_hold_is_no_misfit():
    gains = [[1, 0.02], [1, 0.02], [1, 0.2]]
    channel = paths(gains, [[2, 20]] * 3, [[0, 17], [0, 1], [0, 17]])
    reference = noise(64, seed=5).sgn()
    estimate = uj.FastJPNCE(64, 12, 3, 0)(channel.apply(reference) + 0.003 * noise(3, 64), reference)
    assert estimate.structured_residual.tolist() == [False, True, True]


def test_a_misfit_is_flagged():
    channel = paths([[1, 0.2]] * 4, [[2, 7], [2, 20], [2, 12], [2, 7]], [[0, 1], [0, 1], [0, 1], [0, 3.8]])
    estimate = uj.FastJPNCE(64, 12, 3, 0)(channel.apply(PILOTS) + 0.1 * noise(4, 64), PILOTS)
    assert estimate.structured_residual.tolist() == [False, True, False, False]
    assert estimate.at_edge[[0, 2, 3]].tolist() == [False, True, True]


def test_long_frames_need_no_square_matrix():
    class Largest(TorchDispatchMode):
        size = 0

        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            result = function(*args, **(kwargs or {}))
            self.size = max(self.size, result.numel() if isinstance(result, torch.Tensor) else 0)
            return result

    link = uj.Link(uj.choose_pilots(4096, 12, 3, trials=8))
    sent = frames(1, 20, 1e-4, link=link)
    with Largest() as largest:
        estimate = uj.FastJPNCE(4096, 12, 3, None)(sent.received, sent.reference)
    assert 4096 < largest.size < 4096**2 / 16
    assert above_bound(estimate, sent, 1e-4) < 1


def test_the_diffuse_model_stays_on_its_device():
    estimator = uj.FastJPNCE(64, 2, 1, None, pulse="sinc", tolerance=0, max_iterations=1)
    with FakeTensorMode(allow_non_fake_inputs=True):
        received = torch.empty(2, 64, dtype=torch.complex64, device="meta")
        assert estimator(received, received[0]).gains.device.type == "meta"


def test_an_error_bar_that_it_does_not_have_is_nan():
    link = uj.Link(channel=uj.JakesChannel(40, 3, 1, "sinc", (-6, 9)))
    sent, settings = frames(2, link=link), link.estimator_settings()
    diffuse, specular = (
        uj.FastJPNCE(**settings, spread=own)(sent.received, sent.reference) for own in (None, False)
    )
    assert (diffuse.delay_std.isnan() & diffuse.doppler_std.isnan() & diffuse.gain_std.isfinite()).all()
    assert ((specular.delay_std > 0) & (specular.doppler_std > 0))[specular.gains != 0].all()
