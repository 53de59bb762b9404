import numpy as np
import pytest
import torch

import unfolded_jpnce as uj
from tests.support import noise, with_and_without
from unfolded_jpnce.link.stream import Stream
from unfolded_jpnce.radio.synchronisation import find_frames

PILOTS = uj.Frame().pilot_signal(torch.complex128)


def positions_in(samples, max_doppler=3, period=76):
    return find_frames(lambda start, stop: samples[start:stop], len(samples), PILOTS, period, 12, max_doppler)


def test_bursts_with_gaps_and_a_lone_frame_are_found():
    bursts = [
        Stream(uj.Link(), count, start=gap, seed=count) for count, gap in ((40, 301), (1, 222), (25, 150))
    ]
    parts = [torch.cat(list(burst.received())) for burst in bursts]
    origins = np.cumsum([0, *map(len, parts)])
    expected = np.concatenate(
        [o + b.start + 12 + 76 * np.arange(b.num_frames) for o, b in zip(origins, bursts, strict=False)]
    )
    starts = positions_in(torch.cat(parts)).starts
    assert len(starts) == 66
    assert np.abs(starts - expected).max() <= 12


def test_the_window_holds_a_weak_late_path_of_a_static_channel():
    sent = torch.cat([torch.zeros(90), *Stream(uj.Link(), 8).sent(), torch.zeros(90)])
    turning = (2j * torch.pi * -0.6 * torch.arange(len(sent)) / 64).exp()
    found = positions_in((sent + 0.15 * sent.roll(11)) * turning + 0.1 * noise(len(sent)), max_doppler=0)
    assert set(found.starts - 102 - 76 * np.arange(8)) <= {-1, 0}
    assert found.frequency_offset == pytest.approx(-0.6, abs=0.05)


@pytest.mark.parametrize(
    "changes",
    [
        {"radio.peaks._FAINT_FALSE_ALARM": 1e-11},
        {"radio.synchronisation._LONGEST_FADE": 0},
        {"radio.synchronisation._FEWEST_FAINT_PEAKS": 1},
    ],
    ids=["faint peaks", "bridged fades", "faint peaks only in runs"],
)
def test_heuristics_that_a_weak_recording_needs(monkeypatch, changes):
    samples = torch.cat(list(Stream(uj.Link(), 100, -15, start=20_000).received()))

    def lost_or_invented():
        matches = np.abs(positions_in(samples).starts[:, None] - 20_012 - 76 * np.arange(100)) <= 12
        return (~matches.any(0)).sum() + (~matches.any(1)).sum()

    usual, without = with_and_without(monkeypatch, changes, lost_or_invented)
    assert usual <= 2
    assert without >= usual + 3
