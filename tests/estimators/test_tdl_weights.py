"""The ``tdl`` weights, on the profile that they have never seen."""

import pytest

import unfolded_jpnce as uj
from tests.support import frames

pytest.importorskip("sionna.phy")
RANGES = {"max_delay": 3, "max_doppler": 2, "pulse": "sinc", "lags": (-6, 6)}


def gap_to_fast(count, spread, speed, snr_db, variance):
    link = uj.Link(channel=uj.SionnaChannel("TDL-C", spread, speed, lags=(-6, 6)))
    sent = frames(count, snr_db, variance, link=link)
    ours = uj.UnfoldedJPNCE.pretrained(None, weights="tdl", **RANGES)(sent.received, sent.reference)
    fast = uj.FastJPNCE(64, **RANGES)(sent.received, sent.reference)
    assert (ours.status <= uj.Status.MAX_ITERATIONS).all()
    return uj.nmse_db(ours, sent.channel) - uj.nmse_db(fast, sent.channel)


@pytest.mark.parametrize(("spread", "speed", "snr_db"), [(100e-9, 50, 0), (300e-9, 300, 20)])
def test_they_are_as_good_as_the_search(spread, speed, snr_db):
    assert gap_to_fast(48, spread, speed, snr_db, 1e-4) < 1


@pytest.mark.slow
@pytest.mark.parametrize("variance", [0, 1e-4, 1e-3])
@pytest.mark.parametrize("speed", [50, 300])
@pytest.mark.parametrize("spread", [100e-9, 300e-9])
def test_they_are_as_good_as_the_search_everywhere(spread, speed, variance):
    assert max(gap_to_fast(200, spread, speed, snr_db, variance) for snr_db in (0, 10, 20)) < 1


def test_a_sweep_with_a_pulse_takes_them(cli):
    printed = cli("evaluate", "--config=tdl", "--estimators=[unfolded]", "--frames=8", "--snr_db=20")
    assert "were trained" not in printed
    assert min(float(word) for word in printed.split() if word.startswith("-") and word[1].isdigit()) < -30
