"""The joint receiver on spreads, weak pilots, dense constellations and long frames."""

import math
from dataclasses import replace

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.testing import assert_close

import unfolded_jpnce as uj
from tests.receiver.bursts import burst
from tests.receiver.links import error_over_expected, on_link, receiver_for
from tests.support import error_rate, frames, noise
from unfolded_jpnce.cli.evaluate import described_by


def with_perfect_csi(frame, sent):
    return error_rate(uj.MMSEDetector(frame)(sent.received, sent.channel, sent.noise_variance), sent)


def is_diffuse(result):
    """A spread's atoms lie on a fixed grid, so their places have no error bars."""
    return result.channel.doppler_std.isnan().all(-1)


def sinc_link(size, order=4, num_paths=40, **fields):
    channel = uj.JakesChannel(num_paths=num_paths, max_delay=3, max_doppler=1, pulse="sinc", lags=(-6, 9))
    return uj.Link(uj.design_frame(size, 3, 1, qam_order=order, **fields), channel)


@pytest.mark.parametrize("name", [*"abcf", *(pytest.param(name, marks=pytest.mark.slow) for name in "de")])
def test_3gpp_links_decode_and_know_their_error(name):
    receiver, sent = on_link(name, 24)
    result = receiver(sent.received)
    # One frame in a fade decides so few frames' error rate; the slow test below is the strict one.
    assert error_rate(result, sent) < 2 * with_perfect_csi(receiver.frame, sent) + 2e-3
    assert abs(error_over_expected(result, sent)) < 2
    assert result.reliable.float().mean() > 0.85
    assert (result.channel.noise_variance / sent.noise_variance).median() == pytest.approx(1, abs=0.2)
    assert name == "b" or 0.4e-4 < result.channel.phase_noise_variance.median() < 2.5e-4


@pytest.mark.parametrize(
    ("order", "snr_db", "pilot_share", "wrong_bits"), [(4, 11, 0.2, 149), (16, 19, 0.25, 246)]
)
def test_the_errors_on_a_3gpp_like_link_have_not_doubled(order, snr_db, pilot_share, wrong_bits):
    """``wrong_bits`` is today's count. The lower limit keeps it so, or a doubling could go unseen."""
    frame = uj.design_frame(256, 4, 1, qam_order=order, pilot_share=pilot_share)
    parts = [burst(frame, 1, snr_db, 0.9, seed=seed) for seed in range(48)]
    received, bits = map(torch.cat, zip(*parts, strict=True))
    errors = (uj.JointReceiver(frame, 4, 1, pulse="sinc", lags=(-4, 8))(received).bits != bits).sum()
    assert wrong_bits / 1.5 < errors < 1.5 * wrong_bits


@pytest.mark.slow
@pytest.mark.parametrize(("name", "count"), [("b", 1500), ("c", 300), ("d", 300), ("e", 300), ("f", 300)])
def test_3gpp_links_beat_mmse_with_the_true_channel(name, count):
    receiver, sent = on_link(name, count, seed=1)
    assert error_rate(receiver(sent.received), sent) < with_perfect_csi(receiver.frame, sent)


@pytest.mark.slow
@pytest.mark.parametrize("name", "cf")
@pytest.mark.parametrize(("waveform", "antennas", "less_db"), [("otfs", 1, 0), ("afdm", 2, 6)])
def test_otfs_and_two_antennas_beat_mmse_with_the_true_channel(name, waveform, antennas, less_db):
    experiment, link = described_by(f"link_{name}")
    link = replace(link, frame=replace(link.frame, waveform=waveform, doppler_bins=8), num_antennas=antennas)
    sent = frames(200, experiment.snr_db[0] - less_db, 1e-4, 1, link, data=True)
    perfect = uj.MMSEDetector(link.frame, antennas)(sent.received, sent.channel, sent.noise_variance)
    assert error_rate(receiver_for(link)(sent.received), sent) < error_rate(perfect, sent)


@pytest.mark.slow
def test_ocdm_knows_its_errors():
    """With one variance for all symbols it would have seven times the errors that it expects."""
    link = described_by("link_c")[1]
    link = replace(link, frame=uj.design_frame(256, 10, link.channel.max_doppler, waveform="ocdm"))
    sent = frames(96, 15, 1e-4, 2, link, data=True)
    result = receiver_for(link)(sent.received)
    assert error_rate(result, sent) < 2 * result.expected_ber.mean() < 4e-3


@pytest.mark.parametrize(
    ("order", "snr_db", "factor"), [pytest.param(4, 15, 1, marks=pytest.mark.slow), (16, 25, 2)]
)
def test_a_designed_frame_on_specular_paths(order, snr_db, factor):
    frame = uj.design_frame(256, 12, 3, pilot_share=0.2, qam_order=order)
    sent = frames(32, snr_db, 1e-4, link=uj.Link(frame), data=True)
    assert error_rate(uj.JointReceiver(frame, 12, 3)(sent.received), sent) <= factor * with_perfect_csi(
        frame, sent
    )


@pytest.mark.parametrize("count", [60, pytest.param(1500, marks=pytest.mark.slow)])
def test_16_qam_on_the_default_frame(count):
    link = uj.Link(uj.Frame(qam_order=16))
    sent = frames(count, 30, link=link, data=True)
    assert error_rate(uj.JointReceiver(link.frame, 12, 3, 1e-3)(sent.received), sent) < 3e-3


def test_the_guard_of_a_designed_frame_pays():
    pytest.importorskip("sionna.phy")
    channel, rates = uj.SionnaChannel("TDL-C", 300e-9, 140, sample_rate=3.84e6, num_subcarriers=256), []
    for guard in (None, 0):
        link = uj.Link(uj.design_frame(256, 10, 1, qam_order=16, guard=guard), channel)
        sent = frames(8, 22, 1e-4, link=link, data=True)
        rates.append(error_rate(receiver_for(link, max_passes=1)(sent.received), sent))
    assert rates[0] < 5e-3 < rates[1] / 4


@pytest.mark.parametrize(("num_paths", "spread"), [(2, False), (40, True)])
def test_each_frame_gets_the_model_of_its_channel(num_paths, spread):
    link = sinc_link(128, num_paths=num_paths)
    sent = frames(12, 25, 1e-4, link=link, data=True)
    result = receiver_for(link)(sent.received)
    assert (is_diffuse(result) == spread).sum() >= 10
    assert torch.equal(result.bits, sent.bits)
    assert not is_diffuse(receiver_for(link, spread=False, max_passes=1)(sent.received[:2])).any()


def test_many_whole_sample_paths_are_taken_for_diffuse():
    link = uj.Link(uj.design_frame(128, 3, 1), uj.JakesChannel(num_paths=40, max_delay=3, max_doppler=1))
    sent = frames(8, 25, 1e-4, link=link, data=True)
    result = receiver_for(link)(sent.received)
    assert is_diffuse(result).sum() >= 5
    assert torch.equal(result.bits, sent.bits)


@pytest.mark.parametrize(("size", "order", "snr_db"), [(301, 16, 28), (1024, 64, 35), (4096, 4, 18)])
def test_long_frames(size, order, snr_db):
    link = sinc_link(size, order)
    sent = frames(2, snr_db, 1e-5, link=link, data=True)
    result = receiver_for(link)(sent.received)
    assert error_rate(result, sent) < 1e-3
    assert uj.nmse_db(result.channel, sent.channel) < -snr_db - 3


def test_long_frames_without_a_chirp():
    link = uj.Link(
        uj.choose_pilots(160, 3, 0.5, 8, trials=40, c1=0.0, c2=0.0, pilot_amplitude=4),
        uj.JakesChannel(max_delay=3, max_doppler=0.5),
    )
    sent = frames(6, 25, 1e-4, link=link, data=True)
    assert error_rate(receiver_for(link)(sent.received), sent) < 2 * with_perfect_csi(link.frame, sent) + 1e-3


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
@pytest.mark.parametrize("size", [64, 256])
def test_frames_without_noise(size, dtype):
    link = sinc_link(size, pilot_share=0.5)
    sent = frames(3, math.inf, 0, link=link, data=True, dtype=dtype)
    result = receiver_for(link)(sent.received)
    assert torch.equal(result.bits, sent.bits)
    assert result.reliable.all()


@pytest.mark.parametrize("size", [64, 160])
def test_bad_frames_say_so_and_leave_the_others_alone(size):
    link = sinc_link(size, pilot_share=0.5)
    clean = frames(1, 25, 1e-4, link=link, data=True, dtype=torch.complex128).received
    tone, receiver = torch.ones_like(clean), receiver_for(link, rounds=14)
    result = receiver(torch.cat((clean * math.nan, 0 * clean, noise(1, size), tone, 1e-40 * clean)))
    assert result.reliable.tolist() == [False, False, False, False, True]
    assert result.status[:2].tolist() == [uj.Status.INVALID_INPUT, uj.Status.NO_SIGNAL]
    assert (result.status[2:4] != uj.Status.CONVERGED).all()
    assert result.expected_ber[:2].tolist() == [0.5, 0.5]
    assert_close(result.llr[4], receiver(clean).llr[0], atol=0, rtol=1e-3)


@pytest.mark.slow
def test_the_banded_diffuse_model_stays_on_its_device():
    options = {"rounds": 1, "max_passes": 1, "tolerance": 0, "max_iterations": 1, "max_paths": 2}
    receiver = receiver_for(sinc_link(130), **options)
    with FakeTensorMode(allow_non_fake_inputs=True):
        result = receiver(torch.empty(2, 130, dtype=torch.complex64, device="meta"))
        assert result.reliable.device.type == result.channel.gains.device.type == "meta"


def test_a_frame_beyond_the_memory_limit_is_refused():
    with pytest.raises(ValueError, match="decoding a frame of 16384 samples"):
        uj.JointReceiver(uj.design_frame(16384, 4, 1).as_ofdm(), 4, 1)
