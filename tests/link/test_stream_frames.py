"""Streams' frames, and links that send several at once."""

import math
from dataclasses import replace

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import unfolded_jpnce as uj
from tests.support import frames, seeded
from unfolded_jpnce._core.numerics import power
from unfolded_jpnce.link.stream_frames import check_pilots_apart

ONE_PILOT = uj.Frame(128, 5 / 256, pilot_indices=[0], pilot_amplitude=6)
PAIR = uj.design_streams(2, 128, 6, 1.5)
FEW_PATHS = uj.JakesChannel(3, 3, 1)


def echoes(frame, max_delay, dopplers):
    """Of its pilots, through a path in each cell, by the simulator."""
    cells = torch.cartesian_prod(torch.arange(max_delay + 1.0), torch.tensor(dopplers)).double()
    paths = {"gains": 1 + 0j * cells[:, :1], "delays": cells[:, :1], "dopplers": cells[:, 1:]}
    phase = cells.new_zeros(len(cells), frame.num_subcarriers)
    channel = uj.PathChannel(**paths, phase=phase, c1=frame.chirp_rates[0])
    return torch.nn.functional.normalize(channel.apply(frame.pilot_signal(torch.complex128)), dim=-1)


@given(
    st.integers(2, 4),
    st.sampled_from([256, 360, 512]),
    st.integers(0, 6),
    st.sampled_from([4, 16, 64]),
    st.sampled_from(["afdm", "ofdm", "otfs", "ocdm"]),
)
def test_designed_streams_have_their_share_and_echoes_that_differ(count, length, delay, order, waveform):
    designed = uj.design_streams(count, length, delay, 1, 0.25, order, waveform=waveform)
    assert len({frame.data_indices for frame in designed}) == 1
    assert [frame.pilot_share for frame in designed] == pytest.approx([0.25] * count)
    assert {frame.prefix_length for frame in designed} == {delay}
    first, *others = (echoes(frame, delay, [-1.0, 0, 1]) for frame in designed)
    assert (first @ torch.cat(others).mH).abs().max() < 0.6


def test_one_stream_is_a_designed_frame():
    assert uj.design_streams(1, 256, 4, 1, 0.3, 16, guard=3) == [uj.design_frame(256, 4, 1, 0.3, 16, guard=3)]


@pytest.mark.parametrize(
    "others",
    [
        [ONE_PILOT],
        [replace(ONE_PILOT, pilot_values=[0.1j])],
        # Three samples later, the first stream's pilot is this one.
        [replace(ONE_PILOT, pilot_indices=[113])],
        [replace(ONE_PILOT, pilot_indices=[2])],
    ],
    ids=["the same", "scaled", "a delay", "a Doppler"],
)
def test_pilots_that_one_path_turns_into_each_other_are_refused(others):
    with pytest.raises(ValueError, match="pilots of streams . and . cannot be told apart .* design_streams"):
        uj.UnfoldedReceiver([ONE_PILOT, *others], 3, 1, num_antennas=2)


def test_pilots_that_differ_in_pairs_but_not_in_threes_are_refused():
    trio = [replace(ONE_PILOT, pilot_indices=[0, 64], pilot_values=[1, value]) for value in (1, -1, 1j)]
    for left_out in range(3):
        check_pilots_apart(trio[:left_out] + trio[left_out + 1 :], 3, 1)
    with pytest.raises(ValueError, match="cannot be told apart"):
        check_pilots_apart(trio, 3, 1)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: uj.design_streams(5, 256, 4, 1), "num_streams"),
        (lambda: uj.design_streams(4, 64, 12, 3), "4 streams need the pilots of one with max_delay=57"),
        (lambda: uj.design_streams(4, 256, 12, 3), "cannot be told apart .* Use fewer streams"),
        (lambda: uj.design_streams(2, 256, 4, 1, guard=3), "chooses the guards"),
        (lambda: uj.design_streams(2, 256, 4, 1, prefix_length=2), "prefix of 2"),
        (lambda: uj.Link([]), "1 to 4 frames"),
        (lambda: uj.Link([PAIR[0], "afdm"]), "got str"),
        (lambda: uj.Link([PAIR[0], replace(PAIR[1], qam_order=16)]), "stream 1 has the qam_order 16"),
        (lambda: uj.Link([PAIR[0], replace(PAIR[1], c1=0.1)]), "one waveform"),
        (lambda: uj.Link([PAIR[0], replace(PAIR[1], guard_indices=())]), "equally many bits"),
        (lambda: uj.Link(PAIR, FEW_PATHS, stream_delays=[0, 4]), "prefix of 6"),
        (lambda: uj.Link(PAIR, FEW_PATHS, stream_delays=[0, 0.5]), "stream_delays"),
        (lambda: uj.Link(PAIR, FEW_PATHS, stream_gains_db=[0]), "has 2 streams"),
        (lambda: uj.Link(PAIR, FEW_PATHS, stream_gains_db=[0, math.nan]), "stream_gains_db"),
        (lambda: uj.Link(PAIR, FEW_PATHS, stream_offsets=0.1), "a number for each stream"),
        (lambda: uj.Link(stream_offsets=[0.1]), "no list of frames"),
        (lambda: frames(3, link=uj.Link(PAIR, FEW_PATHS), bits=torch.zeros(3, 252)), r"shape \(3, 2, 252\)"),
        (lambda: uj.JointReceiver(PAIR), "must be a Frame"),
    ],
    ids=range(18),
)
def test_wrong_settings_are_named(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


@pytest.mark.parametrize("antennas", [1, 3])
@pytest.mark.parametrize("data", [True, False])
def test_the_antennas_hear_the_sum_of_the_streams(antennas, data):
    link = uj.Link(PAIR, FEW_PATHS, num_antennas=antennas, stream_delays=[0, 2])
    sent = frames(5, 20, link=link, data=data, dtype=torch.complex128)
    signals = [
        frame.modulate(sent.bits[:, u], torch.complex128) if data else frame.pilot_signal(torch.complex128)
        for u, frame in enumerate(PAIR)
    ]
    matrices = sent.channel.matrix().view(5, 2, antennas, 128, 128)
    clean = sum(matrices[:, u] @ signals[u].view(-1, 1, 128, 1) for u in range(2)).view_as(sent.received)
    assert_close(clean, sent.channel.apply(sent.reference).sum(1))
    assert float(power(sent.received - clean).mean()) == pytest.approx(0.01, rel=0.15)
    assert sent.noise_variance.shape == sent.received.shape[:-1]


def test_each_stream_has_its_gain_its_delay_and_its_offset():
    fields = {"stream_gains_db": [-math.inf, -10], "stream_delays": [0, 3], "stream_offsets": [0, 0.5]}
    link = uj.Link(PAIR, uj.JakesChannel(1, 0, 0), frequency_offset=0.25, **fields)
    taps = frames(2000, variance=0, link=link).channel.taps()
    assert_close(power(taps).mean((0, 3)), torch.tensor([[0, 0, 0, 0], [0, 0, 0, 0.1]]), atol=0, rtol=0.1)
    assert_close(taps[:, 1, 3, 64], taps[:, 1, 3, 0] * complex(-1, 1) / 2**0.5)
    assert link.receiver_settings() == {"max_delay": 3, "max_doppler": 0.75}


@pytest.mark.parametrize("side", ["receiver", "transmitter"])
@pytest.mark.parametrize("shared", [False, True])
def test_oscillators_are_separate_unless_they_are_shared(side, shared):
    link = uj.Link(PAIR, uj.JakesChannel(1, 0, 0), None, side, num_antennas=2, shared_oscillator=shared)
    taps = frames(100, variance=1e-3, link=link).channel.taps()[..., 0, :]
    steps = (taps[..., 1:] / taps[..., :-1]).angle().permute(1, 2, 0, 3).reshape(4, -1)
    expected = torch.ones(4, 4) if shared else torch.block_diag(torch.ones(2, 2), torch.ones(2, 2))
    assert_close(steps.cov() / 1e-3, expected, atol=0.05, rtol=0)


def test_cdl_correlates_the_antennas_of_an_array_and_not_the_users():
    pytest.importorskip("sionna")

    def correlations(profile, shared, direction="uplink"):
        """Between two streams, and between two antennas."""
        channel = uj.SionnaChannel(profile, 30e-9, 3, num_subcarriers=128, direction=direction)
        link = uj.Link(PAIR, channel, num_antennas=2, shared_oscillator=shared)
        gains = link.draw_fading(200, 16, seeded(0)).taps().sum(-2)[..., 0]
        return gains.flatten(1).T.corrcoef().abs()[0, [2, 1]].tolist()

    users, array = correlations("CDL-C", False), correlations("CDL-C", True)
    assert users[0] < 0.2 < 0.3 < users[1]
    assert min(array) > 0.2
    assert correlations("CDL-C", True, "downlink") == pytest.approx(array[::-1], abs=0.1)
    assert max(correlations("TDL-C", True)) < 0.2
