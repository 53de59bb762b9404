"""``estimate`` and ``decode`` on aligned frames."""

import os
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import torch

import unfolded_jpnce as uj
from tests.support import frames, paths

RANGES = ("--max-delay", 12, "--max-doppler", 3)
SENT = frames(3, dtype=torch.complex128)
RECEIVED, REFERENCE = SENT.received.numpy(), SENT.reference.numpy()
MEASURED = os.environ.get("MEASURED_60GHZ") and Path(os.environ["MEASURED_60GHZ"]).resolve()


def save_npz(path, arrays):
    np.savez(path, **arrays)


def save_v73(path, arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in arrays.items():
            stored = np.ascontiguousarray(np.atleast_2d(values).T)
            file[name] = stored.view([("real", "<f8"), ("imag", "<f8")])


SAVERS = [("in.npz", save_npz), ("in.mat", scipy.io.savemat), ("in.mat", save_v73)]


@pytest.mark.parametrize(("name", "save"), SAVERS)
@pytest.mark.parametrize("columns", [False, True])
def test_every_container_gives_the_apis_answer(cli, name, save, columns):
    save(name, {"received": RECEIVED.T if columns else RECEIVED, "reference": REFERENCE})
    printed = cli("estimate", name, *RANGES, "--output", "out.npz")
    stored = np.load("out.npz")
    for member, values in uj.FastJPNCE()(SENT.received, SENT.reference).members().items():
        assert np.allclose(stored[member], values), member
    assert "Frame 0: 3 paths" in printed
    assert "Noise variance: 0.0" in printed


@pytest.mark.parametrize("estimator", ["classical", "unfolded"])
def test_other_estimators_mat_output_units_and_plot(cli, estimator):
    channel = paths([0.8, 0.3j], [2, 7], [1.5, -0.4])
    received = channel.apply(SENT.reference) + (SENT.received - SENT.channel.apply(SENT.reference))[0]
    np.savez("in.npz", received=received.numpy().astype(">c8"), reference=REFERENCE, sample_rate=1e6)
    flags = ("--estimator", estimator, "--phase-noise-variance", 0, "--output", "out.mat", "--plot")
    lines = cli("estimate", "in.npz", *RANGES, *flags).splitlines()
    assert [float(cell) for cell in lines[2].split()[:3]] == pytest.approx([2, 1.5, -1.9], abs=0.15)
    stored = scipy.io.loadmat("out.mat")
    assert np.allclose(stored["dopplers_hz"], stored["dopplers"] * 1e6 / 64)
    assert Path("out.png").read_bytes().startswith(b"\x89PNG")


def test_the_threshold_estimator_needs_no_phase_noise_variance(cli):
    pilot = uj.guarded_frame(256, 4, 1).pilot_signal(torch.complex128)
    np.savez("in.npz", received=paths([0.8], [2], [0.5], 256).apply(pilot).numpy(), reference=pilot.numpy())
    printed = cli("estimate", "in.npz", "--max-delay", 4, "--max-doppler", 1, "--estimator", "threshold")
    assert [float(cell) for cell in printed.splitlines()[2].split()[:3]] == [2, 0.5, -1.9]
    assert "Phase-noise" not in printed


def test_the_plot_names_its_frame_and_what_is_wrong_with_it(cli):
    beyond_the_range = paths([0.8, 0.3j], [2, 20], [1.5, -0.4]).apply(SENT.reference).reshape(-1)
    np.savez("in.npz", received=np.stack([0 * REFERENCE, beyond_the_range]), reference=REFERENCE)
    cli("estimate", "in.npz", *RANGES, "--plot", "map.svg")
    assert "Frame 1: CONVERGED, structured_residual" in Path("map.svg").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("flags", "weights", "pulse"),
    [
        (("--weights", "paper"), "paper", None),
        (("--estimator", "unfolded"), "default", None),
        (("--estimator", "unfolded", "--pulse", "sinc"), "tdl", "sinc"),
    ],
)
def test_the_weights_are_named_or_follow_the_pulse(cli, flags, weights, pulse):
    np.savez("in.npz", received=RECEIVED, reference=REFERENCE)
    cli("estimate", "in.npz", *RANGES, *flags, "--output", "out.npz")
    estimator = uj.UnfoldedJPNCE.pretrained(None, weights=weights, max_delay=12, max_doppler=3, pulse=pulse)
    assert np.allclose(np.load("out.npz")["gains"], estimator(SENT.received, SENT.reference).gains)


def test_ambiguous_layouts_name_the_flag(cli):
    square = frames(64).received.numpy()
    np.savez("in.npz", received=square.T, reference=REFERENCE)
    assert "--layout rows" in cli.error("estimate", "in.npz", *RANGES)
    cli("estimate", "in.npz", *RANGES, "--layout", "columns")
    assert np.median(np.load("in.estimate.npz")["num_paths"]) == 3


def test_a_reference_for_each_frame_and_any_batch_shape(cli):
    sent = frames(6, data=True)
    np.savez("in.npz", received=sent.received.view(2, 3, 64), reference=sent.reference.view(2, 3, 64))
    cli("estimate", "in.npz", *RANGES)
    expected = uj.FastJPNCE()(sent.received, sent.reference).gains.view(2, 3, -1)
    assert np.allclose(np.load("in.estimate.npz")["gains"], expected, atol=1e-4)


@pytest.mark.parametrize(
    ("arrays", "flags", "message"),
    [
        ({"reference": None}, (), "no variable 'reference'; it holds: received"),
        ({"received": None}, (), "no variable 'received'"),
        ({"received": RECEIVED.real}, (), "real-valued"),
        ({"received": RECEIVED[:, :60]}, (), "does not fit a reference of 64"),
        ({"received": RECEIVED[:0]}, (), "no frames"),
        ({"received": np.array([{}], dtype=object)}, (), "allow_pickle"),
        ({"reference": 0 * REFERENCE}, (), "all zero"),
        ({}, ("--max-delay", 70), "max_delay must be below"),
        ({}, ("--estimator", "newton_omp"), "needs --phase-noise-variance"),
        ({}, ("--estimator", "threshold", "--phase-noise-variance", 1e-3), "nothing of phase noise"),
        ({}, ("--weights", "tld"), "weights must be"),
        ({}, ("--weights", "tdl", "--checkpoint", "in.npz"), "give one of them"),
        ({}, ("--output", "in.npz"), "would overwrite the input"),
        ({}, ("--output", "out.txt"), "must end in"),
        ({}, ("--device", "cuda:99"), "not available"),
        ({}, ("--checkpoint", "in.npz", "--phase-noise-variance", 0), "not a weights file"),
    ],
)
def test_bad_input_is_named_and_writes_nothing(cli, arrays, flags, message):
    given = {"received": RECEIVED, "reference": REFERENCE, **arrays}
    save_npz("in.npz", {name: values for name, values in given.items() if values is not None})
    assert message in cli.error("estimate", "in.npz", *RANGES, *flags)
    assert [path.name for path in Path().iterdir()] == ["in.npz"]


@pytest.mark.parametrize(("name", "save"), SAVERS)
@pytest.mark.parametrize("keep", [0.1, 0.5, 0.99])
def test_cut_off_files(cli, name, save, keep):
    save(name, {"received": RECEIVED, "reference": REFERENCE})
    whole = Path(name).read_bytes()
    Path(name).write_bytes(whole[: int(keep * len(whole))])
    assert "cut off" in cli.error("estimate", name, *RANGES)


def test_a_failed_run_keeps_the_old_output(cli, monkeypatch):
    np.savez("in.npz", received=RECEIVED, reference=REFERENCE)
    Path("out.mat").write_text("old")

    def full_disk(path, *_, **__):
        path.write_text("half")
        raise OSError("No space left on device")

    monkeypatch.setattr(scipy.io, "savemat", full_disk)
    assert "No space" in cli.error("estimate", "in.npz", *RANGES, "--output", "out.mat")
    assert Path("out.mat").read_text() == "old"
    assert len(list(Path().iterdir())) == 2


def test_decode(cli):
    sent = frames(5, 35, 1e-4, link=uj.Link(uj.Frame(qam_order=16)), data=True)
    sent.received[1] = torch.nan
    np.save("in.npy", sent.received.T)
    printed = cli("decode", "in.npy", "--frame.qam_order", 16, "--plot", "points.pdf")
    assert "1 invalid_input" in printed
    assert "1 of 5 frames are unreliable" in printed
    stored = np.load("in.decode.npz")
    assert (stored["format_version"], stored["reliable"].tolist()) == (3, [True, False, True, True, True])
    assert stored["expected_ber"] == pytest.approx([0, 0.5, 0, 0, 0], abs=1e-3)
    assert np.array_equal(np.delete(stored["llr"] > 0, 1, 0), np.delete(sent.bits.numpy(), 1, 0))
    assert Path("points.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.skipif(not MEASURED, reason="set MEASURED_60GHZ to the measured channel's file")
@pytest.mark.parametrize(
    ("estimator", "limit"), [("fast", -32), pytest.param("classical", -28, marks=pytest.mark.slow)]
)
def test_measured_channel(cli, capsys, estimator, limit):
    cli(
        "estimate",
        MEASURED,
        "--max-delay=63",
        "--max-doppler=0",
        "--phase-noise-variance=1e-4",
        "--estimator",
        estimator,
    )
    found, truth = np.load("measured_60ghz.estimate.npz"), scipy.io.loadmat(MEASURED)
    estimate = paths(
        found["gains"], found["delays"], found["dopplers"], phase=torch.from_numpy(found["phase"])
    )
    channel = paths(truth["true_taps"], np.arange(64), 0, phase=torch.from_numpy(truth["true_phase"]))
    with capsys.disabled():
        print(f"{estimator}: {uj.nmse_db(estimate, channel):.1f} dB")
    assert uj.nmse_db(estimate, channel) < limit
