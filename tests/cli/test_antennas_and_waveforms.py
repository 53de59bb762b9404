"""Files with several antennas, and the commands with other waveforms."""

import json
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import sigmf
import torch

import unfolded_jpnce as uj
from tests.support import ROOT, frames

RANGES = ("--max-delay", 12, "--max-doppler", 3)


def wrong_bits(output, truth):
    return float(np.mean(np.load(output)["bits"] != np.load(truth)["bits"]))


@pytest.mark.parametrize("name", ["a.sigmf-meta", "a.npy", "a.mat", "a.ci16"])
def test_a_recording_of_three_antennas(cli, name):
    cli("simulate", name, "--frames", 6, "--num-antennas", 3, "--snr-db", 15, "--frequency-offset", 0.4)
    count = () if "sigmf" in name else ("--num-antennas", 3)
    assert "Found 6 frames" in cli("decode", name, *count, "--output", "b.npz")
    assert wrong_bits("b.npz", "a.truth.npz") == 0
    assert np.load("b.npz")["phase"].shape == (6, 3, 64)


def test_sigmf_channels_are_those_of_its_own_library(cli):
    cli("simulate", "a.sigmf-meta", "--frames", 5, "--num-antennas", 2, "--sounding")
    np.save("b.npy", sigmf.fromfile("a.sigmf-meta").read_samples().T)
    assert "Frame 0, antenna 0" in cli("estimate", "a.sigmf-meta", *RANGES, "--plot")
    cli("estimate", "b.npy", *RANGES, "--num-antennas", 2)
    assert np.array_equal(np.load("a.estimate.npz")["gains"], np.load("b.estimate.npz")["gains"])
    cli("estimate", "a.sigmf-meta", *RANGES, "--antenna", 1)
    levels = [np.linalg.norm(np.load(f"{name}.estimate.npz")["gains"], axis=-1) for name in "ab"]
    assert np.allclose(levels[0], levels[1][:, 1], rtol=0.1)
    assert "--num-antennas 2" in cli.error("estimate", "b.npy", *RANGES)
    assert "has 2 channels, not 3" in cli.error("decode", "a.sigmf-meta", "--num-antennas", 3)


@pytest.mark.parametrize("axes", [(0, 1, 2), (2, 1, 0), (2, 0, 1), (1, 0, 2)])
def test_aligned_frames_with_their_antennas_on_any_axis(cli, axes):
    sent = frames(3, link=uj.Link(num_antennas=2), data=True)
    received, reference = (part.permute(axes).numpy() for part in (sent.received, sent.reference))
    scipy.io.savemat("a.mat", {"received": received, "reference": reference.squeeze()})
    cli("estimate", "a.mat", *RANGES, "--num-antennas", 2)
    expected = uj.FastJPNCE(num_antennas=2)(sent.received, sent.reference)
    assert np.allclose(np.load("a.estimate.npz")["gains"], expected.gains, atol=1e-4)
    cli("decode", "a.mat", "--num-antennas", 2)
    assert np.array_equal(np.load("a.decode.npz")["bits"], sent.bits)
    assert "no axis fits 4 antennas" in cli.error("decode", "a.mat", "--num-antennas", 4)


def test_a_radio_with_two_unlike_chains():
    frame = uj.radio_frame(qam_order=16)
    bits = torch.randint(2, (5, frame.num_bits), generator=torch.Generator().manual_seed(0))
    sent = np.pad(uj.transmit_waveform(frame, frame.modulate(bits), 2).numpy(), 300)
    sent = sent * np.exp(2j * np.pi * 2.3 / 512 * np.arange(len(sent)))
    heard = np.stack((sent + 0.5 * np.roll(sent, 5), 1j * sent - 0.7 * np.roll(sent, 5)))
    heard += 0.06 * np.random.default_rng(0).standard_normal((*heard.shape, 2)) @ [1, 1j]
    # Each has its own gain, DC and IQ imbalance, and one loses a few samples.
    heard = np.array([[1e-3], [5]]) * (heard + [[0.1], [-0.1j]] * heard.conj() + [[0.2], [0.3j]])
    heard[0, 1500:1510] = np.nan
    receiver = uj.RadioReceiver(frame, 4, 0.25, oversampling=2, num_antennas=2, max_passes=1)
    (burst,) = receiver.decode(np.array_split(heard, 3, 1))
    assert (burst.result.bits != bits).float().mean() < 3e-3
    assert (burst.result.channel.status == uj.Status.INVALID_INPUT).nonzero().tolist() == [[2, 0]]
    assert receiver.summary.frequency_offset == pytest.approx(2.3, abs=0.1)
    with pytest.raises(TypeError, match="array of 2 rows"):
        next(receiver.decode(heard.T))


@pytest.mark.slow
@pytest.mark.parametrize("waveform", ["otfs", "ocdm", "ofdm"])
def test_the_preset_carries_each_waveform(cli, waveform):
    flags = ("--preset", "radio", "--frame.waveform", waveform, "--oversampling", 2)
    cli("simulate", "a.sigmf-meta", "--frames", 3, "--snr-db", 30, "--frequency-offset", 3.3, *flags)
    cli("decode", "a.sigmf-meta", "--output", "b.npz")
    assert wrong_bits("b.npz", "a.truth.npz") < 5e-3


def test_a_file_names_a_waveform_of_your_own_but_never_imports_it(cli, plug_in):
    plug_in("spread", (ROOT / "examples/dft_spread_ofdm.py").read_text(encoding="utf-8"))
    own = ("--frame.waveform", "spread.DFTSpreadOFDM")
    cli(
        "simulate",
        "a.sigmf-meta",
        "--frames",
        3,
        "--preset",
        "radio",
        "--frame.num_subcarriers",
        128,
        "--transmit",
        *own,
    )
    assert "'DFTSpreadOFDM'; give its class as --frame.waveform" in cli.error("decode", "a.sigmf-meta")
    cli("decode", "a.sigmf-meta", "--output", "b.npz", *own)
    assert wrong_bits("b.npz", "a.truth.npz") == 0

    plug_in("trap", "open('ran', 'w').close()")
    metadata = json.loads(Path("a.sigmf-meta").read_text())
    settings = metadata["global"]["unfolded_jpnce:link"]
    for waveform in ("trap.Class", {"class_path": "trap.Class"}):
        settings.update(own_waveform=None, frame={**settings["frame"], "waveform": waveform})
        Path("a.sigmf-meta").write_text(json.dumps(metadata))
        assert "waveform must be one of" in cli.error("decode", "a.sigmf-meta")
    assert not Path("ran").exists()
