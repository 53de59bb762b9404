"""Every result moves as a tensor does."""

import dataclasses
import functools

import pytest
import torch

import unfolded_jpnce as uj
from tests.support import frames, seeded


@functools.cache
def results():
    sent = frames(2, data=True)
    decoded = uj.JointReceiver(uj.Frame())(sent.received)
    echoes = uj.Scene(uj.Frame(), [2], [1], num_frames=2).simulate(2, 20, generator=seeded(0))
    return {
        "Echoes": echoes,
        "Targets": uj.Radar(uj.Frame(), 4, 1, max_targets=1)(echoes.received, echoes.sent),
        "Transmission": sent,
        "PathChannel": sent.channel,
        "TapChannel": uj.TapChannel(values=sent.channel.taps(), phase=sent.channel.phase),
        "ChannelEstimate": decoded.channel,
        "ReceiverResult": decoded,
        "Burst": uj.Burst(decoded, sent.received, torch.tensor([12, 88]), 0.0),
        "Detection": uj.MMSEDetector(uj.Frame())(sent.received, decoded.channel),
        "Decoding": uj.LDPCCode(59, 118).soft_decode(decoded.llr),
        "SBLState": uj.JPNCESBL().first_state(sent.received, sent.reference),
    }


def tensors(value):
    if dataclasses.is_dataclass(value):
        return [tensor for part in vars(value).values() for tensor in tensors(part)]
    return [value] if torch.is_tensor(value) else []


def test_the_list_of_results_is_complete():
    def holds_tensors(kind):
        return dataclasses.is_dataclass(kind) and any(
            f.type is torch.Tensor for f in dataclasses.fields(kind)
        )

    assert {name for name in uj.__all__ if holds_tensors(getattr(uj, name))} == {*results(), "Channel"}


@pytest.mark.parametrize(
    ("arguments", "options", "device", "double"),
    [
        (["meta"], {}, "meta", False),
        ([torch.device("meta")], {"non_blocking": True}, "meta", False),
        ([], {"device": "meta"}, "meta", False),
        ([torch.complex128], {}, "cpu", True),
        ([torch.float64], {}, "cpu", True),
        (["meta", torch.complex128], {}, "meta", True),
        ([torch.complex128, "meta"], {}, "meta", True),
        ([torch.complex128, None], {}, "cpu", True),
        (["meta"], {"dtype": torch.complex128}, "meta", True),
        ([torch.empty(0, dtype=torch.complex128, device="meta")], {}, "meta", True),
    ],
)
def test_to(arguments, options, device, double):
    wider = {torch.float32: torch.float64, torch.complex64: torch.complex128} if double else {}
    for result in results().values():
        moved = result.to(*arguments, **options)
        assert type(moved) is type(result)
        for old, new in zip(tensors(result), tensors(moved), strict=True):
            assert (new.device.type, new.dtype) == (device, wider.get(old.dtype, old.dtype))
            assert new.is_meta or torch.equal(new, old.to(new.dtype))


def test_detach_and_cpu():
    sent = frames(1)
    estimate = uj.JPNCESBL(max_iterations=1)(sent.received.requires_grad_(), sent.reference)
    assert estimate.gains.requires_grad
    assert not any(tensor.requires_grad for tensor in tensors(estimate.detach().cpu()))


def test_a_precision_that_cannot_hold_a_result_is_refused():
    with pytest.raises(ValueError, match="dtype must be one of"):
        frames(1).to(torch.float16)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_to_a_gpu_and_back():
    sent = frames(2)
    assert all(tensor.is_cuda for tensor in tensors(sent.to("cuda")) + tensors(sent.cuda()))
    assert torch.equal(sent.cuda().cpu().received, sent.received)
