"""The device gives what the CPU gives in double precision, and both find the truth."""

import functools
import math

import pytest
import torch
from torch.testing import assert_close

import unfolded_jpnce as uj
from tests.gpu.cases import ESTIMATIONS, RECEPTIONS
from tests.support import error_rate, frames, seeded, tf32
from unfolded_jpnce._core.batching import tensors_in

pytestmark = pytest.mark.filterwarnings("ignore::unfolded_jpnce.OutsideTrainingWarning")
SINGLE, DOUBLE = torch.complex64, torch.complex128
CASES = ESTIMATIONS | RECEPTIONS


@functools.cache
def result_of(name, device, dtype):
    found = CASES[name].run(device, dtype)
    assert {part.device for part in tensors_in(found)} == {device}
    return found.cpu()


def on_the_cpu(name):
    return result_of(name, torch.device("cpu"), DOUBLE)


@pytest.mark.parametrize("name", ESTIMATIONS)
def test_estimators_in_double_precision(name, device):
    found, expected = result_of(name, device, DOUBLE), on_the_cpu(name)
    assert uj.nmse_db(found, CASES[name].sent.channel) < CASES[name].nmse_db
    assert_close(found.matrix(), expected.matrix(), atol=1e-5, rtol=0)
    for member in ("status", "num_paths", "noise_variance"):
        assert_close(getattr(found, member), getattr(expected, member), atol=0, rtol=1e-3)


@pytest.mark.parametrize("name", ESTIMATIONS)
def test_estimators_in_single_precision(name, device):
    found, truth = result_of(name, device, SINGLE), CASES[name].sent.channel
    assert found.gains.dtype == SINGLE
    assert (found.status <= uj.Status.MAX_ITERATIONS).all()
    assert uj.nmse_db(found, truth) == pytest.approx(uj.nmse_db(on_the_cpu(name), truth), abs=0.3)


@pytest.mark.parametrize("name", RECEPTIONS)
def test_receivers_in_double_precision(name, device):
    found, expected = result_of(name, device, DOUBLE), on_the_cpu(name)
    assert error_rate(found, CASES[name].sent) < 0.02
    assert_close(found.llr, expected.llr, atol=1e-2, rtol=1e-3)


@pytest.mark.parametrize("name", RECEPTIONS)
def test_receivers_in_single_precision(name, device):
    found, expected = result_of(name, device, SINGLE), on_the_cpu(name)
    assert found.llr.dtype == torch.float32
    assert torch.equal(found.reliable, expected.reliable)
    assert (found.bits != expected.bits)[expected.reliable].float().mean() < 2e-3


@pytest.mark.parametrize("name", CASES)
def test_tf32_and_autocast_change_nothing(name, device):
    with tf32(), torch.autocast(device.type, torch.bfloat16):
        found = CASES[name].run(device, SINGLE).cpu()
    for part, expected in zip(tensors_in(found), tensors_in(result_of(name, device, SINGLE)), strict=True):
        assert_close(part, expected, equal_nan=True)


@pytest.mark.parametrize("name", ["classical", "unfolded", "fast"])
def test_a_large_batch_spares_the_neighbours_of_bad_frames(name, device):
    """CUDA's libraries choose their kernels by the size of the batch."""
    sent = frames(600 if device.type == "cuda" else 40)
    received = sent.received.clone()
    received[0, 5], received[1] = math.nan, 0
    found = CASES[name].estimator(device)(received.to(device), sent.reference.to(device)).cpu()
    assert found.status[:2].tolist() == [uj.Status.INVALID_INPUT, uj.Status.NO_SIGNAL]
    assert (found.status[2:] <= uj.Status.MAX_ITERATIONS).all()
    error = uj.squared_error(found, sent.channel)[2:].sum() / sent.channel.energy()[2:].sum()
    assert 10 * error.log10() < CASES[name].nmse_db


def test_the_yardsticks(device):
    link = uj.Link(channel=uj.JakesChannel(max_delay=2, max_doppler=0.5))
    sent, oracle = frames(4, link=link, dtype=DOUBLE), uj.OracleLMMSE(link, num_frames=500)

    def both(sent):
        bound = uj.cramer_rao_bound(sent.channel, sent.reference, sent.noise_variance, 1e-3)
        return bound, uj.squared_error(oracle(sent.received, 0.01), sent.channel)

    assert_close(both(sent.to(device)), tuple(part.to(device) for part in both(sent)))


def test_packets(device):
    samples = uj.PacketTransmitter(2, 16).send([b"first", bytes(200)])
    assert list(uj.PacketReceiver(2, device=device).receive(samples)) == [b"first", bytes(200)]


def test_a_radio_stream(device):
    frame = uj.radio_frame()
    bits = torch.randint(2, (3, frame.num_bits), generator=seeded(0), dtype=torch.uint8)
    samples = uj.transmit_waveform(frame, frame.modulate(bits.to(device)), oversampling=2.5)
    (burst,) = uj.RadioReceiver(frame, oversampling=2.5, device=device).decode(samples.to(device))
    assert torch.equal(burst.result.bits, bits.to(device))


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (uj.Radar, {}),
        (uj.Radar, {"static_clutter": True, "max_frequency_offset": 0.1}),
        (uj.Radar, {"own_oscillator": True}),
        (uj.MatchedFilterRadar, {}),
    ],
)
def test_radars(kind, options, device):
    frame = uj.design_frame(128, 8, 1)
    scene = uj.Scene(frame, [1.2, 5.4], [0, -0.4], [0, -3], 4, "own_oscillator" in options)
    echoes, radar = scene.simulate(2, 0, 1e-4, generator=seeded(0)), kind(frame, 8, 1, **options)
    moved, expected = echoes.to(device), radar(echoes.received, echoes.sent)
    found = radar(moved.received, moved.sent)
    assert {part.device for part in tensors_in(found)} == {device}
    assert_close(found.delays.cpu(), expected.delays, atol=1e-3, rtol=0, equal_nan=True)
    assert ((expected.delays - 5.4).abs() < 0.2).any(-1).all()
    assert_close(scene.bound(moved, 1e-4).delay_std.cpu(), scene.bound(echoes, 1e-4).delay_std)
