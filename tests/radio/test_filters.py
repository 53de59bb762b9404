import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

import unfolded_jpnce as uj
from tests.radio.radios import waveform_at
from tests.support import noise
from unfolded_jpnce.radio.filters import MatchedFilter, resampled
from unfolded_jpnce.radio.search import Search
from unfolded_jpnce.radio.segments import segments
from unfolded_jpnce.radio.transmitter import PulseShaper, WaveformFigures


@given(st.integers(1, 7), st.integers(1, 7), st.integers(8, 40), st.lists(st.integers(0, 200), max_size=6))
def test_a_stream_is_resampled_as_the_whole_is(up, down, num_taps, cuts):
    samples, taps = noise(200).numpy(), noise(num_taps, seed=1).real.numpy()
    joined = np.concatenate(list(resampled(np.split(samples, sorted(cuts)), taps, up, down)))
    assert np.allclose(joined, signal.upfirdn(taps, samples, up, down))


@given(st.sampled_from([1.5, 2, 2.5, 3, 4, 7.3, 48000 / 11025]), st.sampled_from([0.1, 0.25, 0.5]))
def test_the_waveform_is_the_textbooks_and_the_matched_filter_undoes_it(oversampling, rolloff):
    sent, shaper = noise(300).numpy(), PulseShaper(oversampling, rolloff)
    waveform = np.concatenate(list(shaper.shape(np.split(sent, [7, 100]))))
    times = (np.arange(len(waveform)) - shaper.place(0)) / oversampling
    assert len(waveform) == shaper.length(300)
    assert np.abs(waveform - waveform_at(sent, times, rolloff, 60)).max() < 0.015
    back = MatchedFilter(waveform, oversampling, rolloff).at(shaper.place(np.arange(300)) / oversampling)
    assert np.mean(np.abs(back - sent) ** 2) < 1e-5


def test_the_figures_of_a_waveform_match_theory():
    # Gaussian samples have the raised-cosine spectrum, of which 0.5% lies beyond this frequency.
    edge = np.linspace(0.375, 0.625, 2000)
    beyond = np.cumsum(np.cos(2 * np.pi * (edge[::-1] - 0.375)) ** 2) * (edge[1] - edge[0])
    blocks = list(PulseShaper(4).shape([noise(60_000).numpy()]))
    figures, power = WaveformFigures.of(blocks), np.abs(np.concatenate(blocks)) ** 2
    assert 4 * figures.occupied_bandwidth == pytest.approx(2 * edge[::-1][beyond > 0.005][0], abs=0.005)
    assert figures.peak_to_average == pytest.approx(power.max() / power.mean())


def test_without_oversampling_the_waveform_is_the_frames():
    frame = uj.radio_frame()
    frames = frame.modulate(torch.ones(2, frame.num_bits))
    assert torch.equal(uj.transmit_waveform(frame, frames), uj.add_prefix(frames, 16, frame.c1).flatten())


@pytest.mark.parametrize("oversampling", [0.5, 1.1, 1e9, float("nan")])
def test_bad_oversampling(oversampling):
    with pytest.raises(ValueError, match="oversampling"):
        PulseShaper(oversampling)


@given(st.integers(0, 120_000), st.integers(500, 50_000))
def test_segments_cover_a_stream_and_keep_no_more_than_two(count, block):
    samples, taken, covered = np.arange(count) + 0j, [0], 0

    def blocks():
        for first in range(0, count, block):
            taken[0] = min(count, first + block)
            yield samples[first : first + block]

    for segment in segments(blocks(), Search.for_frame(uj.Frame(), 12, 3)):
        first = int(segment.origin)
        assert np.array_equal(segment.samples, samples[first : first + len(segment.samples)])
        assert first <= covered
        assert taken[0] - first <= len(segment.samples) + block
        covered = first + min(segment.until, len(segment.samples))
    assert covered == count


@pytest.mark.parametrize(
    "fields", [{}, {"qam_order": 64}, {"num_subcarriers": 512}, {"guard_indices": [5, 6]}]
)
def test_the_preset_keeps_its_pilot_share_and_tells_its_ranges_apart(fields):
    frame = uj.radio_frame(**fields)
    assert frame.pilot_share == pytest.approx(0.2)
    assert uj.reference_ambiguity(frame.pilot_signal(), 16, 10).correlation < 0.3


def test_the_presets_waveform_never_changes():
    # A recording made today must decode with every later release.
    frame = uj.radio_frame(qam_order=16)
    assert frame.pilot_indices == (0, 19, 61, 87, 126, 150, 197, 199)
    assert np.allclose(frame.pilot_values, [1, 1, -1, 1, -1, -1, 1, -1j])
    assert np.allclose(uj.radio_frame().pilot_values, [1, 1, -1j, -1j, 1, -1j, 1, -1])
    assert (frame.prefix_length, frame.c1) == (16, 9 / 512)


@given(st.lists(st.integers(0, 30_000), max_size=12))
def test_a_live_streams_segments_cover_it_and_wait_for_twelve_periods_at_most(cuts):
    samples, search, covered = np.arange(30_000) + 0j, Search.for_frame(uj.Frame(), 12, 3), [0]

    def blocks():
        for block in np.split(samples, sorted(cuts)):
            yield block
            assert not len(block) or covered[0] >= block[-1].real + 1 - 12 * search.period

    for segment in segments(blocks(), search, live=True):
        first = int(segment.origin)
        assert np.array_equal(segment.samples, samples[first : first + len(segment.samples)])
        assert first == max(0, covered[0] - 8 * search.period)
        covered[0] = first + min(segment.until, len(segment.samples))
    assert covered == [30_000]
