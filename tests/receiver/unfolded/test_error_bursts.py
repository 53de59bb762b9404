"""Adjacent symbols that settle on wrong points together."""

from itertools import product

import pytest
import torch

import unfolded_jpnce as uj
from tests.receiver.unfolded.links import link_of, model_of, unfolded_for
from tests.support import frames, noise
from unfolded_jpnce.receiver.unfolded.error_bursts import burst_variance

WAVEFORMS = ["afdm", "otfs", "ocdm", "ofdm"]


@pytest.mark.parametrize("waveform", WAVEFORMS)
def test_a_burst_is_found_where_it_is_even_beside_a_deaf_antenna(waveform):
    link = link_of(waveform=waveform)
    model = model_of(link.frame)
    levels = torch.tensor([1e-2, 1], dtype=torch.float64).expand(20, 2)
    bins = noise(20, 2, 256) * levels.sqrt().unsqueeze(-1)
    bins[:10, 0, 100:120] += 0.5
    found = burst_variance(model, link.frame.transform.modulate(bins), levels, torch.ones(20, 1))[:, 0] > 0
    away = (model.data_bins[0] - 109.5).abs()
    assert found[:10, away < 10].all()
    assert not found[:10, away > 18].any()
    assert not found[10:].any()


@pytest.mark.parametrize(
    ("waveform", "snr_db"),
    [
        pytest.param(*case, marks=[] if case == ("ocdm", 22) else pytest.mark.slow)
        for case in product(WAVEFORMS, (12, 22))
    ],
)
def test_few_wrong_frames_are_reliable(waveform, snr_db):
    link = link_of(128, uj.JakesChannel(3, 4, 0.5), waveform=waveform)
    sent = frames(4000, snr_db, 1e-4, link=link, data=True)
    found = unfolded_for(link)(sent.received)
    errors = (found.bits != sent.bits).float().mean(-1)
    trusted, doubted = found.reliable[errors > 0.05], ~found.reliable[errors == 0]
    print(f"{waveform} at {snr_db} dB: {trusted.sum()} of {len(trusted)} wrong frames are reliable,", end=" ")
    print(f"and {doubted.sum()} of {len(doubted)} error-free ones are not")
    # OCDM's chirps are the slowest, and some bursts in a null leave no more than the noise.
    assert trusted.sum() <= 1 + (0.2 if waveform == "ocdm" else 0.01) * len(trusted)
    assert doubted.float().mean() < 0.025
