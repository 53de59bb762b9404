"""The unfolded receiver in decode, in sweeps and in the benchmark."""

import sys

import numpy as np
import pytest
import torch

import unfolded_jpnce as uj
from tests.evaluation.folders import rows_in
from tests.receiver.unfolded.links import code_of, coded_frames
from tests.support import noise, seeded

FRAME = uj.Frame(256, 5 / 512, pilot_amplitude=4.0, prefix_length=12)
FLAGS = ("--frame.num_subcarriers=256", f"--frame.c1={5 / 512}", "--frame.pilot_amplitude=4", "--max-delay=3")
UNFOLDED = ("--receiver=unfolded", "--max-doppler=1", "--output=out.npz")


def test_aligned_frames_give_their_messages(cli):
    code = code_of(FRAME)
    sent, message = coded_frames(uj.Link(FRAME, uj.JakesChannel(6, 3, 1)), code, 5, 16)
    sent.received[1] = 0
    np.save("frames.npy", sent.received.numpy())
    assert "1 of 5 frames are unreliable" in cli(
        "decode", "frames.npy", *FLAGS, *UNFOLDED, f"--message-bits={code.k}"
    )
    found = np.load("out.npz")
    assert (found["format_version"], found["reliable"].tolist()) == (3, [True, False, True, True, True])
    assert np.array_equal(found["message"][found["reliable"]], message[found["reliable"]])


def test_a_radios_recording_gives_its_messages(cli):
    frame = uj.radio_frame()
    code = code_of(frame)
    message = torch.randint(2, (6, code.k), generator=seeded(0))
    samples = uj.transmit_waveform(frame, frame.modulate(code.encode(message)), oversampling=2)
    samples = samples + 0.5 * samples.roll(3)
    (samples + 0.3 * samples.std() * noise(len(samples), dtype=samples.dtype)).numpy().tofile("rx.cf32")
    flags = ("--preset=radio", "--oversampling=2", "--receiver=unfolded", f"--message-bits={code.k}")
    assert "warning" not in cli("decode", "rx.cf32", *flags, "--output=out.npz")
    assert np.array_equal(np.load("out.npz")["message"], message)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--message-bits=100",), "--message-bits needs --receiver unfolded"),
        (("--weights=own.safetensors",), "--weights needs --receiver unfolded"),
        ((*UNFOLDED, "--schedule=learned"), "--schedule needs --receiver joint"),
        ((*UNFOLDED, "--track=true"), "--track needs --receiver joint"),
        ((*UNFOLDED, "--message-bits=600"), "does not suit frames of 502 bits"),
        ((*UNFOLDED, "--weights=own.safetensors"), "none at own.safetensors"),
        (("--receiver=fast",), "--receiver must be one of"),
    ],
)
def test_wrong_flags_are_named(cli, flags, message):
    np.save("frames.npy", noise(2, 256).numpy())
    assert message in cli.error("decode", "frames.npy", *FLAGS, *flags)


def test_the_coded_sweep_needs_no_sionna_and_the_true_channel_does_better(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "sionna.phy", None)
    small = (
        "--frame.num_subcarriers=128",
        "--channel.max_delay=2",
        "--pilot_share=0.3",
        "--frames=16",
        "--tensorboard=false",
    )
    cli("evaluate", "--config=coded", "--snr_db=[4,16]", *small)
    lost = {(row.estimator, row.snr_db): row.value for row in rows_in() if row.metric == "bler"}
    assert lost["true channel", 4] < lost["unfolded", 4]
    assert lost["true channel", 16] == lost["unfolded", 16] == 0
    assert "one frame long" in cli.error("evaluate", "--config=coded", "--block_frames=2")


def test_a_sweep_of_bit_errors(cli):
    flags = (
        "--metric=ber",
        "--estimators=[unfolded_receiver]",
        "--snr_db=20",
        "--frames=4",
        "--tensorboard=false",
    )
    cli("evaluate", "--config=coded", *flags)
    assert [row.value for row in rows_in() if row.metric == "ber"] == [0]


@pytest.mark.slow
def test_the_benchmark_times_it_on_the_coded_links_and_on_long_frames(cli):
    pytest.importorskip("sionna")
    flags = ("--coded-frames=8", "--repeats=1", "--cores=1", "--sizes", 512)
    lines = cli("benchmark", "--sections", "coded", "coded_long", *flags).splitlines()
    rows = [line.split() for line in lines if line[1:3] == ", "]
    assert [row[0] for row in rows] == [f"{name}," for name in "gghhiijjkkll"]
    assert all(float(row[4]) < 0.4 for row in rows)
    assert lines[-1].split()[:2] == ["512", "4"]
