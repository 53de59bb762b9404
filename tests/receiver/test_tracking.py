"""``JointReceiver.track``, signed pilots and BPSK."""

import numpy as np
import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

import unfolded_jpnce as uj
from tests.receiver.bursts import burst
from tests.support import frames, noise, seeded

SHORT = uj.design_frame(64, max_delay=4, max_doppler=0.5, pilot_share=0.2, prefix_length=12)
RANGES = {"max_delay": 4, "max_doppler": 0.5, "pulse": "sinc", "lags": (-4, 8)}
OFDM = uj.Frame(64, 0, 0, (7, 21, 43, 57), 1, (0, *range(27, 38)), 16, 16, (1, -1, 1, 1))


def errors(result, bits):
    return int((result.bits != bits).sum())


def ofdm_packets(count, snr_db, seed=0):
    """Two training symbols and four of data through a static channel, built bin by bin."""
    rng, used = np.random.default_rng(seed), np.setdiff1d(np.arange(64), OFDM.guard_indices)
    bits = torch.from_numpy(rng.integers(0, 2, (count, 4, OFDM.num_bits), dtype=np.uint8))
    bins = np.zeros((count, 6, 64), complex)
    bins[:, :2, used] = rng.choice([-1, 1], len(used))
    bins[:, 2:, OFDM.data_indices] = uj.map_bits(bits, 16).numpy()
    bins[:, 2:, OFDM.pilot_indices] = (1, -1, 1, 1)
    taps = rng.standard_normal((count, 1, 6, 2)) @ [1, 1j] * 0.6 ** np.arange(6)
    response = np.fft.fft(taps / np.linalg.norm(taps, axis=-1, keepdims=True), 64)
    turned = response * np.exp(2j * np.pi * rng.random((count, 6, 1)))
    heard = bins * turned + 10 ** (-snr_db / 20) * noise(count, 6, 64, seed=seed).numpy()
    genie = (heard / turned)[:, 2:, OFDM.data_indices]
    times = [torch.from_numpy(np.fft.ifft(part, norm="ortho")).cfloat() for part in (heard, bins[0, 0])]
    return times[0][:, 2:], (times[0][:, :2], times[1]), bits, torch.from_numpy(genie)


def test_a_preamble_brings_ofdm_near_a_known_channel():
    received, preamble, bits, genie = ofdm_packets(6, 17)
    result = uj.JointReceiver(OFDM, 6, 0, pulse="periodic", max_passes=1).track(received, preamble)
    points = uj.map_bits(torch.cartesian_prod(*[torch.arange(2)] * 4), 16)[:, 0]
    sent = uj.map_bits(bits, 16)
    best = (points[(genie[..., None] - points).abs().argmin(-1)] != sent).sum()
    assert result.bits.shape == bits.shape
    assert 20 < (result.symbols != sent).sum() < 1.4 * best


def test_a_standards_pilots_are_ambiguous_only_without_their_preamble():
    receiver = uj.JointReceiver(OFDM, 10, 0, pulse="periodic", max_passes=1, rounds=1)
    with pytest.warns(uj.AmbiguousReferenceWarning):
        receiver(ofdm_packets(1, 20)[0][0, 0])


def test_a_lasting_channel_is_decoded_with_fewer_errors_than_frame_by_frame():
    parts = [burst(SHORT, 12, 13, 0.02, seed=seed) for seed in range(3)]
    received, bits = map(torch.stack, zip(*parts, strict=True))
    receiver = uj.JointReceiver(SHORT, **RANGES, max_passes=1)
    tracked = receiver.track(received)
    assert errors(tracked, bits) < 0.5 * errors(receiver(received), bits)
    assert not (tracked.reliable & ((tracked.bits != bits).float().mean(-1) > 0.05)).any()


def test_channels_that_do_not_last_cost_nothing():
    sent, receiver = frames(24, 14, data=True), uj.JointReceiver(uj.Frame(), 12, 3, 1e-3, max_passes=1)
    assert errors(receiver.track(sent.received), sent.bits) <= errors(receiver(sent.received), sent.bits) + 2


def test_unusable_frames_do_not_spoil_their_neighbours_even_across_chunks():
    received, bits = burst(SHORT, 9, 25, 0.02)
    received[2], received[3, 5] = 0, torch.nan
    result = uj.JointReceiver(SHORT, **RANGES, max_passes=1, chunk_size=4).track(received)
    assert result.status[2:4].tolist() == [uj.Status.NO_SIGNAL, uj.Status.INVALID_INPUT]
    assert result.reliable.tolist() == [index not in (2, 3) for index in range(9)]
    assert torch.equal(result.bits[result.reliable], bits[result.reliable])


@pytest.mark.parametrize("shape", [(1,), (2, 1), (0,), (0, 3)])
def test_single_and_empty_bursts(shape):
    sent = frames(2, 30, data=True)
    count = int(np.prod(shape))
    result = uj.JointReceiver(uj.Frame()).track(sent.received[:count].view(*shape, 64))
    assert torch.equal(result.bits, sent.bits[:count].view(*shape, uj.Frame().num_bits))


def test_a_preamble_serves_specular_paths_too():
    frame = uj.Frame(pilot_amplitude=0.6)
    received, bits = burst(frame, 5, 22, 0.8, delays=(0, 1, 4), rays=1, variance=1e-5)
    receiver = uj.JointReceiver(frame, 4, 1, max_passes=1, spread=False)
    result = receiver.track(received[1:], (received[:1], frame.modulate(bits[:1])))
    assert errors(result, bits[1:]) == 0 < errors(receiver(received[1:]), bits[1:])


@pytest.mark.parametrize(
    ("received", "preamble", "message"),
    [
        (noise(64), None, r"\(\.\.\., T, 64\)"),
        (noise(2, 64), noise(2, 64), "pair"),
        (noise(2, 3, 64), (noise(5, 1, 64), noise(64)), "preamble must have shape"),
        (noise(3, 64), (noise(1, 60), noise(60)), "preamble's received"),
    ],
)
def test_bad_bursts(received, preamble, message):
    with pytest.raises((ValueError, TypeError), match=message):
        uj.JointReceiver(uj.Frame()).track(received, preamble)


@pytest.mark.slow
def test_tracking_stays_on_its_device():
    receiver = uj.JointReceiver(SHORT, **RANGES, rounds=1, max_passes=1, tolerance=0, max_iterations=1)
    with FakeTensorMode(allow_non_fake_inputs=True):
        received = torch.empty(3, 64, dtype=torch.complex64, device="meta")
        assert receiver.track(received[1:], (received[:1], received[0])).llr.device.type == "meta"


def test_pilot_values_stand_in_their_bins():
    frame = uj.Frame(pilot_indices=(9, 2, 40), pilot_amplitude=2, pilot_values=(1, -1j, 0.5))
    bins = uj.daft(frame.pilot_signal(torch.complex128), *frame.chirp_rates)
    assert np.allclose(bins[[9, 2, 40]], [2, -2j, 1])
    assert frame.pilot_share == pytest.approx(9 / (9 + 61))


@pytest.mark.parametrize("values", [(1, 1), (1, 1, 1, 1, 0), (1, 1, 1, 1, float("nan")), "11111", 1])
def test_bad_pilot_values(values):
    with pytest.raises((ValueError, TypeError), match="pilot_values"):
        uj.Frame(pilot_values=values)


def test_bpsk_with_complex_pilots_is_decoded():
    frame = uj.Frame(qam_order=2, pilot_values=(1, 1j, -1, 1, -1j))
    sent = uj.Link(frame).simulate(6, 20, 1e-3, data=True, generator=seeded(0))
    result = uj.JointReceiver(frame)(sent.received)
    assert torch.equal(result.bits, sent.bits)
    assert torch.equal(result.symbols, (1 - 2 * sent.bits.float()).to(result.symbols.dtype))
