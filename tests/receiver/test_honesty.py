"""What receivers and detectors say of their own bits is true, from low SNR to high."""

import pytest
import torch

import unfolded_jpnce as uj
from tests.receiver.links import error_over_expected, on_link, receiver_for
from tests.support import error_rate, frames, noise

FRAME = uj.Frame()
SPECULAR_FRAMES = {"4-QAM": FRAME, "16-QAM": uj.Frame(qam_order=16)}
# From where most frames are lost to where few are, on specular paths and on the 3GPP links.
SNR_RANGES = {
    "4-QAM": (4, 24),
    "16-QAM": (14, 34),
    "a": (5, 25),
    "b": (5, 20),
    "c": (3, 18),
    "d": (8, 24),
    "e": (15, 35),
    "f": (10, 26),
}


def check_claims(result, sent):
    wrong = (result.bits != sent.bits).float().mean(-1)
    assert result.expected_ber.shape == result.reliable.shape == wrong.shape
    assert 0.5 < result.expected_ber.mean() / wrong.mean() < 2
    assert min((wrong > 0.05).sum(), (wrong == 0).sum()) >= 10
    assert result.reliable[wrong > 0.05].float().mean() <= 0.1
    assert result.reliable[wrong == 0].float().mean() >= 0.9


def over_snrs(frame, low, high, count=120):
    return frames(count, torch.linspace(low, high, count), link=uj.Link(frame), data=True)


@pytest.mark.parametrize("name", SPECULAR_FRAMES)
def test_the_joint_receiver_on_specular_paths(name):
    frame = SPECULAR_FRAMES[name]
    sent = over_snrs(frame, *SNR_RANGES[name], 90)
    result = uj.JointReceiver(frame, 12, 3)(sent.received)
    check_claims(result, sent)
    assert not (result.status == uj.Status.CONVERGED)[~result.reliable].any()
    assert abs(error_over_expected(result, sent)) < 3


@pytest.mark.parametrize(
    ("name", "count", "low", "high"),
    [
        ("b", 60, *SNR_RANGES["b"]),
        *(pytest.param(name, 100, *SNR_RANGES[name], marks=pytest.mark.slow) for name in "acef"),
    ],
)
def test_the_joint_receiver_on_a_diffuse_channel(name, count, low, high):
    receiver, sent = on_link(name, count, torch.linspace(low, high, count))
    result = receiver(sent.received)
    check_claims(result, sent)
    assert abs(error_over_expected(result, sent)) < 3


@pytest.mark.slow
@pytest.mark.parametrize("name", SNR_RANGES)
def test_the_expected_error_of_sure_and_of_uncertain_frames(name):
    if frame := SPECULAR_FRAMES.get(name):
        receiver = uj.JointReceiver(frame, 12, 3)
        sent = frames(400, torch.linspace(*SNR_RANGES[name], 400), seed=31, link=uj.Link(frame), data=True)
    else:
        receiver, sent = on_link(name, 200, torch.linspace(*SNR_RANGES[name], 200), seed=31)
    result = receiver(sent.received)
    is_sure = result.expected_ber < 3e-3
    sure, uncertain = error_over_expected(result, sent, is_sure), error_over_expected(result, sent, ~is_sure)
    print(f"{name}: error over expected {sure:+.1f} dB where sure, {uncertain:+.1f} dB where uncertain")
    assert abs(sure) < 1
    assert abs(uncertain) < 3


@pytest.mark.parametrize(("order", "guard", "snr_db"), [(256, 14, 20), (16, 0, 12)])
def test_lost_frames_know_their_channels_error_with_and_without_a_guard(order, guard, snr_db):
    channel = uj.JakesChannel(num_paths=20, max_delay=2, max_doppler=1, pulse="sinc", lags=(-6, 8))
    link = uj.Link(uj.design_frame(160, 2, 1, qam_order=order, guard=guard), channel)
    sent = frames(12, snr_db, 1e-4, link=link, data=True)
    result = receiver_for(link, max_passes=1)(sent.received)
    assert not result.reliable.any()
    assert abs(error_over_expected(result, sent)) < 3


@pytest.mark.parametrize("detector", [uj.MMSEDetector, uj.EPDetector])
def test_detectors_with_the_true_channel(detector):
    sent = over_snrs(FRAME, 4, 24)
    check_claims(detector(FRAME)(sent.received, sent.channel, sent.noise_variance), sent)


@pytest.mark.parametrize(("order", "snr_db"), [(16, 15), (64, 22)])
def test_expectation_propagation_expects_the_errors_that_it_makes(order, snr_db):
    link = uj.Link(uj.Frame(qam_order=order))
    sent = frames(300, snr_db, link=link, data=True, seed=43)
    found = uj.EPDetector(link.frame)(sent.received, sent.channel, sent.noise_variance)
    assert error_rate(found, sent) / float(found.expected_ber.mean()) == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize("feedback_rounds", [0, 2])
@pytest.mark.parametrize(
    "estimator", [uj.FastJPNCE(64, 12, 3, 1e-3), uj.UnfoldedJPNCE.pretrained()], ids=["fast", "unfolded"]
)
def test_the_papers_chain(estimator, feedback_rounds):
    sent = over_snrs(FRAME, 4, 30)
    result = uj.SequentialReceiver(FRAME, estimator, feedback_rounds=feedback_rounds)(sent.received)
    wrong = (result.bits != sent.bits).float().mean(-1)
    assert 0.5 < result.expected_ber.mean() / wrong.mean() < 2
    assert result.reliable[wrong > 0.05].float().mean() <= 0.1


def test_a_chain_that_locks_onto_wrong_symbols_says_so():
    _, sent = on_link("a", 12)
    estimator = uj.FastJPNCE(64, 3, 2, 1e-4, pulse="sinc", lags=(-6, 6))
    result = uj.SequentialReceiver(FRAME, estimator, uj.EPDetector(FRAME), 2)(sent.received)
    assert ((result.bits != sent.bits).float().mean(-1) > 0.05).all()
    assert not result.reliable.any()
    assert torch.equal(result.bits.bool(), result.llr > 0)


def test_noise_alone_is_never_reliable():
    assert not uj.JointReceiver(FRAME, max_passes=2)(noise(20, 64).cfloat()).reliable.any()
