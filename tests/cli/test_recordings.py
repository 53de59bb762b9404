"""``simulate``, and ``estimate`` and ``decode`` on continuous recordings."""

from pathlib import Path

import numpy as np
import pytest
import torch

import unfolded_jpnce as uj
from tests.io.recordings import edit_metadata, samples_of
from tests.support import noise


def test_every_format_holds_the_same_signal_and_gives_the_same_bits(cli):
    for name in ("a.sigmf-meta", "b.cf32", "c.npy", "d.mat"):
        cli("simulate", name, "--frames", 6, "--snr-db", 30)
        assert np.array_equal(samples_of(name), samples_of("a.sigmf-meta"))
        cli("decode", name, "--output", "out.npz", "--phase-noise-variance", 1e-3)
        assert np.array_equal(np.load("out.npz")["bits"], np.load("a.truth.npz")["bits"])


@pytest.mark.parametrize("count", [250, pytest.param(1000, marks=pytest.mark.slow)])
def test_a_recording_decodes_as_well_as_aligned_frames(cli, count):
    cli(
        "simulate",
        "a.sigmf-meta",
        "--frames",
        count,
        "--sample-type=ci16",
        "--frequency-offset=0.3",
        "--start=777",
    )
    cli("decode", "a.sigmf-meta", "--phase-noise-variance", 1e-3)
    found, truth = np.load("a.decode.npz"), np.load("a.truth.npz")
    times = truth["frame_start"][:, None] + np.arange(64)
    aligned = torch.from_numpy(samples_of("a.sigmf-meta")[times] * np.exp(-2j * np.pi * 0.3 * times / 64))
    errors = (uj.JointReceiver(uj.Frame(), 12, 3, 1e-3)(aligned).bits.numpy() != truth["bits"]).sum()
    assert np.array_equal(found["frame_start"], truth["frame_start"])
    assert found["frequency_offset_hz"] == pytest.approx(0.3 * 15e3, abs=0.06 * 15e3)
    assert (found["bits"] != truth["bits"]).sum() <= 2 * errors < 1e-3 * truth["bits"].size


def test_a_transmit_waveform_loops_back(cli):
    cli("simulate", "tx.cf32", "--transmit", "--frames", 4)
    assert np.abs(samples_of("tx.cf32").view(np.float32)).max() == pytest.approx(0.9)
    cli("decode", "tx.cf32")
    assert np.array_equal(np.load("tx.decode.npz")["bits"], np.load("tx.truth.npz")["bits"])


def test_sounding_a_recording_with_continuous_delays(cli):
    channel = ("--channel.max_delay=2", "--channel.pulse=raised_cosine", "--channel.lags=[-3,5]")
    cli("simulate", "a.sigmf-meta", "--sounding", "--frames", 8, *channel)
    cli("estimate", "a.sigmf-meta", "--max-delay=2", "--max-doppler=3", "--pulse=raised_cosine")
    found = np.load("a.estimate.npz")
    assert np.median(found["noise_variance"]) == pytest.approx(0.01, rel=0.6)
    assert np.allclose(found["delays_seconds"], found["delays"] / 960e3)


@pytest.mark.parametrize(
    ("data", "fields", "message"),
    [
        (lambda whole: whole[:-3], {}, "cut off"),
        (lambda whole: whole[:-8], {}, "checksum"),
        (lambda whole: b"x" + whole[1:], {}, "checksum"),
        (bytes, {"core:datatype": "rf32_le"}, "real-valued"),
        (bytes, {"core:num_channels": 5}, "do not divide among 5 channels"),
        (bytes, {"core:num_channels": 9}, "over the limit of 8; --antenna"),
    ],
)
def test_bad_recordings(cli, data, fields, message):
    cli("simulate", "a.sigmf-meta", "--frames", 2)
    Path("a.sigmf-data").write_bytes(data(Path("a.sigmf-data").read_bytes()))
    edit_metadata("a.sigmf-meta", lambda metadata: metadata["global"].update(fields))
    assert message in cli.error("decode", "a.sigmf-meta")
    assert not Path("a.decode.npz").exists()


@pytest.mark.parametrize(
    "samples", [noise(200_000), torch.zeros(999), noise(10)], ids=["noise", "silence", "short"]
)
def test_a_recording_without_frames(cli, samples):
    samples.cfloat().numpy().tofile("a.cf32")
    assert "no frame was found" in cli.error("decode", "a.cf32")


def test_simulate_spares_existing_files(cli):
    Path("a.sigmf-data").write_text("capture")
    assert "--overwrite" in cli.error("simulate", "a.sigmf-meta")
    assert Path("a.sigmf-data").read_text() == "capture"
