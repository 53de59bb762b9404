"""The receivers and the detectors with several antennas."""

import math
from dataclasses import replace

import pytest
import torch
from torch.testing import assert_close

import unfolded_jpnce as uj
from tests.support import decibels, error_rate, frames, noise, paths, seeded

LINK = uj.Link(num_antennas=2)


def test_a_detector_combines_as_theory_says():
    """On a flat channel the antennas' SNRs add, whatever their noise levels."""
    frame, count, variances = uj.Frame(), 300, torch.tensor([0.5, 8.0]).double()
    bits = torch.randint(2, (count, frame.num_bits), generator=seeded(0))
    channel = paths(torch.tensor([[1], [3j]]).expand(count, 2, 1), 0, 0)
    received = channel.apply(frame.modulate(bits).unsqueeze(1)) + variances.sqrt().view(2, 1) * noise(
        count, 2, 64
    )
    found = uj.MMSEDetector(frame, num_antennas=2)(received, channel, variances)
    theory = math.erfc(math.sqrt((1 / 0.5 + 9 / 8) / 2)) / 2
    assert float((found.bits != bits).float().mean()) == pytest.approx(theory, rel=0.08)
    assert float(found.expected_ber.mean()) == pytest.approx(theory, rel=0.05)


@pytest.mark.parametrize("schedule", ["fixed", "learned"])
def test_two_antennas_come_near_the_true_channel_and_know_their_errors(schedule):
    sent = frames(32, 5, link=LINK, data=True)
    result = uj.JointReceiver(LINK.frame, num_antennas=2, max_passes=1, schedule=schedule)(sent.received)
    perfect = uj.EPDetector(LINK.frame, num_antennas=2)(sent.received, sent.channel, sent.noise_variance)
    assert error_rate(result, sent) < 2 * error_rate(perfect, sent)
    assert 0.5 < result.expected_ber.mean() / error_rate(result, sent) < 2
    assert (
        abs(
            decibels(
                result.channel.expected_error.sum() / uj.squared_error(result.channel, sent.channel).sum()
            )
        )
        < 2
    )
    assert (result.status.shape, result.channel.status.shape) == ((32,), (32, 2))


@pytest.mark.parametrize("waveform", ["afdm", "otfs"])
def test_long_frames_on_a_3gpp_channel(waveform):
    channel = uj.SionnaChannel("TDL-C", 100e-9, 140, sample_rate=3.84e6, num_subcarriers=256)
    link = uj.Link(uj.design_frame(256, 4, 1, 0.25, 16, waveform=waveform), channel, num_antennas=2)
    sent = frames(4, 20, 1e-4, link=link, data=True)
    result = uj.JointReceiver(link.frame, 4, 1, pulse="sinc", lags=(-6, 6), num_antennas=2)(sent.received)
    assert error_rate(result, sent) < 1e-3
    assert uj.nmse_db(result.channel, sent.channel) < -24


@pytest.mark.parametrize(
    "broken", ["silent", "not finite", pytest.param("loud noise", marks=pytest.mark.slow)]
)
def test_a_broken_antenna_costs_no_more_than_its_absence(broken):
    sent = frames(8, 20, link=replace(LINK, num_antennas=3), data=True)
    received = sent.received.clone()
    received[:, 1] = {"silent": 0, "not finite": math.nan, "loud noise": 300 * noise(8, 64)}[broken]
    receiver = uj.JointReceiver(LINK.frame, num_antennas=3, max_passes=1)
    for result in (receiver(received), receiver.track(received)):
        assert torch.equal(result.bits, sent.bits)
        assert result.reliable.all()


def test_a_burst_with_a_preamble():
    """One OFDM pilot shows the phase but not the channel, and three rounds cannot find it blindly."""
    frame = uj.Frame(pilot_indices=(0,), pilot_amplitude=2, qam_order=16, pilot_values=(1,), waveform="ofdm")
    channel = paths(noise(2, 1, 2, 3) / 3**0.5, [0, 5, 11], 0)
    bits, known = torch.randint(2, (2, 3, frame.num_bits), generator=seeded(0)), noise(2, 64, seed=1)
    received, heard = (
        (channel.apply(signal.unsqueeze(-2)) + 0.03 * noise(2, signal.shape[-2], 2, 64, seed=seed)).cfloat()
        for seed, signal in enumerate((frame.modulate(bits), known), 2)
    )
    receiver = uj.JointReceiver(
        frame, 12, 0, 0, num_antennas=2, max_passes=1, rounds=3, check_reference=False
    )
    result = receiver.track(received, (heard, known))
    assert (
        (result.bits != bits).float().mean()
        < 1e-3
        < 0.1
        < (receiver.track(received).bits != bits).float().mean()
    )
    assert result.channel.phase.shape == (2, 3, 2, 64)


@pytest.mark.parametrize("estimator", [uj.FastJPNCE(num_antennas=2), uj.NewtonOMP(64, 12, 3, 1e-3)])
def test_the_sequential_receiver(estimator):
    sent = frames(6, 25, link=LINK, data=True)
    result = uj.SequentialReceiver(LINK.frame, estimator, feedback_rounds=1, num_antennas=2)(sent.received)
    assert error_rate(result, sent) < 0.01


def test_one_frame_no_frames_and_wrong_shapes():
    sent, receiver = frames(2, 25, link=LINK, data=True), uj.JointReceiver(LINK.frame, num_antennas=2)
    assert_close(receiver(sent.received[0]).bits, sent.bits[0])
    assert receiver(sent.received[:0]).channel.phase.shape == (0, 2, 64)
    with pytest.raises(ValueError, match=r"shape \(\.\.\., 2, 64\)"):
        receiver(sent.received[:, :1])
    with pytest.raises(ValueError, match=r"shape \(\.\.\., T, 2, 64\)"):
        receiver.track(sent.received[0])
    with pytest.raises(ValueError, match="the same num_antennas=2"):
        uj.SequentialReceiver(LINK.frame, receiver.estimator, uj.EPDetector(LINK.frame))
