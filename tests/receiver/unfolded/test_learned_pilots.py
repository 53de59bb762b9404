"""Gradients reach the transmitter."""

import runpy
import sys
from dataclasses import replace

import pytest
import torch
from torch.nn.functional import binary_cross_entropy_with_logits
from torch.testing import assert_close

import unfolded_jpnce as uj
from tests.receiver.unfolded.links import code_of, coded_frames, link_of, unfolded_for, uplink_of
from tests.support import ROOT, frames

CHANNEL = uj.JakesChannel(3, 3, 1)


def link_with(values, amplitude):
    return uj.Link(uj.Frame(128, 5 / 256, None, (0, 40, 77), amplitude, (1, 2, 127), 4, 3, values), CHANNEL)


def learned(dtype=torch.complex128):
    values, amplitude = torch.tensor([1, 0.5j, -0.7], dtype=dtype), torch.tensor(4.0, dtype=dtype.to_real())
    return torch.nn.Parameter(values), torch.nn.Parameter(amplitude)


def loss_of(link, receiver=None, dtype=torch.complex128):
    sent = frames(3, 10, 1e-4, link=link, data=True, dtype=dtype)
    llr = (receiver or unfolded_for(link, num_layers=2, max_retries=0))(sent.received).llr
    return binary_cross_entropy_with_logits(llr, sent.bits.to(llr))


def test_the_gradient_is_that_of_frames_built_from_plain_numbers():
    values, amplitude = learned()
    loss_of(link_with(values, amplitude)).backward()
    direction = torch.tensor([0.3j, -1, 0.5 + 1j], dtype=values.dtype)

    def slope(along_values, along_amplitude):
        with torch.no_grad():
            links = [
                link_with(values + h * along_values, amplitude + h * along_amplitude) for h in (1e-6, -1e-6)
            ]
        assert not links[0].frame.requires_grad
        return float(loss_of(links[0]) - loss_of(links[1])) / 2e-6

    assert (values.grad.conj() * direction).sum().real == pytest.approx(slope(direction, 0), rel=1e-3)
    assert amplitude.grad == pytest.approx(slope(0, 1), rel=1e-3)


def test_a_receiver_follows_the_optimisers_steps():
    link = link_with(*learned(torch.complex64))
    receiver = unfolded_for(link, num_layers=3, max_retries=0)
    optimiser = torch.optim.Adam([link.frame.pilot_values, link.frame.pilot_amplitude], 0.1)
    losses = []
    for _ in range(4):
        optimiser.zero_grad()
        losses.append(loss_of(link, receiver, torch.complex64))
        losses[-1].backward()
        optimiser.step()
    assert losses[-1] < losses[0]
    fixed = replace(link, frame=link.frame.detach())
    with torch.no_grad():
        assert_close(
            loss_of(link, receiver), loss_of(fixed, unfolded_for(fixed, num_layers=3, max_retries=0))
        )
    assert fixed.frame.pilot_share == link.frame.pilot_share


def test_each_stream_may_learn_its_own():
    link, amplitude = uplink_of(2, 2, 128, CHANNEL), torch.tensor(3.0, requires_grad=True)
    link = replace(link, frame=[link.frames[0], replace(link.frames[1], pilot_amplitude=amplitude)])
    loss_of(link, dtype=torch.complex64).backward()
    assert amplitude.grad.isfinite() & (amplitude.grad != 0)


@pytest.mark.parametrize("snr_db", [8, 30])
def test_sure_bits_leave_the_gradients_finite_in_single_precision(snr_db):
    link = link_of(128, CHANNEL)
    code = code_of(link.frame)
    sent, receiver = coded_frames(link, code, 16, snr_db)[0], unfolded_for(link, code=code, num_layers=6)
    assert not any(weight.requires_grad for weight in receiver.parameters())
    received = sent.received.requires_grad_()
    binary_cross_entropy_with_logits(receiver.requires_grad_()(received).llr, sent.bits.float()).backward()
    assert received.grad.isfinite().all()
    assert all(weight.grad.isfinite().all() for weight in receiver.parameters())


@pytest.mark.filterwarnings("ignore:.*has no gradients")
@pytest.mark.parametrize(
    "decode",
    [
        lambda frame, sent: uj.JointReceiver(frame, 3, 1)(sent.received),
        lambda frame, sent: uj.SequentialReceiver(frame, uj.FastJPNCE(128, 3, 1, c1=frame.c1), None, 2)(
            sent.received
        ),
        lambda frame, sent: uj.OAMPDetector(frame)(sent.received, sent.channel, sent.noise_variance),
    ],
    ids=["joint", "sequential", "detector"],
)
def test_the_other_receivers_take_such_frames_too(decode):
    values, amplitude = learned()
    link = link_with(values, 3 * amplitude)
    sent = frames(2, 30, 0, link=link, data=True)
    assert torch.equal(decode(link.frame, sent).bits, sent.bits)


def test_tensors_without_gradients_become_numbers_and_wrong_ones_are_named():
    assert link_with(torch.ones(3), torch.tensor(2.0)).frame == link_with((1, 1, 1), 2.0).frame
    with pytest.raises(ValueError, match="2 values for 3 pilots"):
        link_with(torch.ones(2, requires_grad=True), 1.0)
    with pytest.raises(TypeError, match="pilot_amplitude must be a real number"):
        link_with(None, torch.ones(3, requires_grad=True))


def test_the_example_raises_a_pilot_that_is_too_weak(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["", "--steps", "6", "--blocks", "8"])
    runpy.run_path(str(ROOT / "examples/learn_pilots.py"), run_name="__main__")
    _, _, start, end = (line[14:].split()[0] for line in capsys.readouterr().out.splitlines())
    assert float(end[:-1]) > 1.2 * float(start[:-1])
