"""Every estimator and receiver gives the same by its kernels as by torch alone."""

from dataclasses import replace

import pytest
import torch
from torch.testing import assert_close

import unfolded_jpnce as uj
from tests.receiver.bursts import burst
from tests.receiver.links import receiver_for
from tests.support import error_rate, frames
from unfolded_jpnce._core.batching import tensors_in
from unfolded_jpnce._jit import dispatch
from unfolded_jpnce.receiver.joint import initialisations

pytestmark = pytest.mark.filterwarnings("ignore::unfolded_jpnce.OutsideTrainingWarning")
DOUBLE = torch.complex128


@pytest.fixture
def both_routes(monkeypatch):
    """Gives ``call()`` with the kernels and without, after checking that those ``named`` ran."""

    def compare(call, *named):
        ran, kernel = set(), dispatch._kernel
        monkeypatch.setattr(dispatch, "_kernel", lambda owner, name: ran.add(name) or kernel(owner, name))
        with torch.no_grad():
            fast = call()
            assert ran >= set(named)
            ran.clear()
            monkeypatch.setattr(dispatch, "ENABLED", False)
            plain = call()
        assert not ran
        return fast, plain

    return compare


@pytest.mark.parametrize(
    ("channel", "antennas", "told", "options"),
    [
        (uj.JakesChannel(), 1, 1e-3, {}),
        (uj.JakesChannel(8), 1, None, {}),
        (uj.JakesChannel(), 3, None, {}),
        (uj.JakesChannel(), 1, 0, {"tolerance": 0, "max_paths": 4}),
        (uj.JakesChannel(5, 3, 1, "sinc", (-6, 6)), 1, None, {"spread": False}),
        (uj.JakesChannel(3, 3, 1, "raised_cosine", (-6, 6)), 2, 1e-3, {}),
        (uj.JakesChannel(3, 4, 0, "periodic"), 1, None, {}),
    ],
)
def test_the_fast_estimator(both_routes, channel, antennas, told, options):
    link = uj.Link(channel=channel, num_antennas=antennas)
    sent = frames(11, 15, 0 if told == 0 else 1e-3, link=link, dtype=DOUBLE)
    estimator = uj.FastJPNCE(**link.estimator_settings(), phase_noise_variance=told, **options)
    kernels = "search_paths", "shift_rows"
    fast, plain = both_routes(lambda: estimator(sent.received, sent.reference), *kernels)
    for found, expected in zip(tensors_in(fast), tensors_in(plain), strict=True):
        assert_close(found, expected, atol=1e-5 * float((expected * 1.0).abs().max()), rtol=0)


@pytest.mark.parametrize(
    ("build", "kernels"),
    [
        (lambda: uj.JPNCESBL(max_iterations=20), ("solutions", "shift_rows")),
        (lambda: uj.JPNCESBL(phase_noise_variance=None, phase_rank=None, max_iterations=9), ("solve",)),
        (lambda: uj.JPNCESBL(phase_noise_variance=0, max_iterations=9, doppler_resolution=0.5), ()),
        (lambda: uj.UnfoldedJPNCE.pretrained(None), ("linear_steps", "ridge_fits")),
        (lambda: uj.UnfoldedJPNCE.pretrained(weights="paper"), ()),
        (lambda: uj.UnfoldedJPNCE.pretrained(None, weights="tdl"), ("inverse_factors",)),
    ],
)
def test_the_grid_estimators(both_routes, build, kernels):
    sent, estimator = frames(11, dtype=DOUBLE), build()
    fast, plain = both_routes(lambda: estimator(sent.received, sent.reference), "split_solutions", *kernels)
    # Atoms of equal power may be listed in either order.
    assert_close(fast.matrix(), plain.matrix(), atol=1e-6, rtol=0)
    for name in ("num_paths", "status", "noise_variance", "phase_noise_variance", "structured_residual"):
        assert_close(getattr(fast, name), getattr(plain, name), atol=0, rtol=1e-4)


SPREAD = uj.JakesChannel(12, 3, 1, "sinc", (-4, 6))
DENSE, BANDED = ("symbol_responses", "linear_steps"), ("banded_solutions", "add_echoes")
ONCE = {"max_passes": 1}


@pytest.mark.parametrize(
    ("link", "snr_db", "options", "kernels"),
    [
        (uj.Link(), 9, {"max_passes": 2}, (*DENSE, "path_signals", "best_candidates", "likeliest")),
        (uj.Link(uj.Frame(qam_order=2), num_antennas=2), 5, {"phase_noise_variance": 0, **ONCE}, DENSE),
        (uj.Link(uj.Frame(qam_order=16), SPREAD), 25, {"schedule": "learned", **ONCE}, DENSE),
        (uj.Link(uj.design_frame(160, 3, 1, qam_order=16), SPREAD), 20, ONCE, BANDED),
        (
            uj.Link(uj.design_frame(150, 3, 1, qam_order=2, waveform="otfs"), SPREAD, num_antennas=2),
            -2,
            {"max_passes": 2, "rounds": 6, "phase_noise_variance": 0},
            BANDED,
        ),
        (uj.Link(uj.design_frame(150, 4, 1), uj.JakesChannel(3, 4, 1), num_antennas=3), 8, ONCE, BANDED),
    ],
)
def test_the_receiver(both_routes, link, snr_db, options, kernels):
    sent, receiver = (
        frames(4, snr_db, 1e-4, link=link, data=True, dtype=DOUBLE),
        receiver_for(link, **options),
    )
    fast, plain = both_routes(lambda: receiver(sent.received), *kernels)
    assert_close(fast.llr, plain.llr, atol=1e-3, rtol=1e-4)
    assert_close(fast.channel.matrix(), plain.channel.matrix(), atol=1e-5, rtol=0)
    for name in ("iterations", "status", "noise_variance", "expected_error"):
        assert_close(getattr(fast.channel, name), getattr(plain.channel, name), atol=0, rtol=1e-3)


@pytest.mark.parametrize(
    ("link", "model", "kernel"),
    [
        (uj.Link(), "specular", "linear_steps"),
        (uj.Link(uj.design_frame(160, 3, 1), SPREAD), "diffuse", "banded_solutions"),
    ],
)
def test_a_trial_that_breaks_down_raises_its_noise_and_leaves_the_next_alone(
    both_routes, link, model, kernel
):
    sent, start = frames(3, 15, 1e-4, link=link, data=True, dtype=DOUBLE), initialisations.FIRST
    received = torch.nn.functional.normalize(sent.received).unsqueeze(1)

    def run():
        loop, state = getattr(receiver_for(link)._retries(received), model).begin(received, start, None, None)
        spoilt = replace(state, received=received.index_fill(0, torch.tensor(1), torch.nan))
        found, taken = loop.run(spoilt, start.schedule)
        return (found.link.noise_variance / state.link.noise_variance)[:, 0], found.symbols, taken

    fast, plain = both_routes(run, kernel)
    assert_close(fast, plain, atol=1e-5, rtol=1e-4)
    rise, symbols, taken = fast
    assert (rise[1], symbols[1].any(), taken.isfinite().tolist()) == (4.0**15, False, [True, False, True])


@pytest.mark.parametrize(("order", "k"), [(4, 100), (64, 500)])
def test_the_unfolded_receiver(both_routes, order, k):
    link = uj.Link(uj.design_frame(160, 3, 1, qam_order=order), SPREAD)
    code = uj.LDPCCode(k, link.frame.num_bits, link.frame.num_bits // len(link.frame.data_indices))
    receiver = uj.UnfoldedReceiver(
        link.frame, **link.receiver_settings(), code=code, num_layers=3, max_retries=0
    )
    received = frames(3, 12, 1e-4, link=link, data=True, dtype=DOUBLE).received
    kernels = "layered_iterations", "unsatisfied_shares", "extrinsic", "moments"
    fast, plain = both_routes(lambda: receiver(received), *kernels)
    assert_close(fast.llr, plain.llr, atol=1e-5, rtol=1e-5)


def test_tracking(both_routes):
    frame = uj.design_frame(144, 4, 0.2, qam_order=16)
    receiver = uj.JointReceiver(frame, 4, 0.2, pulse="sinc", lags=(-4, 8), rounds=8, **ONCE)
    received = burst(frame, 3, 16, 0.1)[0].to(DOUBLE)
    fast, plain = both_routes(lambda: receiver.track(received), *BANDED)
    assert_close(fast.llr, plain.llr, atol=1e-3, rtol=1e-4)


@pytest.mark.parametrize("snr_db", [20, 50])
@pytest.mark.parametrize("build", [uj.FastJPNCE, uj.UnfoldedJPNCE.pretrained])
def test_single_precision_is_as_accurate(both_routes, build, snr_db):
    sent, estimator = frames(40, snr_db), build(phase_noise_variance=1e-3)
    fast, plain = both_routes(lambda: estimator(sent.received, sent.reference))
    assert uj.nmse_db(fast, sent.channel) == pytest.approx(uj.nmse_db(plain, sent.channel), abs=0.1)


def test_single_precision_decodes_as_well(both_routes):
    sent = frames(30, 14, data=True)
    fast, plain = both_routes(lambda: uj.JointReceiver(uj.Frame(), **ONCE)(sent.received))
    assert error_rate(fast, sent) == pytest.approx(error_rate(plain, sent), rel=0.1)
