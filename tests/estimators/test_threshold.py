import math
from dataclasses import replace

import pytest
import torch
from torch.testing import assert_close

import unfolded_jpnce as uj
from tests.support import frames, noise, paths, seeded

WAVEFORMS = ["afdm", "otfs", "ofdm"]


def guarded(channel, length=256, **fields):
    return uj.Link(
        uj.design_frame(length, channel.max_delay, channel.max_doppler, guard="full", **fields), channel
    )


def through(frame, channel, noise_variance):
    bits = torch.randint(2, (len(channel.gains), frame.num_bits), generator=seeded(1))
    heard = replace(channel, c1=frame.chirp_rates[0]).apply(frame.modulate(bits, torch.complex128))
    return heard + math.sqrt(noise_variance) * noise(*heard.shape)


def test_whole_dopplers_are_read_off_the_delay_doppler_grid():
    frame = uj.guarded_frame(256, 3, 1, waveform="otfs")
    delays, dopplers = [0, 1, 3, 2], [1, -1, 0, 1]
    received = through(frame, paths([[0.8, 0.5j, -0.1, 1e-3]], delays, dopplers, 256), 0.01)
    found = uj.ThresholdEstimator(256, 3, 1, doppler_resolution=1)(
        received, frame.pilot_signal(received.dtype)
    )
    grid = frame.transform.demodulate(received).view(frame.doppler_bins, -1) / frame.pilot_amplitude
    turns = -2j * math.pi * torch.tensor(delays[:3]).double() * torch.tensor(dopplers[:3]) / 256
    assert (found.num_paths.tolist(), found.delays[0, :3].tolist()) == ([3], delays[:3])
    assert found.dopplers[0, :3].tolist() == dopplers[:3]
    assert_close(found.gains[0, :3], grid[dopplers[:3], delays[:3]] * turns.exp())
    assert not found.gains[0, 3:].any()


@pytest.mark.parametrize("waveform", WAVEFORMS)
def test_a_full_guard_keeps_the_data_out(waveform):
    frame = uj.design_frame(256, 3, 1, guard="full", waveform=waveform)
    channel = paths(noise(4, 3), [0, 2, 3], [1, 0, -1], 256)
    found = uj.ThresholdEstimator(256, 3, 1, c1=frame.c1, doppler_resolution=1)(
        through(frame, channel, 1e-8), frame.pilot_signal()
    )
    assert frame.pilot_share == pytest.approx(0.2)
    assert uj.nmse_db(found, channel) < -80
    assert 0.2e-8 < found.noise_variance.mean() < 2e-8


@pytest.mark.parametrize("waveform", WAVEFORMS)
def test_fractional_dopplers_need_the_search(waveform):
    link = guarded(uj.JakesChannel(3, 3, 1), waveform=waveform)
    sent, pilots = frames(64, 15, 0, link=link, data=True), link.frame.pilot_signal()
    fine, whole = (
        uj.ThresholdEstimator(**link.estimator_settings(), **options)(sent.received, pilots)
        for options in ({}, {"doppler_resolution": 1})
    )
    assert uj.nmse_db(fine, sent.channel) < -18 < -13 < uj.nmse_db(whole, sent.channel) < -8
    assert 0.5 < fine.expected_error.sum() / uj.squared_error(fine, sent.channel).sum() < 2


def test_a_pulse_has_its_delays_searched():
    link = guarded(uj.JakesChannel(1, 3, 1, "raised_cosine"))
    sent = frames(32, 20, 0, link=link, data=True)
    found = uj.ThresholdEstimator(**link.estimator_settings())(sent.received, link.frame.pilot_signal())
    assert (found.delays[:, 0] - sent.channel.delays[:, 0]).abs().median() < 0.125


def test_the_threshold_sets_the_false_alarms():
    frame = uj.guarded_frame(512, 12, 2, waveform="otfs")
    estimator = uj.ThresholdEstimator(512, 12, 2, threshold=2.5, doppler_resolution=1)
    found = estimator(noise(600, 512), frame.pilot_signal())
    # Each of 91 cells passes with the chance exp(-2.5²), and a little more where σ is itself estimated.
    assert 1 < found.num_paths.double().mean() / (91 * math.exp(-6.25)) < 2
    assert found.noise_variance.mean() == pytest.approx(1, abs=0.03)


def test_bad_frames_own_references_and_scale():
    link = guarded(uj.JakesChannel(2, 3, 1))
    sent, pilots = frames(5, 20, 0, link=link, data=True, dtype=torch.complex128), link.frame.pilot_signal()
    estimator, received = uj.ThresholdEstimator(**link.estimator_settings()), 1e-20 * sent.received
    received[0, 0], received[1] = math.nan, 0
    found = estimator(received, pilots.expand(5, -1))
    assert found.status.tolist() == [uj.Status.INVALID_INPUT, uj.Status.NO_SIGNAL, 0, 0, 0]
    assert_close(1e20 * found.taps()[2:], estimator(sent.received, pilots).taps()[2:])


def test_a_receiver_takes_its_noise_level_as_it_is():
    link = guarded(uj.JakesChannel(3, 3, 1), 128)
    sent, estimator = (
        frames(4, 8, 0, link=link, data=True),
        uj.ThresholdEstimator(**link.estimator_settings()),
    )
    alone = uj.MMSEDetector(link.frame)(sent.received, estimator(sent.received, link.frame.pilot_signal()))
    assert_close(uj.SequentialReceiver(link.frame, estimator)(sent.received).llr, alone.llr)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"threshold": 0}, "threshold must be above 0"),
        ({"doppler_resolution": 2}, "at most 1"),
        ({"doppler_resolution": 1e-9}, "over the limit"),
        ({"doppler_margin": -1}, "at least 0"),
    ],
)
def test_wrong_settings_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        uj.ThresholdEstimator(**options)
