import math
from dataclasses import replace

import pytest
import torch
from scipy.special import erfc
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.testing import assert_close

import unfolded_jpnce as uj
from tests.support import above_bound, error_rate, frames, noise, paths, seeded

FRAME = uj.Frame()
DETECTORS = [uj.MMSEDetector, uj.EPDetector]


def gray_qam_error_rate(order, snr):
    """Cho and Yoon's exact expression."""
    if order == 2:
        return erfc(math.sqrt(snr)) / 2
    side, width = math.isqrt(order), int(math.log2(order)) // 2
    total = 0.0
    for bit in range(width):
        for i in range(side - side // 2 ** (bit + 1)):
            weight = (-1) ** (i * 2**bit // side) * (2**bit - math.floor(i * 2**bit / side + 0.5))
            total += weight * erfc((2 * i + 1) * math.sqrt(1.5 * snr / (order - 1))) / side
    return total / width


def calibration(result, sent):
    predicted = (-result.llr.abs()).sigmoid()
    band = (predicted > 0.01) & (predicted < 0.1)
    return float((result.bits != sent.bits)[band].sum() / predicted[band].sum())


@pytest.mark.parametrize(("order", "snr_db"), [(2, 2), (4, 4), (16, 10), (64, 16), (256, 21)])
@pytest.mark.parametrize("detector", DETECTORS)
def test_flat_channel_matches_the_closed_form(detector, order, snr_db):
    frame, variance = uj.Frame(qam_order=order), 10 ** (-snr_db / 10)
    bits = torch.randint(2, (200, frame.num_bits), generator=seeded(1))
    channel = paths([[1j]] * 200, [0], [0])
    received = 1j * frame.modulate(bits, torch.complex128) + variance**0.5 * noise(200, 64)
    found = detector(frame)(received, channel, variance).bits
    assert (found != bits).float().mean() == pytest.approx(gray_qam_error_rate(order, 1 / variance), rel=0.07)


@pytest.mark.parametrize("detector", DETECTORS)
@pytest.mark.parametrize(
    "frame", [uj.Frame(qam_order=256), uj.Frame(63, 0.071, qam_order=16), FRAME.as_ofdm()]
)
def test_no_noise_no_errors(detector, frame):
    sent = frames(20, math.inf, 1e-2, link=uj.Link(frame), data=True, dtype=torch.complex128)
    result = detector(frame)(sent.received, sent.channel, 0)
    assert torch.equal(result.bits, sent.bits)
    assert_close(result.symbols, uj.daft(sent.reference, frame.c1, frame.c2)[:, frame.data_indices])


def test_mmse_equals_the_dense_formula():
    sent = frames(1, 10, data=True, dtype=torch.complex128)
    matrix = sent.channel.matrix()[0]
    response = matrix @ uj.idaft(torch.eye(64).cdouble(), FRAME.c1, FRAME.c2).T[:, FRAME.data_indices]
    weights = torch.linalg.solve(response.mH @ response + 0.1 * torch.eye(59).double(), response.mH)
    gain = (weights @ response).diagonal().real
    expected = weights @ (sent.received[0] - matrix @ FRAME.pilot_signal(torch.complex128)) / gain
    result = uj.MMSEDetector(FRAME)(sent.received, sent.channel, 0.1)
    assert_close(result.equalized[0], expected)
    assert_close(result.llr[0, 0::2], -(8**0.5) * expected.real * gain / (1 - gain))


def test_an_uncertain_channel_softens_the_llrs():
    sent = frames(4, data=True)
    estimate = uj.FastJPNCE(64, 12, 3, 1e-3)(sent.received, sent.reference)
    unsure = replace(estimate, expected_error=estimate.expected_error + 10)
    sure_llr, unsure_llr = (
        uj.MMSEDetector(FRAME)(sent.received, c).llr.abs().mean() for c in (estimate, unsure)
    )
    assert unsure_llr < sure_llr / 3


def check_joint_receiver(count, snr_db, variance, told):
    sent = frames(count, snr_db, variance, snr_db, data=True)
    result = uj.JointReceiver(FRAME, 12, 3, told)(sent.received)
    perfect = error_rate(uj.MMSEDetector(FRAME)(sent.received, sent.channel, sent.noise_variance), sent)
    assert error_rate(result, sent) < (1e-4 if snr_db == 30 else 1.5 * perfect)
    assert snr_db < 15 or above_bound(result.channel, sent, variance) < 2
    assert snr_db > 15 or 0.5 < calibration(result, sent) < 2


@pytest.mark.parametrize(
    ("snr_db", "told"), [pytest.param(10, 1e-3, marks=pytest.mark.slow), (15, None), (30, 1e-3)]
)
def test_joint_receiver(snr_db, told):
    check_joint_receiver(300, snr_db, 1e-3, told)


@pytest.mark.slow
@pytest.mark.parametrize("variance", [0, 1e-4, 1e-3])
@pytest.mark.parametrize(("snr_db", "count"), [(10, 500), (15, 1500), (20, 4000), (30, 2000)])
def test_joint_receiver_at_length(snr_db, count, variance):
    check_joint_receiver(count, snr_db, variance, variance)


def test_expectation_propagation_beats_mmse():
    sent = frames(150, 12, data=True)
    mmse, ep = (kind(FRAME)(sent.received, sent.channel, sent.noise_variance) for kind in DETECTORS)
    assert error_rate(ep, sent) < 0.6 * error_rate(mmse, sent)
    assert 0.5 < calibration(ep, sent) < 2


def test_feedback_improves_the_papers_chain():
    sent, estimator = frames(60, 25, data=True), uj.UnfoldedJPNCE.pretrained(1e-3)
    once, again = (uj.SequentialReceiver(FRAME, estimator, feedback_rounds=n)(sent.received) for n in (0, 2))
    assert error_rate(again, sent) < 0.8 * error_rate(once, sent) < 0.1


def test_the_classical_chain_does_not_cancel_the_data():
    sent = frames(12, 25, 1e-4, data=True)
    assert error_rate(uj.SequentialReceiver(FRAME, uj.JPNCESBL(64, 12, 3, 1e-4))(sent.received), sent) < 0.1


def test_joint_receiver_with_continuous_delays():
    link = uj.Link(channel=uj.JakesChannel(max_delay=3, pulse="sinc", lags=(-6, 6)))
    sent = frames(20, 25, 1e-4, link=link, data=True)
    result = uj.JointReceiver(FRAME, 3, 3, 1e-4, pulse="sinc", lags=(-6, 6))(sent.received)
    assert error_rate(result, sent) < 5e-3


@pytest.mark.parametrize(
    "receiver", [uj.JointReceiver(FRAME, 12, 3, 1e-3), uj.SequentialReceiver(FRAME, uj.FastJPNCE())]
)
def test_bad_frames_scales_and_shapes(receiver):
    clean = frames(4, 25, data=True, dtype=torch.complex128).received
    received = clean * torch.tensor([[math.nan], [0], [1e-40], [1]], dtype=torch.float64)
    result = receiver(received.view(2, 2, 64))
    assert result.status[0].tolist() == [uj.Status.INVALID_INPUT, uj.Status.NO_SIGNAL]
    assert not result.llr[0].any()
    assert_close(result.llr[1], receiver(clean[2:]).llr, atol=0, rtol=1e-3)
    assert receiver(clean[:0]).bits.shape == (0, 118)
    assert receiver(clean[0]).symbols.shape == (59,)
    with pytest.raises(ValueError, match="received must have shape"):
        receiver(noise(76))


def test_joint_receiver_refuses_what_cannot_work():
    with pytest.raises(ValueError, match="prefix of 12"):
        uj.JointReceiver(FRAME, max_delay=13)
    with pytest.raises(ValueError, match="no data bins"):
        uj.JointReceiver(uj.Frame(pilot_indices=range(64)))
    with pytest.warns(uj.AmbiguousReferenceWarning):
        uj.JointReceiver(uj.Frame(pilot_indices=[0]))


@pytest.mark.slow
def test_receivers_stay_on_their_device():
    receiver = uj.JointReceiver(FRAME, rounds=4, max_passes=2, tolerance=0, max_iterations=1, max_paths=3)
    with FakeTensorMode(allow_non_fake_inputs=True):
        received = torch.empty(2, 64, dtype=torch.complex64, device="meta")
        assert uj.EPDetector(FRAME, 1)(received, receiver(received).channel).llr.device.type == "meta"


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_cuda_decodes():
    sent = frames(8, 30, data=True)
    assert torch.equal(uj.JointReceiver(FRAME)(sent.received.cuda()).bits.cpu(), sent.bits)
