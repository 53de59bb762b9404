"""The detectors have gradients, and what cannot have them says so."""

from dataclasses import replace

import pytest
import torch

import unfolded_jpnce as uj
from tests.support import frames, noise

FRAME = uj.Frame(16, pilot_indices=(0,), pilot_amplitude=2, prefix_length=3, qam_order=16)
SENT = frames(2, 12, link=uj.Link(FRAME, uj.JakesChannel(3, 3, 1)), data=True, dtype=torch.complex128)


@pytest.mark.parametrize("iterations", [0, 2, 6])
def test_a_detectors_gradients_are_its_finite_differences(iterations):
    def llr(received, gains, noise_variance, prior):
        channel = replace(SENT.channel, gains=gains)
        return uj.EPDetector(FRAME, iterations)(received, channel, noise_variance, prior).llr

    inputs = SENT.received, SENT.channel.gains, SENT.noise_variance, noise(2, FRAME.num_bits).real
    assert torch.autograd.gradcheck(llr, [part.clone().requires_grad_() for part in inputs], fast_mode=True)


def test_unusable_and_noiseless_frames_have_finite_gradients():
    received = torch.stack([SENT.channel.apply(SENT.reference)[0], 0 * SENT.received[1]]).requires_grad_()
    level = torch.tensor(1e-9, dtype=torch.float64, requires_grad=True)
    uj.EPDetector(FRAME)(received.cfloat(), SENT.channel, level).llr.sum().backward()
    assert torch.cat([received.grad.abs().flatten(), level.grad[None]]).isfinite().all()


@pytest.mark.parametrize(
    "call",
    [
        lambda received: uj.JointReceiver(uj.Frame())(received),
        lambda received: uj.JointReceiver(uj.Frame()).track(received),
        lambda received: uj.SequentialReceiver(uj.Frame(), uj.FastJPNCE())(received),
        lambda received: uj.FastJPNCE()(received, uj.Frame().pilot_signal()),
        lambda received: list(uj.RadioReceiver(uj.radio_frame()).decode(received[0])),
    ],
)
def test_a_detached_result_is_a_warning(call, recwarn):
    received = frames(1, 30, data=True).received.requires_grad_()
    with torch.no_grad():
        call(received)
    call(received.detach())
    assert not recwarn
    call(received)
    assert ["has no gradients" in str(each.message) for each in recwarn] == [True]
