"""``estimate --targets`` on aligned frames and on recordings."""

from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch

import unfolded_jpnce as uj
from tests.sensing.scenes import FRAME, simulated
from tests.support import seeded

FLAGS = "--targets", "--max-delay", 12, "--max-doppler", 1, "--frame.prefix_length", 16, "--output", "out.npz"
PERIODIC = *FLAGS, "--pulse", "periodic"
SCENE = uj.Scene(FRAME, [3.3, 9.6], [0.31, -0.45], [0, -20])
ECHOES = simulated(SCENE, 2, 20, 1e-4)


def stream(frames, before=0):
    return np.concatenate([np.zeros(before, np.complex64), FRAME.add_prefix(frames).flatten().numpy()])


@pytest.mark.parametrize("columns", [False, True])
def test_aligned_frames_give_the_apis_targets(cli, columns):
    arrays = {"received": ECHOES.received.numpy(), "reference": ECHOES.sent.numpy()}
    scipy.io.savemat("in.mat", {name: values.T if columns else values for name, values in arrays.items()})
    units = "--sample-rate", 15e6, "--carrier-frequency", 30e9
    printed = cli("estimate", "in.mat", *PERIODIC, *units, "--plot")
    stored, found = np.load("out.npz"), uj.Radar(FRAME, 12, 1)(ECHOES.received, ECHOES.sent)
    for name, values in {**found.members(), **found.in_metres(uj.Units(15e6, 64, 30e9))._asdict()}.items():
        if name != "phase" and not name.startswith("map"):
            np.testing.assert_allclose(stored[name], values, rtol=1e-4, err_msg=name)
    assert "Burst 1: 2 targets in 8 frames" in printed
    assert float(printed.splitlines()[2].split()[7]) == pytest.approx(33, abs=0.1)
    assert Path("out.png").exists()


def test_a_long_file_is_cut_into_bursts(cli):
    np.savez("in.npz", received=ECHOES.received[0], reference=ECHOES.sent[0])
    cli("estimate", "in.npz", *PERIODIC, "--burst-frames", 5, "--sample-rate", 15e6, "--one-way")
    stored = np.load("out.npz")
    assert (stored["num_frames"].tolist(), stored["first_frame"].tolist()) == ([5, 3], [0, 5])
    assert stored["ranges"][:, 0] == pytest.approx([66, 66], abs=0.5)


def test_frames_left_over_that_are_too_few_for_the_clutter_cost_only_their_burst(cli):
    np.savez("in.npz", received=ECHOES.received[0], reference=ECHOES.sent[0])
    assert "Burst 1: no_signal" in cli(
        "estimate", "in.npz", *PERIODIC, "--burst-frames", 7, "--static-clutter", "--max-delay", 16
    )
    assert np.load("out.npz")["num_targets"].tolist() == [2, 0]


def test_a_radars_own_recording_keeps_its_ranges(cli):
    scene = uj.Scene(FRAME, [3.3, 0.4], [0.31, 0], [-30, 0], 10, own_oscillator=True)
    echoes = simulated(scene, 1, 40, 1e-4)
    stream(echoes.received[0], 23).tofile("rx.cf32")
    stream(echoes.sent[0]).tofile("tx.cf32")
    flags = "--reference", "tx.cf32", "--frame.num_subcarriers", 64, "--start", 23
    cli("estimate", "rx.cf32", *PERIODIC, *flags, "--own-oscillator", "--static-clutter")
    stored = np.load("out.npz")
    assert [stored[name].item() for name in ("num_targets", "num_frames", "frame_start")] == [1, 10, 39]
    assert (stored["delays"][0, 0], stored["dopplers"][0, 0]) == pytest.approx((3.3, 0.31), abs=0.02)


@pytest.mark.parametrize("clutter", [False, True])
def test_another_radios_frames_are_searched_for_and_stay_coherent(cli, clutter):
    sent = FRAME.modulate(torch.randint(2, (FRAME.num_bits,), generator=seeded(0)))
    scene = uj.Scene(FRAME, [2, 7], [0.37, 0.37 + 0.2], [0, -20], 40, pulse=None)
    received = stream(simulated(scene, 1, 20, 1e-4, sent=sent).received[0], 100)
    np.savez("in.npz", received=np.append(received, np.zeros(100, np.complex64)), reference=sent)
    assert "only their differences" in cli("estimate", "in.npz", *FLAGS, *["--static-clutter"] * clutter)
    stored = np.load("out.npz")
    assert (stored["num_targets"].tolist(), stored["num_frames"].tolist()) == ([2 - clutter], [40])
    dopplers = stored["dopplers"][0]
    assert (dopplers[0] if clutter else dopplers[1] - dopplers[0]) == pytest.approx(0.2, abs=1e-3)


def test_what_went_wrong_is_summed_up(cli):
    received = ECHOES.received.clone()
    received[0, 2] = torch.nan
    np.savez("in.npz", received=received, reference=ECHOES.sent)
    printed = cli("estimate", "in.npz", *PERIODIC, "--max-targets", 1)
    assert "not finite: 1 frame." in printed
    assert "2 of 2 bursts hold more scatterers" in printed


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (FLAGS[:5], "needs --frame.prefix_length"),
        ((*FLAGS[1:], "--static-clutter"), "--static-clutter needs --targets"),
        ((*FLAGS, "--estimator", "fast"), "--estimator does not go with --targets"),
        ((*FLAGS, "--carrier-frequency", 1e9), "need --sample-rate"),
        ((*FLAGS, "--start", 5), "--start is for a recording"),
        ((*FLAGS, "--burst-frames", 0), "at least 1"),
        ((*FLAGS, "--num-antennas", 2), "takes one antenna"),
        ((*FLAGS, "--max-frequency-offset", 1), "needs static_clutter"),
    ],
)
def test_wrong_flags_are_named_and_write_nothing(cli, flags, message):
    np.savez("in.npz", received=ECHOES.received, reference=ECHOES.sent)
    assert message in cli.error("estimate", "in.npz", *flags)
    assert not Path("out.npz").exists()
