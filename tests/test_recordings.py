"""``simulate``, and ``estimate`` and ``decode`` on continuous recordings."""

import json
from pathlib import Path

import numpy as np
import pytest
import sigmf
import torch
from hypothesis import given
from hypothesis import strategies as st

import unfolded_jpnce as uj
from tests.support import noise
from unfolded_jpnce.io.capture import open_capture, read_vector
from unfolded_jpnce.io.samples import SampleType
from unfolded_jpnce.link.stream import Stream
from unfolded_jpnce.radio.synchronisation import find_frames

PILOTS = uj.Frame().pilot_signal(torch.complex128)


def samples_of(name, sample_type=None):
    received = open_capture(Path(name), sample_type).received
    return read_vector(received, 0, max(received.shape))


def positions_in(samples, max_doppler=3, period=76):
    return find_frames(lambda start, stop: samples[start:stop], len(samples), PILOTS, period, 12, max_doppler)


def edit_metadata(name, change):
    metadata = json.loads(Path(name).read_text())
    change(metadata)
    Path(name).write_text(json.dumps(metadata))


@given(
    st.sampled_from(["cf32", "cf64", "ci8", "ci16", "ci32", "cu8", "cu16"]), st.sampled_from(["_le", "_be"])
)
def test_sample_types_round_trip(name, order):
    kind, values = SampleType.parse(name + order), np.arange(-128, 128) / 128 * (1 + 0j) + 0.25j
    assert np.array_equal(kind.decode(kind.encode(values)), values)


@pytest.mark.parametrize("sample_type", ["ci16_le", "ci16_be", "cu8", "cf32_be", "cf64_le"])
def test_the_sigmf_package_reads_what_we_read(cli, sample_type):
    cli("simulate", "a.sigmf-meta", "--frames", 3, "--sample-type", sample_type)
    recording = sigmf.fromfile("a.sigmf-meta")
    assert np.allclose(samples_of("a.sigmf-data"), recording.read_samples(), rtol=1e-6)
    recording.archive("b.sigmf")
    assert np.array_equal(samples_of("b.sigmf"), samples_of("a.sigmf-meta"))


def test_every_format_holds_the_same_signal_and_gives_the_same_bits(cli):
    for name in ("a.sigmf-meta", "b.cf32", "c.npy", "d.mat"):
        cli("simulate", name, "--frames", 6, "--snr-db", 30)
        assert np.array_equal(samples_of(name), samples_of("a.sigmf-meta"))
        cli("decode", name, "--output", "out.npz", "--phase-noise-variance", 1e-3)
        assert np.array_equal(np.load("out.npz")["bits"], np.load("a.truth.npz")["bits"])


def test_captures_with_headers_are_one_stream(cli):
    cli("simulate", "a.sigmf-meta", "--frames", 3, "--sample-type", "ci16")
    expected, data = samples_of("a.sigmf-meta"), Path("a.sigmf-data").read_bytes()
    Path("a.sigmf-data").unlink()
    Path("a.dat").write_bytes(b"head!" + data[:2400] + b"mid" + data[2400:] + b"tail!!!")

    def split(metadata):
        del metadata["global"]["core:sha512"]
        metadata["global"].update({"core:dataset": "a.dat", "core:trailing_bytes": 7})
        metadata["captures"] = [
            {"core:sample_start": s, "core:header_bytes": h} for s, h in ((0, 5), (600, 3))
        ]

    edit_metadata("a.sigmf-meta", split)
    assert np.array_equal(samples_of("a.sigmf-meta"), expected)
    assert np.array_equal(
        read_vector(open_capture(Path("a.sigmf-meta")).received, 590, 610), expected[590:610]
    )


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
        (bytes, {"core:num_channels": 2}, "2 channels"),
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
