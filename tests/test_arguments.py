"""Absurd sizes are refused with their limit, and NumPy arrays are taken or named."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import unfolded_jpnce as uj
from tests.support import frames, seeded

HUGE = 10**12
FRAME, SENT, CODE = uj.Frame(), frames(2, data=True), uj.LDPCCode(59, 118, 2)
OSCILLATOR = uj.TabulatedOscillator([1e3, 1e5], [-70, -90])
ABSURD = {
    "subcarriers": lambda: uj.Frame(HUGE),
    "the preset's": lambda: uj.radio_frame(num_subcarriers=HUGE),
    "a design": lambda: uj.design_frame(10**6, 8, 1, waveform="ofdm"),
    "a search": lambda: uj.choose_pilots(2**18, 100, 1),
    "its trials": lambda: uj.choose_pilots(64, 4, 1, trials=HUGE),
    "its Dopplers": lambda: uj.choose_pilots(64, 4, HUGE),
    "amplitude": lambda: uj.Frame(pilot_amplitude=1e300),
    "paths": lambda: uj.JakesChannel(HUGE),
    "frames": lambda: frames(HUGE),
    "SNR": lambda: frames(1, -1e300),
    "channels": lambda: uj.JakesChannel().sample(HUGE, 64, seeded(0)),
    "a phase": lambda: uj.wiener_phase(2, HUGE, 1e-3, seeded(0)),
    "an oscillator": lambda: OSCILLATOR.sample(HUGE, 64, seeded(0)),
    "its fit": lambda: OSCILLATOR.wiener_variance(HUGE),
    "a rate": lambda: uj.Units(1e-300),
    "lags": lambda: uj.Pulse("sinc", (0, HUGE)),
    "an ambiguity": lambda: uj.reference_ambiguity(SENT.received, 4, 1, oversampling=HUGE),
    "the oracle": lambda: uj.OracleLMMSE(uj.Link(), num_frames=HUGE),
    "iterations": lambda: uj.JPNCESBL(max_iterations=HUGE),
    "a baseline's": lambda: uj.OffGridSBL(max_iterations=HUGE),
    "cycles": lambda: uj.NewtonOMP(cycles=HUGE),
    "a search that does not stop": lambda: uj.FastJPNCE(max_iterations=HUGE, tolerance=0),
    "phase noise": lambda: uj.FastJPNCE(phase_noise_variance=1e300),
    "resolution": lambda: uj.JPNCESBL(doppler_resolution=1e-320),
    "a network": lambda: uj.GridUpdate(1, HUGE),
    "detection": lambda: uj.EPDetector(FRAME, HUGE),
    "feedback": lambda: uj.SequentialReceiver(FRAME, uj.FastJPNCE(), feedback_rounds=HUGE),
    "layers": lambda: uj.UnfoldedReceiver(FRAME, num_layers=HUGE),
    "retries": lambda: uj.UnfoldedReceiver(FRAME, max_retries=HUGE),
    "decoding": lambda: CODE.decode(torch.zeros(118), HUGE),
    "a gap": lambda: uj.RadioReceiver(uj.radio_frame(), frame_gap=10**30),
}


@pytest.mark.parametrize("name", ABSURD)
def test_an_absurd_size_is_refused(name):
    with pytest.raises(ValueError, match=r"(at most|at least|limit of) -?\d"):
        ABSURD[name]()


def test_a_cap_that_is_never_reached_may_be_any_size():
    assert uj.FastJPNCE(max_iterations=HUGE)(SENT.received, SENT.reference).num_paths.tolist() == [3, 3]
    assert uj.reference_ambiguity(SENT.received, 4, HUGE).correlation == pytest.approx(1)


@pytest.mark.parametrize(
    "arguments",
    [
        ("simulate", "a.cf32", "--frames", 10**15),
        ("simulate", "a.cf32", "--start", 10**18),
        ("evaluate", "--frames", 10**15),
        ("benchmark", "--threads", HUGE),
        ("train", "--data.batch_size", HUGE),
    ],
)
def test_the_commands_refuse_them_too(cli, arguments):
    message = cli.error(*arguments)
    assert "at most" in message or "over the limit" in message


@pytest.mark.parametrize("kind", ["u1", ">u2", "i8", "?", "f4"])
def test_bits_may_be_numpy_arrays(kind):
    bits = SENT.bits.numpy().astype(kind)[::-1]
    bits.flags.writeable = False
    same = SENT.bits.flip(0)
    assert torch.equal(FRAME.modulate(bits), FRAME.modulate(same))
    assert torch.equal(uj.map_bits(bits, 4), uj.map_bits(same, 4))
    assert torch.equal(CODE.encode(bits[:, :59]), CODE.encode(same[:, :59]))
    assert torch.equal(frames(2, bits=bits).bits, same)


def test_packed_bytes_are_not_bits():
    with pytest.raises(ValueError, match="unpackbits"):
        FRAME.modulate(np.arange(118) * 256)


@pytest.mark.parametrize(
    "call",
    [
        lambda array: uj.OTFS(8).modulate(array),
        lambda array: uj.nmse_db(array, SENT.channel),
        lambda array: replace(SENT.channel, gains=array[:, :3]).apply(SENT.reference),
        lambda array: uj.TapChannel(values=array[:, None], phase=SENT.channel.phase).matrix(),
        lambda array: OSCILLATOR.spectrum(array.real),
        lambda array: frames(2, array.real[:, 0]),
        lambda array: uj.UnfoldedReceiver(FRAME).first_state(array[:, None]),
        lambda array: uj.Link().simulate(2, 20, generator=np.random.default_rng()),
    ],
)
def test_any_other_array_is_refused_with_the_type_that_is_needed(call):
    with pytest.raises(TypeError, match=r"torch\.Tensor|torch\.Generator|a Channel"):
        call(SENT.received.numpy())
