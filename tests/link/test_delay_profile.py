import math

import numpy as np
import pytest
import torch
from scipy import special, stats

import unfolded_jpnce as uj
from tests.support import frames, seeded

MOVING = {"speed": 500 / 3.6, "carrier_frequency": 4e9, "num_subcarriers": 512}


@pytest.mark.parametrize(("profile", "nanoseconds"), [("EPA", 43), ("EVA", 357), ("ETU", 991)])
def test_the_delay_spreads_are_the_standards(profile, nanoseconds):
    model = uj.DelayProfileChannel(profile, sample_rate=7.68e6, max_doppler=0.3, pulse="sinc")
    assert round(model.delay_spread * 1e9) == nanoseconds
    channel = model.sample(20_000, 64, seeded(0))
    powers, seconds = channel.gains.abs().square().mean(0), channel.delays[0] / 7.68e6
    assert powers.sum() == pytest.approx(1, abs=0.02)
    assert math.sqrt(np.cov(seconds, aweights=powers, ddof=0)) * 1e9 == pytest.approx(nanoseconds, rel=0.02)


def test_the_taps_fade_as_in_jakes_model():
    channel = uj.DelayProfileChannel(([0], [0]), 1e6, 2).sample(20_000, 32, seeded(0))
    taps = channel.taps()[:, 0]
    correlation = (taps * taps[:, :1].conj()).mean(0)
    np.testing.assert_allclose(correlation, special.j0(2 * np.pi * 2 * np.arange(32) / 32), atol=0.03)
    assert stats.kstest(taps[:, 9].abs().square(), "expon").pvalue > 0.01


def test_each_path_has_its_own_doppler_and_antennas_share_it():
    channel = uj.DelayProfileChannel("etu", 1.92e6, 1).sample_antennas(4000, 2, 64, seeded(0))
    assert torch.equal(channel.dopplers[:, 0], channel.dopplers[:, 1])
    assert (channel.dopplers[:, 0].T.corrcoef() - torch.eye(9)).abs().max() < 0.06
    assert (channel.gains[:, 0] * channel.gains[:, 1].conj()).mean(0).abs().max() < 0.01


@pytest.mark.parametrize("kind", [list, np.array, torch.tensor])
def test_a_profile_of_ones_own_on_whole_samples_or_through_a_pulse(kind):
    profile = kind([0, 1.4e-6, 2.6e-6]), kind([10, 7, 0.0])
    whole, shaped = (uj.DelayProfileChannel(profile, 1e6, 0, pulse) for pulse in (None, "raised_cosine"))
    assert whole.sample(1, 64, seeded(0)).delays.tolist() == [[0, 1, 3]]
    assert shaped.delays == pytest.approx([0, 1.4, 2.6])
    assert (whole.max_delay, shaped.max_delay, shaped.sample(1, 64, seeded(0)).lags) == (3, 3, (-6, 9))
    assert whole.powers == pytest.approx(np.array([10, 5.0119, 1]) / 16.0119, rel=1e-4)


def test_speed_and_carrier_give_the_doppler_in_any_frame():
    model = uj.DelayProfileChannel("EVA", 1.92e6, **MOVING)
    assert model.max_doppler * 1.92e6 / 512 == pytest.approx(1853.1, abs=0.1)
    assert model.at_speed(MOVING["speed"] / 2).max_doppler == pytest.approx(model.max_doppler / 2)
    link = uj.Link(uj.design_frame(512, 5, 0.5), model).with_frame(uj.design_frame(128, 5, 0.5))
    assert link.channel.max_doppler == pytest.approx(model.max_doppler / 4)
    assert link.channel.at_speed(MOVING["speed"]).max_doppler == pytest.approx(model.max_doppler / 4)
    assert frames(200, link=link).channel.dopplers.max() == pytest.approx(model.max_doppler / 4, rel=0.01)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"profile": "TDL-A", "max_doppler": 1}, "'EPA', 'EVA', 'ETU'"),
        ({}, "either max_doppler"),
        ({"max_doppler": 1, **MOVING}, "not both"),
        ({"speed": 30}, "carrier_frequency and num_subcarriers"),
        (MOVING, "the frame has 64 subcarriers"),
        ({"profile": ([0, 1e-6], [0]), "max_doppler": 1}, "2 delays and 1 powers"),
        ({"profile": ([0, 30], [0, 0]), "max_doppler": 1}, "in seconds"),
        ({"profile": ([-1e-6], [0]), "max_doppler": 1}, "at least 0"),
        ({"profile": ([0], [math.nan]), "max_doppler": 1}, "finite"),
        ({"profile": [0, 1e-6], "max_doppler": 1}, "pair of lists"),
        ({"profile": ([], []), "max_doppler": 1}, "at least 1"),
        ({"sample_rate": 30.72e6, "max_doppler": 1}, "outlasts a frame"),
    ],
)
def test_wrong_settings_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        uj.Link(uj.Frame(), uj.DelayProfileChannel(**arguments))
