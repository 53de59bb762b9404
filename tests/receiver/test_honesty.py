"""What receivers and detectors say of their own bits is true, from low SNR to high."""

import pytest
import torch

import unfolded_jpnce as uj
from tests.receiver.links import on_link
from tests.support import decibels, frames, noise

FRAME, DENSE = uj.Frame(), uj.Frame(qam_order=16)


def check_claims(result, sent):
    wrong = (result.bits != sent.bits).float().mean(-1)
    assert result.expected_ber.shape == result.reliable.shape == wrong.shape
    assert 0.5 < result.expected_ber.mean() / wrong.mean() < 2
    assert min((wrong > 0.05).sum(), (wrong == 0).sum()) >= 10
    assert result.reliable[wrong > 0.05].float().mean() <= 0.1
    assert result.reliable[wrong == 0].float().mean() >= 0.9


def over_snrs(frame, low, high, count=120):
    return frames(count, torch.linspace(low, high, count), link=uj.Link(frame), data=True)


@pytest.mark.parametrize(("frame", "low", "high"), [(FRAME, 4, 24), (DENSE, 14, 34)], ids=["4-QAM", "16-QAM"])
def test_the_joint_receiver_on_sharp_paths(frame, low, high):
    sent = over_snrs(frame, low, high, 90)
    result = uj.JointReceiver(frame, 12, 3)(sent.received)
    check_claims(result, sent)
    assert not (result.status == uj.Status.CONVERGED)[~result.reliable].any()
    assert (
        abs(
            decibels(
                uj.squared_error(result.channel, sent.channel).sum() / result.channel.expected_error.sum()
            )
        )
        < 3
    )


@pytest.mark.parametrize(
    ("name", "count", "low", "high"),
    [
        ("b", 60, 5, 20),
        *(
            pytest.param(n, 100, *ends, marks=pytest.mark.slow)
            for n, ends in {"a": (5, 25), "c": (3, 18), "e": (15, 35), "f": (10, 26)}.items()
        ),
    ],
)
def test_the_joint_receiver_on_a_spread(name, count, low, high):
    receiver, sent = on_link(name, count, torch.linspace(low, high, count))
    result = receiver(sent.received)
    check_claims(result, sent)
    assert (
        abs(
            decibels(
                uj.squared_error(result.channel, sent.channel).sum() / result.channel.expected_error.sum()
            )
        )
        < 3
    )


@pytest.mark.parametrize("detector", [uj.MMSEDetector, uj.EPDetector])
def test_detectors_with_the_true_channel(detector):
    sent = over_snrs(FRAME, 4, 24)
    check_claims(detector(FRAME)(sent.received, sent.channel, sent.noise_variance), sent)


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
