"""The steps, stacked from public names alone."""

import ast
import re
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import unfolded_jpnce as uj
from tests.evaluation.folders import rows_in
from tests.support import ROOT, frames

SENT = frames(3, dtype=torch.complex128)


def steps():
    return [uj.HyperparameterUpdate(), uj.PhaseUpdate(16), uj.GridUpdate(1.0), uj.PosteriorUpdate()]


@pytest.mark.parametrize("begin", ["first_state", "start"])
@pytest.mark.parametrize("scale", [1, 1e-9])
def test_steps_run_by_hand_give_the_estimators_answer(begin, scale):
    estimator, received = uj.JPNCESBL(max_iterations=15, tolerance=0), scale * SENT.received
    state = getattr(estimator, begin)(received, SENT.reference)
    for step in 15 * steps():
        state = step(state)
    expected, found = estimator(received, SENT.reference), estimator.read_out(state)
    assert_close(found.matrix() / scale, expected.matrix() / scale)
    assert_close(estimator.channel_of(state).matrix() / scale, expected.matrix() / scale)
    assert_close(found.noise_variance, expected.noise_variance, atol=0, rtol=1e-6)


def test_a_first_state_checks_its_input_and_keeps_bad_frames_apart():
    estimator = uj.JPNCESBL()
    received = SENT.received * torch.tensor([[1], [0], [torch.nan]])
    state = uj.Iteration(16, 1.0)(estimator.first_state(received, SENT.reference))
    assert estimator.read_out(state).status[1:].tolist() == [uj.Status.NO_SIGNAL, uj.Status.INVALID_INPUT]
    assert (estimator.channel_of(state).energy() > 0).tolist() == [True, False, False]
    with pytest.raises(ValueError, match="received must have shape"):
        estimator.first_state(received[:, :60], SENT.reference)


def test_a_stack_of_the_papers_steps_is_the_classical_estimator():
    stack, classical = uj.LayerStack(layers=5 * steps()), uj.JPNCESBL(max_iterations=5, tolerance=0)
    found = stack(SENT.received, SENT.reference)
    assert_close(found.matrix(), classical(SENT.received, SENT.reference).matrix())
    assert not found.gains.requires_grad


def test_a_step_of_the_shipped_network_can_be_swapped():
    class NoPhase(nn.Module):
        def forward(self, state):
            return replace(state, phase=0 * state.phase)

    network = uj.UnfoldedJPNCE.pretrained()
    assert network(SENT.received, SENT.reference).phase.any()
    network.layers[-1].phase = NoPhase()
    assert not network(SENT.received, SENT.reference).phase.any()


def test_a_step_that_returns_no_state_is_named():
    class Forgetful(nn.Module):
        def forward(self, state):
            return state.phase

    with pytest.raises(TypeError, match="layer 4, a Forgetful, returned a Tensor"):
        uj.LayerStack(layers=[*steps(), Forgetful()])(SENT.received, SENT.reference)


def test_weights_come_back_even_when_shared_or_counters(tmp_path):
    def build(repeats=2):
        return uj.LayerStack(layers=repeats * [uj.Iteration(16, 1.0, 4), nn.BatchNorm1d(1)])

    saved, loaded = build(), build()
    saved.save_weights(tmp_path / "w.safetensors")
    loaded.load_weights(tmp_path / "w.safetensors")
    assert_close(loaded.state_dict(), saved.state_dict(), atol=0, rtol=0)
    with pytest.raises(ValueError, match="do not match this LayerStack: layers.4"):
        build(3).load_weights(tmp_path / "w.safetensors")


@pytest.mark.slow
def test_the_example_trains_and_joins_a_sweep(cli, monkeypatch):
    example = ROOT / "examples/my_network.py"
    source = example.read_text(encoding="utf-8")
    assert set(re.findall(r"\buj\.(\w+)", source)) <= set(uj.__all__)
    assert not [
        node for node in ast.walk(ast.parse(source)) if "unfolded" in (getattr(node, "module", "") or "")
    ]
    printed = subprocess.check_output([sys.executable, example, "--steps=12"], text=True, timeout=280)
    before, after = map(float, re.findall(r"(-[\d.]+) dB", printed))
    assert after < before - 5

    monkeypatch.syspath_prepend(ROOT)
    cli("evaluate", "--config", example.with_suffix(".yaml"), "--frames=20", "--snr_db=20", "--output=sweep")
    mine, classical, *_ = (row for row in rows_in("sweep") if row.metric == "nmse")
    assert (mine.estimator, mine.failed_frames) == ("MyNetwork", 0)
    assert mine.value < 10 ** ((before - 4) / 10) < classical.value
    assert list(Path("sweep").glob("*/tensorboard/MyNetwork/events*"))
