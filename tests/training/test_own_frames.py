"""Training from a file of frames, with and without their channels."""

import re
import runpy

import numpy as np
import pytest
import scipy.io
import torch

import unfolded_jpnce as uj
from tests.support import ROOT, frames
from tests.training.runs import run_folder
from unfolded_jpnce.io.training_file import read_training_file
from unfolded_jpnce.training.captures import CapturedFrames

LINK = uj.Link(uj.Frame(32, pilot_indices=(0, 5, 16, 22, 25), prefix_length=3), uj.JakesChannel(3, 3, 1))
SENT = frames(80, 15, link=LINK)
QUICK = (
    "--data.max_delay=3",
    "--data.max_doppler=1",
    "--data.batch_size=16",
    "--data.steps_per_epoch=25",
    "--model.num_layers=2",
    "--model.learning_rate=0.03",
    "--trainer.max_epochs=1",
    "--trainer.accelerator=cpu",
    "--trainer.enable_progress_bar=false",
)


def variables(**changes):
    arrays = {"received": SENT.received, "reference": SENT.reference, "taps": SENT.channel.taps(), **changes}
    return {name: np.asarray(values) for name, values in arrays.items() if values is not None}


def saved(**changes):
    np.savez("frames.npz", c1=LINK.frame.c1, **variables(**changes))
    return "--data.file=frames.npz"


@pytest.mark.parametrize("has_channels", [True, False])
def test_it_learns_the_channel_with_or_without_the_truth(cli, has_channels):
    printed = cli("train", saved() if has_channels else saved(taps=None), *QUICK)
    assert ("On 8 validation frames the " + ("NMSE" if has_channels else "error on held-out")) in printed
    trained, fresh = (
        uj.UnfoldedJPNCE.load(run_folder() / "unfolded.safetensors"),
        frames(100, 15, seed=1, link=LINK),
    )
    after, before = (
        uj.nmse_db(estimator(fresh.received, fresh.reference), fresh.channel)
        for estimator in (trained, uj.UnfoldedJPNCE(**trained.settings()))
    )
    assert after < before - 1


def test_fine_tuning_starts_from_the_weights_and_reads_matlabs_columns(cli):
    columns = {name: values.T for name, values in variables().items()}
    scipy.io.savemat("frames.mat", {**columns, "c1": LINK.frame.c1})
    flags = [flag for flag in QUICK if "model" not in flag]
    printed = cli(
        "train", "--data.file", "frames.mat", *flags, "--data.steps_per_epoch=1", "--model.weights=default"
    )
    before = float(re.search(r"went from (\S+) to", printed)[1])
    shipped = uj.UnfoldedJPNCE.pretrained(None, **LINK.estimator_settings())(SENT.received, SENT.reference)
    errors, energies = uj.squared_error(shipped, SENT.channel)[-8:], SENT.channel.energy()[-8:]
    assert before == pytest.approx(float(10 * (errors.sum() / energies.sum()).log10()), abs=0.05)
    assert "do not match" in cli.error("train", "--data.file=frames.mat", *QUICK, "--model.weights=default")


def test_the_examples_taps_give_its_frames_from_a_negative_first_lag(tmp_path):
    runpy.run_path(str(ROOT / "examples/own_frames.py"))["write_frames"](tmp_path / "own.npz", 100)
    found = read_training_file(tmp_path / "own.npz")
    noise = found.received - found.channel.apply(found.reference)
    assert found.channel.lags == (-6, 9)
    assert noise.abs().square().mean() == pytest.approx(10 ** (-20 / 10), rel=0.1)


def test_validation_frames_are_never_trained_on():
    data = CapturedFrames(SENT.received, SENT.reference[None], None, {}, batch_size=80)
    (trained, validated) = data.training_batch(0, 0, 0).received, data.validation_batches()[0].received
    assert (len(trained), len(validated)) == (72, 8)
    assert not torch.isin(trained.real[:, 0], validated.real[:, 0]).any()


@pytest.mark.parametrize("weights", ["default", "paper"])
def test_held_out_samples_do_not_reach_the_estimate(weights):
    sent, estimator, held_out = frames(3), uj.UnfoldedJPNCE.pretrained(None, weights=weights), (0, 7, 40)
    spoiled = sent.received.index_fill(1, torch.tensor(held_out), 1e3)
    (plain,), (other,) = (
        estimator.layer_channels(received, sent.reference, last_only=True, held_out=held_out)
        for received in (sent.received, spoiled)
    )
    assert torch.equal(plain.matrix(), other.matrix())
    assert uj.nmse_db(plain, sent.channel) < -20


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"reference": None}, "no variable 'reference'"),
        ({"received": SENT.received[0]}, "matrix of two frames or more"),
        ({"received": SENT.received.index_fill(0, torch.tensor(5), torch.nan)}, "first in frame 5"),
        ({"reference": SENT.received[:7]}, "must be one frame"),
        ({"taps": SENT.channel.taps()[:70]}, r"must be numbers of shape (80, lags, 32)"),
        ({"taps": SENT.channel.taps().conj().resolve_conj()}, "do not give its received frames"),
        ({"first_lag": 0.5}, "whole number"),
    ],
)
def test_a_wrong_file_is_named(cli, changes, words):
    assert words in cli.error("train", saved(**changes), *QUICK)


def test_a_changed_file_is_another_run(cli, tmp_path):
    for scale in (1, 2):
        cli("train", saved(received=scale * SENT.received, taps=None), *QUICK, "--data.steps_per_epoch=1")
    assert len(list(tmp_path.glob("runs/train/*"))) == 2
    assert "no file at" in cli.error("train", "--data.file=absent.npz", *QUICK)
