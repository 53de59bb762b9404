"""Training the unfolded receiver."""

from collections import Counter

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.testing import assert_close

import unfolded_jpnce as uj
from tests.support import noise, seeded
from tests.training.runs import run_folder
from unfolded_jpnce._core.batching import select
from unfolded_jpnce._core.numerics import power
from unfolded_jpnce.receiver.unfolded.weights import load_layer
from unfolded_jpnce.training.coded_frames import CodedFrames
from unfolded_jpnce.training.random_links import random_link
from unfolded_jpnce.training.receiver_module import ReceiverModule, receiver_for
from unfolded_jpnce.training.rivals import lost_by_layer

OWN_LINK = (
    *("--data.channel=JakesChannel", "--data.channel.max_delay=3", "--data.channel.max_doppler=1"),
    *("--data.frame.num_subcarriers=128", "--data.frame.pilot_amplitude=3", "--data.frame.qam_order=16"),
)
BRIEF = (
    *("--task=unfolded_receiver", "--data.validation_links=1", "--trainer.accelerator=cpu"),
    *("--trainer.enable_progress_bar=false", "--data.batch_samples=1024", "--model.num_layers=3"),
)


def scalars(folder, tag):
    return [event.value for event in EventAccumulator(str(folder)).Reload().Scalars(tag)]


def test_it_learns_and_logs_its_block_errors_beside_the_rivals(cli):
    length = ("--data.steps_per_epoch=4", "--trainer.max_epochs=6", "--model.learning_rate=0.03")
    printed = cli("train", *BRIEF, *OWN_LINK, *length, "--report_frames=2", "--data.margin_db=[9,12]")
    folder = run_folder()
    first, *_, last = scalars(folder / "unfolded", "validation/bit_loss")
    assert last < first
    for name in ("unfolded", "joint", "true_channel"):
        assert name in printed
        assert len(scalars(folder / name, "block_errors_vs_layer/validation")) == 20
    assert scalars(folder / "true_channel", "block_errors_vs_layer/validation")[0] == 0
    with pytest.warns(uj.OutsideTrainingWarning, match="up to qam_order=16"):
        uj.UnfoldedReceiver(uj.Frame(128, qam_order=64), 3, 1, weights=folder / "receiver.safetensors")
    assert_close(
        *(load_layer(folder / name)[0].state_dict() for name in ("receiver.safetensors", "best.ckpt"))
    )


def test_fine_tuning_starts_from_the_shipped_weights(cli):
    length = ("--data.steps_per_epoch=1", "--trainer.max_epochs=1", "--report_frames=0")
    cli("train", *BRIEF, *OWN_LINK, *length, "--model.weights=default", "--data.code_rate=0")
    tuned, shipped = (load_layer(name)[0].control.offsets for name in (run_folder() / "last.ckpt", "default"))
    assert 0 < (tuned - shipped).abs().max() < 1e-3


def test_evolution_moves_only_the_offsets(cli):
    length = ("--data.steps_per_epoch=2", "--report_frames=0")
    cli("train", "--config=train_unfolded_offsets", *BRIEF, *OWN_LINK, *length)
    tuned, shipped = (load_layer(name)[0].state_dict() for name in (run_folder() / "last.ckpt", "default"))
    assert [name for name in tuned if not torch.equal(tuned[name], shipped[name])] == ["control.offsets"]


def test_evolution_estimates_the_gradient_of_finite_differences():
    data, module = CodedFrames(uj.design_frame(128, 3, 1), uj.JakesChannel(3, 3, 1)), ReceiverModule(2, 0)
    module._receivers[0] = receiver_for(data.link(0), module.receiver)
    batch, offsets = data.simulate(0, seeded(0))[0], module.receiver.control.offsets
    module._perturbed_loss(select(batch, torch.zeros(1000, dtype=torch.long))).backward()
    steps = 0.02 * torch.eye(offsets.shape[1])
    with torch.no_grad():
        copies = select(batch, torch.zeros(len(steps), dtype=torch.long))
        expected = (module._losses(copies, 0, steps) - module._losses(copies, 0, -steps)) / 0.04
    assert (offsets.grad[0] - expected).norm() < 0.5 * expected.norm()


def test_training_for_streams_only_leaves_one_stream_as_it_was(cli):
    flags = (
        "--config=train_unfolded_streams",
        *BRIEF,
        *OWN_LINK,
        "--data.steps_per_epoch=2",
        "--report_frames=0",
    )
    assert "num_streams of 2 or more" in cli.error("train", *flags)
    cli("train", *flags, "--data.num_streams=2", "--data.num_antennas=2")
    layers = [load_layer(name)[0] for name in (run_folder() / "last.ckpt", "default")]
    assert load_layer(run_folder() / "last.ckpt")[1] == load_layer("default")[1]
    for frame, is_same in ((uj.design_frame(128, 3, 1), True), (uj.design_streams(2, 128, 3, 1), False)):
        tuned, shipped = (
            uj.UnfoldedReceiver(frame, 3, 1, weights=layer, num_layers=3)(noise(2, 128)).llr
            for layer in layers
        )
        assert torch.equal(tuned, shipped) == is_same


def test_it_trains_on_streams_and_reports_them_beside_the_true_channel(cli):
    flags = (
        "--data.steps_per_epoch=2",
        "--trainer.max_epochs=1",
        "--model.weights=default",
        "--report_frames=2",
    )
    link = ("--data.num_streams=2", "--data.num_antennas=2", "--data.margin_db=[14,16]")
    printed = cli("train", *BRIEF, *OWN_LINK, *link, *flags)
    assert "joint" not in printed.partition("by layer")[2].partition("\n\n")[0]
    for name in ("unfolded_streams", "true_channel_streams"):
        assert scalars(run_folder() / name, "block_errors_vs_layer/validation")[-1] == 0
    assert load_layer(run_folder() / "receiver.safetensors")[1].num_streams == 2


@pytest.mark.parametrize("code_rate", [0, 0.5])
def test_streams_too_large_for_ep_still_have_a_true_channel_beside_them(code_rate):
    link = uj.design_frame(1024, 2, 0.5), uj.JakesChannel(3, 2, 0.5), 4, code_rate
    data = CodedFrames(*link, margin_db=(25, 25), batch_samples=1, num_streams=4)
    with pytest.raises(ValueError, match="over the limit"):
        uj.EPDetector(data.link(0).link.frame, num_antennas=4)
    lost = lost_by_layer(data, load_layer("default")[0], 1)
    assert lost["true_channel_streams"] == [0] * 20


def test_a_link_too_large_for_joint_receiver_is_compared_without_it():
    link = uj.design_frame(4096, 2, 0.5, waveform="ofdm"), uj.JakesChannel(3, 2, 0.5)
    data = CodedFrames(*link, margin_db=(16, 16), batch_samples=1)
    with pytest.warns(UserWarning, match="JointReceiver is left out.*over the limit"):
        lost = lost_by_layer(data, load_layer("default")[0], 2)
    assert {name: shares[-1] for name, shares in lost.items()} == {"unfolded": 0, "true_channel": 0}


def test_the_weights_are_named_even_if_their_comparison_fails(cli, monkeypatch):
    def fail(*_):
        raise ValueError("no comparison")

    monkeypatch.setattr("unfolded_jpnce.cli.train_tasks.lost_by_layer", fail)
    with pytest.raises(SystemExit, match="2"):
        cli("train", *BRIEF, *OWN_LINK, "--data.steps_per_epoch=1", "--trainer.max_epochs=1")
    printed, errors = cli.capsys.readouterr()
    assert f"The best weights are in {run_folder() / 'receiver.safetensors'}" in printed
    assert "error: no comparison" in errors


def test_a_batch_is_its_channel_its_codewords_and_noise_at_the_margin_asked_for():
    data = CodedFrames(
        channel=uj.JakesChannel(3, 4, 1), num_antennas=2, margin_db=(6, 6), batch_samples=2**15
    )
    (batch, channel), coded = data.simulate(0, seeded(0)), data.link(0)
    assert torch.equal(batch.bits, coded.code.encode(batch.message))
    clean = channel.apply(coded.link.frame.modulate(batch.bits))
    assert_close(power(batch.received - clean).mean((1, 2)), batch.noise_variance[:, 0], atol=0, rtol=0.2)
    snr = power(clean).sum((1, 2)) / coded.link.frame.mean_energy / batch.noise_variance[:, 0]
    margin_db = 10 * (snr / (4**0.5 - 1)).log10()
    assert_close(margin_db.quantile(torch.tensor([0, 0.6])), torch.tensor([6.0, 6.0]))
    assert 16 < margin_db.max() <= 31


@pytest.mark.slow
def test_the_mix_is_wide_and_leaves_tdl_c_out():
    pytest.importorskip("sionna")
    links = [random_link(index) for index in range(CodedFrames().num_links)]
    assert not any(
        "DL-C" in repr(getattr(each.link.channel, "_channel", each.link.channel)) for each in links
    )
    assert any("TDL-A" in repr(each.link.channel) for each in links)
    frames = [each.link.frames[0] for each in links]
    assert {frame.qam_order for frame in frames} == {4, 16, 64, 256}
    assert (
        sum(
            frame.qam_order == 256 and len(frame.pilot_indices) > 2 and not frame.guard_indices
            for frame in frames
            if frame.waveform == "afdm"
        )
        >= 5
    )
    assert {frame.waveform for frame in frames} == {"afdm", "ofdm", "otfs", "ocdm"}
    assert {each.link.num_antennas for each in links} == {1, 2, 4, 8}
    assert {len(each.link.frames) for each in links} == {1, 2, 3, 4}
    assert {each.link.shared_oscillator for each in links} == {False, True}
    assert min(Counter(each.code is None for each in links).values()) > 20


def test_a_setting_of_ones_own_link_is_not_ignored_without_the_link(cli):
    assert "give its frame or channel" in cli.error("train", *BRIEF, "--data.num_antennas=2")
