"""The commands with --device, and Sionna beside a GPU."""

import subprocess
import sys

import numpy as np
import pytest

from tests.evaluation.folders import rows_in
from tests.support import ROOT
from unfolded_jpnce.cli.main import main

BRIEF = ("--frames=4", "--chunk_frames=4", "--tensorboard=false", "--precision=64")
SWEEPS = {
    "nmse": ("--estimators=[fast,unfolded,bound]", "--snr_db=[20]"),
    "ber": ("--metric=ber", "--estimators=[perfect_csi,joint]", "--snr_db=[8]"),
    "3gpp": ("--config=link_c",),
    "coded": (
        "--config=waveforms",
        "--snr_db=[14]",
        "--speeds=[140]",
        "--phase_noise_variance=[1e-5]",
        "--estimators=[{class_path: joint, init_args: {max_passes: 1}}]",
    ),
}
SEEDED_BEFORE_SIONNA = """
import torch
from unfolded_jpnce.link.sionna import load_sionna
torch.manual_seed(7)
load_sionna("tests")
found = torch.rand(3, device="{0}")
torch.manual_seed(7)
assert torch.equal(found, torch.rand(3, device="{0}"))
"""


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", SWEEPS)
def test_a_sweep_gives_the_figures_of_the_cpu(name, device):
    if name in ("3gpp", "coded"):
        pytest.importorskip("sionna")
    for folder, where in (("there", device), ("here", "cpu")):
        main(["evaluate", *SWEEPS[name], *BRIEF, f"--device={where}", f"--output={folder}"])
    found, expected = ([row.value for row in rows_in(folder)] for folder in ("there", "here"))
    assert found
    assert found == pytest.approx(expected, rel=1e-3)


def test_a_recording_is_decoded(device):
    main(["simulate", "a.sigmf-meta", "--frames=6", "--snr-db=30", "--frequency-offset=0.3", "--start=77"])
    main(["decode", "a.sigmf-meta", f"--device={device}"])
    assert np.array_equal(np.load("a.decode.npz")["bits"], np.load("a.truth.npz")["bits"])


def test_a_recording_is_estimated(device):
    main(["simulate", "a.sigmf-meta", "--sounding", "--frames=6", "--snr-db=30"])
    settings = "--max-delay=12", "--max-doppler=3", "--precision=64"
    for name, where in (("there.npz", device), ("here.npz", "cpu")):
        main(["estimate", "a.sigmf-meta", *settings, f"--device={where}", f"--output={name}"])
    assert np.allclose(np.load("there.npz")["gains"], np.load("here.npz")["gains"], atol=1e-5)


def test_importing_sionna_leaves_the_generator_alone(device):
    pytest.importorskip("sionna")
    subprocess.run([sys.executable, "-c", SEEDED_BEFORE_SIONNA.format(device)], cwd=ROOT, check=True)
