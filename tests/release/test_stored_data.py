"""What a release saved still opens, whole, and still gives what it gave."""

import csv
import json
import shutil
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import scipy.io
import torch
import yaml
from torch.testing import assert_close

import unfolded_jpnce as uj
from unfolded_jpnce.cli import evaluate
from unfolded_jpnce.evaluation.results import Results
from unfolded_jpnce.evaluation.workers import Workers
from unfolded_jpnce.io.capture import open_capture

SWEEPS = ["sweep_nmse", "sweep_ber", "sweep_bler"]
# Its default weights are today's `paper` ones, and its receiver is another algorithm.
FIRST_RELEASE = "8520af7"


def only(paths):
    (path,) = paths
    return path


def recorded(release, name):
    if not (release / name).exists():
        pytest.skip(f"this release had no {name}")
    if name == "sweep_bler":
        pytest.importorskip("sionna")
    return release / name


def table(folder):
    return list(csv.reader((folder / "results.csv").read_text(encoding="utf-8").splitlines()))


def arrays(path):
    stored = scipy.io.loadmat(path) if path.suffix == ".mat" else dict(np.load(path))
    return {name: values for name, values in stored.items() if not name.startswith("__")}


@pytest.mark.parametrize(
    ("name", "pattern"),
    [
        ("shipped", "shipped.safetensors"),
        ("shipped", None),
        ("tdl", "tdl.safetensors"),
        ("trained", "train/*/unfolded.safetensors"),
        ("checkpoint", "train/*/last.ckpt"),
    ],
)
def test_weights_give_the_released_estimate(release, name, pattern):
    if pattern:
        recorded(release, pattern.split("/")[0])
        estimator = uj.UnfoldedJPNCE.load(only(release.glob(pattern)))
    else:
        weights = "paper" if release.name == FIRST_RELEASE else "default"
        variance = uj.UnfoldedJPNCE.load(release / "shipped.safetensors").phase_noise_variance
        estimator = uj.UnfoldedJPNCE.pretrained(variance, weights=weights)
    frames = {key: torch.from_numpy(values) for key, values in np.load(release / "frames.npz").items()}
    assert_close(estimator(**frames).taps()[..., ::16].numpy(), np.load(release / "taps.npz")[name])


@pytest.mark.parametrize(
    ("name", "pattern"), [("shipped", "schedule.safetensors"), ("checkpoint", "train_schedule/*/last.ckpt")]
)
def test_schedules_give_the_released_llrs(release, name, pattern):
    stored = {key: torch.from_numpy(values) for key, values in np.load(recorded(release, "llrs.npz")).items()}
    receiver = uj.JointReceiver(uj.Frame(), rounds=2, schedule=only(release.glob(pattern)))
    assert_close([*receiver.round_llrs(stored["received"])][-1], stored[name], atol=1e-5, rtol=1e-5)


@pytest.mark.parametrize("training", ["train", "train_schedule"])
def test_a_stopped_training_run_goes_on_to_the_released_weights(cli, release, training):
    run = only(recorded(release, training).iterdir())
    cli("train", "--config", run / "config.yaml", "--ckpt_path", run / "last.ckpt")
    ours, theirs = only(Path().glob("runs/train/*/*.safetensors")), only(run.glob("*.safetensors"))
    assert_close(safetensors.torch.load_file(ours), safetensors.torch.load_file(theirs))


@pytest.mark.pinned
def test_the_same_command_finds_a_released_run(cli, release):
    shutil.copytree(release / "train", "runs/train")
    assert "Resuming" in cli("train", "--config", only(release.glob("train/*/config.yaml")))


@pytest.mark.slow
def test_the_released_config_with_an_oracle_builds(cli, release):
    """Apart from the other configs, since the oracle takes most of a minute to learn its covariance."""
    pytest.importorskip("sionna")
    flags = ["--config", str(recorded(release, "configs/tdl_c.yaml"))]
    assert evaluate.prepare(flags, Workers())[0].experiment.name == "tdl_c"


def test_shipped_configs_build(cli, release, capsys):
    configs = [
        path for path in release.glob("configs/**/*.yaml") if not path.stem.startswith(("train", "tdl_c"))
    ]
    assert configs
    for path in configs:
        if find_spec("sionna") or "Sionna" not in path.read_text(encoding="utf-8"):
            flags = ["--config", str(path), *(["--estimators=[fast]"] if path.stem == "tdl" else [])]
            assert evaluate.prepare(flags, Workers())[0].experiment.name == path.stem
    for path in release.glob("configs/train*.yaml"):
        with pytest.raises(SystemExit, match="0"):
            cli("train", "--config", path, "--print_config")
        given, read = (yaml.safe_load(text) for text in (path.read_bytes(), capsys.readouterr().out))
        for part in given.keys() & {"model", "trainer"}:
            assert given[part].items() <= read[part].items()


@pytest.mark.parametrize("sweep", SWEEPS)
def test_sweep_results_open_whole_and_plot(cli, release, sweep):
    stored = json.loads((recorded(release, sweep) / "results.json").read_bytes())
    results = Results.load(release / sweep)
    for row, expected in zip(results.rows, stored["rows"], strict=True):
        assert expected.items() <= vars(row).items()
    assert (results.config, results.examples) == (stored["config"], stored["examples"])
    terms = ("ebn0", 0.5) if sweep == "sweep_bler" else ("symbol", 5000 / 5059)
    assert (results.snr_axis, results.pilot_share) == pytest.approx(terms)
    assert results.rows[-1].estimator in cli("plot", release / sweep)
    assert only((release / sweep).glob("*.png")).read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("sweep", SWEEPS)
@pytest.mark.parametrize("saved_chunks", [False, True])
def test_a_sweep_gives_the_released_table(cli, release, sweep, saved_chunks):
    flags = ["--config", str(recorded(release, sweep) / "config.yaml")]
    folder = evaluate.prepare(flags, Workers())[0].folder
    if saved_chunks:
        shutil.copytree(release / sweep / "chunks", folder / "chunks")
    assert ("Resuming: 2 chunks" in cli("evaluate", *flags)) == saved_chunks
    ours, theirs = table(folder), table(release / sweep)
    assert ours[0][: len(theirs[0])] == theirs[0]
    for new, old in zip(ours[1:], theirs[1:], strict=True):
        assert new[:4] == old[:4]
        changed = release.name == FIRST_RELEASE and not saved_chunks
        if new[0] == "joint" and changed:
            assert 0.5 < float(new[4]) / float(old[4]) < 1.05
        elif new[0] == "unfolded" and changed:
            assert 0.1 < float(new[4]) / float(old[4]) < 1.05
        else:
            assert float(new[4]) == pytest.approx(float(old[4]), rel=1e-12 if saved_chunks else 0.02)


def without_offset_at_edge(old):
    """The releases gave the edges of their searches as measurements. An offset now stays in the Dopplers."""
    if np.isclose(abs(old.get("clock_offset_ppm", 0)), 150):
        old = {**old, "clock_offset_ppm": np.array(np.nan)}
    if old.get("frequency_offset") != 1:
        return old
    moved = {}
    for unit in ("", "_hz"):
        offset = old[f"frequency_offset{unit}"]
        moved[f"dopplers{unit}"] = old[f"dopplers{unit}"] + offset * (old["gains"] != 0)
        moved[f"frequency_offset{unit}"] = offset * np.nan
    return {**old, **moved}


def with_first_frame_retried(old):
    """The release let tracking settle this frame unchecked. Its own trial leaves the bits, and adds LLRs."""
    return {**old, "expected_ber": np.r_[5.89e-5, old["expected_ber"][1:]]}


def test_commands_read_the_released_files_and_write_the_same_ones(cli, release):
    for command in (release / "commands.txt").read_text().splitlines():
        name, file, *flags = command.split()
        cli(name, file if name == "simulate" else release / file, *flags)
    for name in ("sounding.mat", "waveform.cf32", *(path.name for path in release.glob("*.sigmf-meta"))):
        ours, theirs = (open_capture(folder / name) for folder in (Path(), release))
        assert ours.sample_rate == theirs.sample_rate
        assert_close(ours.received.whole(), theirs.received.whole(), atol=1e-4, rtol=0)
    outputs = [*release.glob("*.truth.npz"), *release.glob("estimate.*"), *release.glob("decode*.npz")]
    assert len(outputs) == (6 if release.name == FIRST_RELEASE else 8)
    for path in outputs:
        ours, theirs = arrays(Path(path.name)), without_offset_at_edge(arrays(path))
        if path.name == "decode_radio.npz":
            theirs = with_first_frame_retried(theirs)
        for name, old in theirs.items():
            assert (ours[name].shape, ours[name].dtype) == (old.shape, old.dtype), name
            if old.dtype.kind == "U":
                assert np.array_equal(ours[name], old), name
            elif name not in ("format_version", "iterations", "equalized", "llr"):
                scale = np.nan_to_num(np.abs(old.astype(complex))).max(initial=0)
                assert np.allclose(ours[name], old, rtol=0, atol=0.02 * scale, equal_nan=True), name
    # The soft values are the receiver's own, and may only get better.
    ours, theirs = arrays(Path("decode.npz")), arrays(release / "decode.npz")
    assert np.array_equal(np.sign(ours["llr"]), np.sign(theirs["llr"]))
    scatters = [np.mean(abs(part["equalized"] - part["symbols"]) ** 2, 1) for part in (ours, theirs)]
    assert (scatters[0] < 1.02 * scatters[1]).all()
