"""Frames that resemble each other, and bits that repeat within a frame."""

import numpy as np
import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st

import unfolded_jpnce as uj
from tests.radio.radios import Radios, wrong_shares
from tests.support import frames, noise, seeded
from unfolded_jpnce.receiver.repetitive import has_spectral_lines, is_repetitive
from unfolded_jpnce.receiver.tracking import neighbours

FRAME = uj.radio_frame()


def payload(count, period, ones, changed, seed):
    """Each frame repeats ``period`` bits, ``ones`` of them set, and differs from the rest in ``changed``."""
    rng = np.random.default_rng(seed)
    pattern = np.resize(rng.random(period) < ones, FRAME.num_bits)
    return torch.from_numpy(pattern ^ (rng.random((count, FRAME.num_bits)) < changed)).byte()


def through_radios(bits, radios, seed):
    """Each decoded frame's share of wrong bits, and whether it is reliable."""
    samples = radios.record(FRAME, len(bits), seed, bits)[0]
    bursts = list(uj.RadioReceiver(FRAME, oversampling=2).decode(samples))
    return wrong_shares(bursts, bits).amin(0), torch.cat([burst.result.reliable for burst in bursts])


def no_false_trust(period, ones, changed, snr_db, doppler, seed):
    radios = Radios(snr_db=snr_db, doppler=doppler, offset=1.3)
    errors, reliable = through_radios(payload(6, period, ones, changed, seed), radios, seed)
    assert not (reliable & (errors > 0.05)).any()


EVERY_ENTROPY = given(
    period=st.sampled_from([1, 2, 8, 32, 496]),
    ones=st.sampled_from([0, 0.05, 0.5, 1]),
    changed=st.sampled_from([0, 0.01, 0.1, 0.25, 0.5]),
    snr_db=st.sampled_from([25, 18, 12]),
    doppler=st.sampled_from([0, 0.3]),
    seed=st.integers(0, 10_000),
)


@settings(max_examples=2)
@EVERY_ENTROPY
def test_no_payload_is_wrong_and_reliable(period, ones, changed, snr_db, doppler, seed):
    no_false_trust(period, ones, changed, snr_db, doppler, seed)


@pytest.mark.slow
@settings(max_examples=80)
@example(496, 0.5, 0, 25, 0, 0)
@example(32, 0.05, 0.01, 18, 0.3, 365)
@EVERY_ENTROPY
def test_nor_are_many_more(period, ones, changed, snr_db, doppler, seed):
    no_false_trust(period, ones, changed, snr_db, doppler, seed)


@pytest.mark.parametrize(
    "seed", [64, *(pytest.param(s, marks=pytest.mark.slow) for s in (28, 51, 119, 142, 3968))]
)
def test_nor_is_constant_data_in_a_fade_whose_wrong_decisions_may_look_random(seed):
    no_false_trust(2, 0, 0.01, 12, 0.3, seed)


@pytest.mark.parametrize("waveform", ["afdm", "otfs", "ofdm"])
def test_constant_bits_show_as_lines_without_a_decision(waveform):
    frame = uj.design_frame(256, 8, 1, waveform=waveform)
    bits = torch.randint(2, (200, frame.num_bits), dtype=torch.uint8, generator=seeded(0))
    bits[100:] = 0
    received = frames(200, 12, 1e-4, link=uj.Link(frame, uj.JakesChannel(3, 4, 0.3)), bits=bits).received
    found = has_spectral_lines(frame.transform.demodulate(received).unsqueeze(1))
    assert not found[:100].any()
    assert found[100:].sum() > 90


@pytest.mark.parametrize("seed", [0, *(pytest.param(s, marks=pytest.mark.slow) for s in range(10, 20))])
def test_a_beacon_decodes_as_it_does_frame_by_frame(seed):
    errors, reliable = through_radios(payload(6, 496, 0.5, 0, seed), Radios(offset=1.3), seed)
    assert (errors.tolist(), reliable.tolist()) == ([0] * 6, [True] * 6)


@pytest.mark.parametrize("seed", [0, *(pytest.param(s, marks=pytest.mark.slow) for s in (10, 11))])
def test_a_frames_own_evidence_overrules_guides_that_share_its_errors(seed, monkeypatch):
    # No frames count as alike, so the copies of a beacon guide each other.
    monkeypatch.setattr(neighbours, "_ALIKE", 2)
    errors, _ = through_radios(payload(6, 496, 0.5, 0, seed), Radios(offset=1.3), seed)
    assert errors.tolist() == [0] * 6


def test_like_frames_do_not_guide_each_other():
    first, second = noise(2, 200).sgn()
    symbols = torch.stack([first, 1j * first, first, second, 0 * first])[None]
    around = neighbours.Neighbours(torch.ones(1, 5, dtype=torch.float64), symbols)
    taps = torch.eye(5, dtype=torch.complex128).view(1, 5, 1, 5)
    shares = around.lasting(taps)[0, :, 0].abs()
    assert (shares > 0).tolist()[1] == [False, False, False, True, True]
    # The three that are alike count as one.
    assert float(shares[4, :3].sum() / shares[4, 3]) == pytest.approx(1, rel=0.15)
    assert around.independent[0, [0, 1, 3, 4]].tolist() == [False, False, True, True]
    assert (around.adjacent(1).tolist(), around.adjacent(-1).tolist()) == (
        [[0, 0, 0, 1, 1]],
        [[0, 0, 1, 1, 0]],
    )


@pytest.mark.parametrize(
    ("period", "ones", "changed", "expected"),
    [(1, 1, 0, True), (16, 0.5, 0, True), (1, 0, 0.03, True), (1, 0, 0.25, False), (496, 0.5, 0, False)],
)
def test_which_bits_repeat(period, ones, changed, expected):
    assert is_repetitive(uj.map_bits(payload(4, period, ones, changed, 0), 4)).tolist() == [expected] * 4


@pytest.mark.parametrize(
    "waveform", ["afdm", *(pytest.param(w, marks=pytest.mark.slow) for w in ("otfs", "ofdm"))]
)
@pytest.mark.parametrize("kind", [uj.JointReceiver, uj.UnfoldedReceiver])
def test_constant_bits_behind_few_pilots_are_not_trusted(waveform, kind):
    frame = uj.design_frame(128, 4, 0.5, waveform=waveform)
    bits = torch.ones(4, frame.num_bits, dtype=torch.uint8)
    bits[2:] = torch.randint(2, bits[2:].shape, generator=torch.Generator().manual_seed(0))
    sent = frames(4, 28, 1e-4, link=uj.Link(frame, uj.JakesChannel(2, 4, 0.5)), bits=bits)
    assert kind(frame, 4, 0.5)(sent.received).reliable.tolist() == [False, False, True, True]
