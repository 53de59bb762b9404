"""The unfolded receiver."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.testing import assert_close

import unfolded_jpnce as uj
from tests.receiver.links import on_link, receiver_for
from tests.support import error_rate, frames, subset, with_and_without
from tests.training.runs import run_folder
from unfolded_jpnce.cli.evaluate import described_by
from unfolded_jpnce.layers.control import Control
from unfolded_jpnce.receiver.joint.initialisations import FIRST

SHORT = uj.Link(channel=uj.JakesChannel(4, 2, 1, pulse="sinc", lags=(-3, 5)))
LONG = replace(SHORT, frame=uj.design_frame(160, 2, 1, pilot_share=0.25))


@pytest.mark.parametrize("link", [uj.Link(), SHORT, LONG], ids=["paths", "dense", "banded"])
def test_untrained_it_is_the_fixed_schedule_in_half_the_iterations(link):
    received = frames(2, 12, 1e-4, link=link, data=True, dtype=torch.complex128).received
    learned = list(receiver_for(link, schedule=uj.LearnedSchedule().double()).round_llrs(received))
    assert len(learned) == len(list(receiver_for(link).round_llrs(received))) // 2
    assert_close(
        learned,
        list(receiver_for(link).round_llrs(received, replace(FIRST, schedule=FIRST.schedule.halved()))),
    )


@pytest.mark.parametrize("link", [SHORT, LONG], ids=["dense", "banded"])
def test_every_knob_gets_a_gradient_from_the_bits(link):
    schedule, sent = (
        uj.LearnedSchedule(),
        frames(4, torch.tensor([5.0, 12, 18, 25]), 1e-4, link=link, data=True),
    )
    *_, llr = receiver_for(link, schedule=schedule).round_llrs(sent.received)
    torch.nn.functional.binary_cross_entropy_with_logits(llr, sent.bits.float()).backward()
    for control in (module for module in schedule.modules() if isinstance(module, Control)):
        assert control.offset.grad.isfinite().all()
        assert control.offset.grad.all()


@pytest.mark.parametrize(("name", "count"), [("b", 64), ("f", 24)])
def test_the_shipped_schedule_needs_half_the_iterations(name, count):
    fixed, sent = on_link(name, count)
    learned = receiver_for(described_by(f"link_{name}")[1], schedule="learned")
    ours, theirs = (
        [int(((llr > 0) != sent.bits).sum()) for llr in r.round_llrs(sent.received)] for r in (learned, fixed)
    )
    assert ours[-1] < theirs[len(ours) - 1] / 2


@pytest.mark.slow
def test_the_shipped_schedule_loses_no_more_bits():
    """On links a, b, c and e the two tie, so which of them makes fewer errors there is up to rounding."""
    excess = {}
    for name in "abcdef":
        fixed, sent = on_link(name, 3000 if name in "ab" else 768, seed=7)
        learned = receiver_for(described_by(f"link_{name}")[1], schedule="learned")
        ours, theirs = ((each(sent.received).bits != sent.bits).sum(-1) for each in (learned, fixed))
        excess[name] = (ours - theirs).double()
    assert [name for name, each in excess.items() if each.sum() > 2 * each.norm()] == []
    assert sum(each.sum() for each in excess.values()) < 0


@pytest.mark.parametrize(
    ("changes", "rows"),
    [
        ({"receiver.joint.retries.trusted_iterations": lambda rounds: 7}, [898]),
        ({"receiver.joint.initialisations.Start.is_learnable": True}, [4, 459]),
    ],
    ids=["trusted as late as a fixed run", "learned before a tree search"],
)
def test_frames_that_it_would_lock_onto_wrong_symbols(monkeypatch, changes, rows):
    sent = subset(on_link("a", 1000, seed=1)[1], rows)
    receiver = receiver_for(described_by("link_a")[1], schedule="learned")
    usual, without = with_and_without(monkeypatch, changes, lambda: error_rate(receiver(sent.received), sent))
    assert usual == 0 < without


@pytest.mark.slow
def test_it_expects_the_errors_that_it_makes(monkeypatch):
    _, sent = on_link("b", 96, snr_db=11)
    receiver = receiver_for(described_by("link_b")[1], schedule="learned")

    def expected_over_made():
        result = receiver(sent.received)
        return float(result.expected_ber.mean() / error_rate(result, sent))

    usual, without = with_and_without(
        monkeypatch, {"receiver.joint.trials._LEARNED_SURENESS": 1}, expected_over_made
    )
    assert 2 / 3 < usual < min(3 / 2, without)


def test_bad_frames_spare_their_neighbours():
    sent, receiver = frames(4, 20, 1e-4, link=LONG, data=True), receiver_for(LONG, schedule="learned")
    result = receiver(sent.received * torch.tensor([[1], [0], [torch.nan], [1]]))
    assert result.reliable.tolist() == [True, False, False, True]
    assert torch.equal(result.bits[::3], sent.bits[::3])


def test_it_trains_logs_both_schedules_and_decodes(cli):
    own_link = ("--data.frame.qam_order=4", "--data.batch_samples=128", "--data.validation_links=1")
    brief = ("--data.steps_per_epoch=2", "--trainer.max_epochs=1", "--trainer.enable_progress_bar=false")
    cli("train", "--task", "receiver", *own_link, *brief, "--trainer.accelerator=cpu")
    folder = run_folder()
    logs = (EventAccumulator(str(folder / name)).Reload() for name in ("fixed", "learned"))
    assert all(log.Scalars("log10_ber_vs_round/validation")[0].step == 1 for log in logs)
    weights = folder / "schedule.safetensors"
    assert uj.LearnedSchedule.load(weights).by_stage.any()

    sent = frames(3, 30, data=True)
    np.save("frames.npy", sent.received.numpy())
    for schedule in (weights, "learned"):
        cli("decode", "frames.npy", "--schedule", schedule)
        assert np.array_equal(np.load("frames.decode.npz")["bits"], sent.bits.numpy())
    assert "schedule must be" in cli.error("decode", "frames.npy", "--schedule=lerned")
    with pytest.raises(ValueError, match="schedule"):
        uj.UnfoldedJPNCE.load(weights)
    uj.UnfoldedJPNCE().save("estimator.safetensors")
    assert "estimator" in cli.error("decode", "frames.npy", "--schedule=estimator.safetensors")
