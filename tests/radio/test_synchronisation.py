from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import unfolded_jpnce as uj
from tests.radio.radios import Radios
from tests.support import noise, with_and_without
from unfolded_jpnce.link.stream import Stream
from unfolded_jpnce.radio.search import Search
from unfolded_jpnce.radio.synchronisation import synchronise
from unfolded_jpnce.radio.transmitter import PulseShaper

FRAME = uj.radio_frame()
FADING = Radios(paths=((0, 0.7), (0.8, 0.55), (2.3, 0.4), (3.1, 0.3)), doppler=0.5)


def found_in(samples, search):
    return [frames for segment in synchronise([np.asarray(samples, complex)], search) for frames in segment]


def default_frames_in(samples, max_doppler=3):
    return found_in(samples, Search.for_frame(uj.Frame(), 12, max_doppler))


def starts_of(found):
    return np.concatenate([[], *(frames.starts for frames in found)])


def through(radios, count, seed=0):
    """What is found, and the true starts in link samples."""
    samples, _, starts = radios.record(FRAME, count, seed)
    search = Search.for_frame(FRAME, 8, 1, 9, oversampling=radios.oversampling)
    return found_in(samples, search), starts / radios.oversampling


def recording(*arguments, **options):
    return torch.cat(list(Stream(uj.Link(), *arguments, **options).received()))


def test_bursts_with_gaps_and_a_lone_frame_are_found():
    bursts = ((40, 301), (1, 222), (25, 150))
    parts = [recording(count, start=gap, seed=count) for count, gap in bursts]
    origins = np.cumsum([0, *map(len, parts)])
    expected = [
        o + gap + 12 + 76 * np.arange(count) for o, (count, gap) in zip(origins, bursts, strict=False)
    ]
    found = default_frames_in(torch.cat(parts))
    assert [len(frames.starts) for frames in found] == [40, 1, 25]
    assert np.abs(starts_of(found) - np.concatenate(expected)).max() <= 12


def test_the_window_holds_a_weak_late_path_of_a_static_channel():
    sent = torch.cat([torch.zeros(90), *Stream(uj.Link(), 8).sent(), torch.zeros(90)])
    rotation = (2j * torch.pi * -0.6 * torch.arange(len(sent)) / 64).exp()
    (found,) = default_frames_in((sent + 0.15 * sent.roll(11)) * rotation + 0.1 * noise(len(sent)), 0)
    assert set(found.starts - 102 - 76 * np.arange(8)) <= {-1, 0}
    assert found.offset.value == pytest.approx(-0.6, abs=0.05)


@pytest.mark.parametrize(("count", "seeds"), [(12, 1), (30, 20)])
def test_no_sounding_frame_is_lost_or_misplaced(count, seeds):
    for seed in range(seeds):
        (found,) = default_frames_in(recording(count, start=500, data=False, seed=seed))
        assert np.array_equal(found.starts, 512 + 76 * np.arange(count))


def test_a_weak_recording_loses_and_invents_no_frame():
    starts = starts_of(default_frames_in(recording(100, -15, start=20_000)))
    assert np.array_equal(starts, 20_012 + 76 * np.arange(100))


def test_each_frame_is_handed_over_once_across_segments():
    found = default_frames_in(recording(1000, start=77))
    assert np.array_equal(starts_of(found), 89 + 76 * np.arange(1000))
    assert [frames.continued for frames in found] == [False, True, True]


@settings(max_examples=8, phases=["generate"])
@given(
    st.sampled_from([1.25, 2, 2.7, 4, 17.5]),
    st.floats(-50, 50),
    st.floats(-8, 8),
    st.floats(0, 1),
    st.floats(0, 8),
)
def test_windows_hold_the_channel_at_any_rate_clock_and_offset(oversampling, ppm, offset, timing, delay):
    paths = (timing, 0.6), (timing + delay, 0.8j) if delay > 1 else (timing, 0)
    radios = Radios(oversampling, paths=paths, clock_ppm=ppm, offset=offset, dc=0.5)
    (found,), starts = through(radios, 20 if oversampling < 10 else 6)
    early = starts + timing - found.starts
    assert 3 < early.min() <= early.max() < 13 - delay * (delay > 1)
    assert np.ptp(early) < 0.15
    assert found.offset.value == pytest.approx(offset, abs=0.1)
    assert -1e6 * found.timing.clock == pytest.approx(ppm, abs=4e6 * found.timing.clock_std)


@pytest.mark.parametrize(
    ("radios", "size", "tolerance"),
    [
        (Radios(4), 1, 0.1),
        (Radios(2, clock_ppm=50), 5, 0.15),
        (Radios(2), 25, 0.15),
        (Radios(2), 544 - 7, 0.15),
        (Radios(2), 301, 0.3),
        (replace(FADING, oversampling=4), 5, 0.4),
        (replace(FADING, doppler=0.01), 5, 0.4),
    ],
)
def test_a_slip_is_found_and_measured(radios, size, tolerance):
    (first, second), _ = through(replace(radios, drops=((24.5, size),)), 50)
    assert len(first.starts) in (24, 25)
    assert -second.before.interval % 272 == pytest.approx(size / radios.oversampling, abs=tolerance)


@pytest.mark.parametrize("doppler", [0.003, 0.02, 0.08, 0.5])
def test_fading_is_no_slip(doppler):
    found, _ = through(replace(FADING, doppler=doppler, clock_ppm=-40), 60)
    assert [len(frames.starts) for frames in found] == [60]


@pytest.mark.parametrize("gap", [9, 30_000])
def test_frames_with_idle_samples_between_them(gap):
    frames = torch.cat(list(Stream(uj.Link(), 12).sent())).view(12, 76)
    samples = torch.nn.functional.pad(frames, (0, gap)).flatten()
    search = Search.for_frame(uj.Frame(), 0, 0, frame_gap=gap)
    found = found_in(samples + 0.1 * noise(len(samples)), search)
    assert np.array_equal(starts_of(found), 12 + (76 + gap) * np.arange(12))


@pytest.mark.parametrize("frame", range(437, 440))
def test_a_drop_where_two_segments_meet_is_reported_once(frame):
    sent = torch.cat(list(Stream(uj.Link(), 900).sent())).numpy()
    samples = np.delete(sent, slice(76 * frame + 44, 76 * frame + 49)) + noise(len(sent) - 5).numpy()
    found = default_frames_in(samples, 0)
    assert [frames.before.interval for frames in found if frames.before] == pytest.approx([71], abs=0.2)
    assert len(starts_of(found)) == 900


def test_a_weak_first_path_stays_in_the_window():
    (found,), starts = through(Radios(paths=((0, 0.25), (8, 0.97))), 30)
    assert 2 < np.mean(starts - found.starts) < 6


def test_bursts_of_two_transmitters_each_get_their_offset():
    samples = np.concatenate([Radios(offset=offset).record(FRAME, 4)[0] for offset in (-6, 3)])
    found = found_in(samples, Search.for_frame(FRAME, 8, 1, 9, oversampling=2))
    assert [frames.offset.value for frames in found] == pytest.approx([-6, 3], abs=0.1)


def frames_lost_beside_a_louder_one():
    return abs(30 - len(starts_of(default_frames_in(recording(30, start=500, data=False, seed=9)))))


def frames_under_a_tone():
    return abs(len(starts_of(through(Radios(tones=((41.3, 10),)), 10)[0])) - 10)


def frames_in_noise():
    return len(default_frames_in(noise(4000)))


def false_slips_in_slow_fading():
    radios = Radios(paths=((0, 0.7), (1.1, 0.7)), doppler=0.02)
    return len(through(radios, 60, 11)[0]) - 1


@pytest.mark.parametrize(
    ("faults", "changes"),
    [
        (frames_lost_beside_a_louder_one, {"radio.matches._LEVEL_SHARE": 100}),
        (frames_under_a_tone, {"radio.tones._BLIND_MARGIN": np.inf}),
        (
            frames_in_noise,
            {
                "radio.frame_timing._RUN_COST": -9,
                "radio.frame_timing._FRAME_COST": 0,
                "radio.profiles._LEAST_END_EVIDENCE": -9,
            },
        ),
        (
            false_slips_in_slow_fading,
            {"radio.profile_shifts._SLOW_FADING": np.inf, "radio.timing._FADING_DEPTH": np.inf},
        ),
    ],
    ids=["the even level", "the notch", "the cost of a run", "slow fading"],
)
def test_heuristics(monkeypatch, faults, changes):
    usual, without = with_and_without(monkeypatch, changes, faults)
    assert usual == 0 < without


@pytest.mark.parametrize(
    ("radios", "steps"),
    [
        (Radios(), [(12.4, 3)]),
        (Radios(), [(3.5, -7)]),
        (Radios(), [(6.5, 3), (15.5, -5), (21.5, 2.8)]),
        (FADING, [(12.4, 2.5)]),
    ],
)
def test_a_step_of_the_carrier_costs_at_most_the_frame_that_holds_it(radios, steps):
    found, starts = through(replace(radios, steps=steps), 24)
    offsets = np.concatenate([np.full(len(part.starts), part.offset.value) for part in found])
    truth = sum(size * (np.arange(24) > where) for where, size in steps)
    whole = np.delete(np.arange(24), [int(where) for where, _ in steps])
    nearest = np.abs(starts[whole, None] - starts_of(found)).argmin(1)
    assert np.allclose(starts_of(found)[nearest], starts[whole], atol=8)
    assert np.allclose(offsets[nearest], truth[whole], atol=0.5)
    assert sum(not part.continued for part in found[1:]) == 24 - len(offsets)


def clock_of(radios, count, seed=0):
    timing = max(through(radios, count, seed)[0], key=lambda part: len(part.starts)).timing
    return -1e6 * timing.clock, 1e6 * timing.clock_std, timing.clock_at_edge


def test_a_clock_beyond_the_search_says_so():
    assert [clock_of(Radios(clock_ppm=ppm), 30)[2] for ppm in (120, 200, -600)] == [False, True, True]


@pytest.mark.slow
@pytest.mark.parametrize(("doppler", "count"), [(0, 24), (0, 100), (0.02, 24), (0.5, 100)])
def test_the_clocks_error_bar(doppler, count):
    found = np.array([clock_of(Radios(clock_ppm=17.3, doppler=doppler), count, seed) for seed in range(80)])
    ratio = np.sqrt(np.mean((found[:, 0] - 17.3) ** 2) / np.mean(found[:, 1] ** 2))
    print(f"Doppler {doppler}, {count} frames: the error is {ratio:.2f} times its error bar")
    assert ratio == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize("trials", [8, pytest.param(120, marks=pytest.mark.slow)])
def test_the_clocks_error_bar_where_each_frame_has_paths_of_its_own(trials):
    link, shaper = uj.Link(FRAME, uj.JakesChannel(3, 8, 1)), PulseShaper(2)
    search, errors = Search.for_frame(FRAME, 8, 1, 9, oversampling=2), []
    for seed in range(trials):
        faded = Stream(link, 30, 20, 1e-4, 500, True, seed).faded()
        samples = np.concatenate(list(shaper.shape(block.numpy() for block in faded)))
        found = found_in(samples + 0.1 * noise(len(samples)).numpy(), search)
        timing = max(found, key=lambda part: len(part.starts)).timing
        errors.append(timing.clock / timing.clock_std)
    ratio = np.sqrt(np.mean(np.square(errors)))
    print(f"Paths of each frame's own, 30 frames: the error is {ratio:.2f} times its error bar")
    assert ratio == pytest.approx(1, abs=0.3 if trials > 100 else 0.6)
