"""Short unfolded models for torch's tracing tools, and what must hold for them on any device."""

import subprocess
import sys

import torch
from torch.testing import assert_close
from torch.utils._pytree import tree_flatten

from tests.gpu.cases import ESTIMATIONS, RECEPTIONS
from tests.receiver.unfolded.links import unfolded_for
from tests.support import tf32

USUAL = ("unfolded", "unfolded receiver")
RUN_WITHOUT_THE_PACKAGE = """
import sys, torch
sys.modules["unfolded_jpnce"] = None
torch.save(torch.export.load("model.pt2").module()(*torch.load("inputs.pt")), "found.pt")
"""


def traceable(name, device="cpu", layers=1):
    """The model, and the arguments of two calls. Double precision keeps rounding from hiding a fault."""
    case = (ESTIMATIONS | RECEPTIONS)[name]
    sent = case.sent.to(device)
    batches = [part.clone() for part in sent.received[:4].split(2)]
    if name in RECEPTIONS:
        model = unfolded_for(case.link, code=case.code, early_stop=False, num_layers=layers, max_retries=0)
        return model.to(device), [(batch,) for batch in batches]
    model = case.estimator(device, check_reference=False)
    model.layers = model.layers[:layers]
    return model, [(batch, turn * sent.reference) for batch, turn in zip(batches, (1, 2j), strict=True)]


def assert_same(found, expected):
    (leaves, layout), (expected_leaves, expected_layout) = tree_flatten(found), tree_flatten(expected)
    assert layout == expected_layout
    assert_close(leaves, expected_leaves, atol=1e-6, rtol=1e-6)


def check_export(name, device, folder):
    model, (example, other) = traceable(name, device)
    program, expected = torch.export.export(model, example, strict=False), model(*other)
    assert_same(program.module()(*other), expected)
    torch.export.save(program, folder / "model.pt2")
    torch.save(other, folder / "inputs.pt")
    subprocess.run([sys.executable, "-c", RUN_WITHOUT_THE_PACKAGE], cwd=folder, check=True)
    found = torch.load(folder / "found.pt")
    assert_close(tree_flatten(found)[0], tree_flatten(expected)[0], atol=1e-6, rtol=1e-6)
    assert all(hasattr(expected, member) for member in found)


def check_compile(name, device, backend):
    """At full depth, with gradients, and with TF32 on."""
    model, calls = traceable(name, device, layers=10)
    torch.compiler.reset()
    compiled = torch.compile(model, fullgraph=True, backend=backend)
    with tf32():
        for call in calls:
            assert_same(compiled(*call), model(*call))
        model.requires_grad_()
        assert_same(gradients(compiled, *calls[0]), gradients(model, *calls[0]))


def gradients(model, received, *rest):
    received = received.clone().requires_grad_()
    found = model(received, *rest)
    loss = (found.llr / 30).tanh().sum() if hasattr(found, "llr") else found.matrix().abs().square().sum()
    return torch.autograd.grad(loss, [received, *model.parameters()], materialize_grads=True)


def check_vmap(name, device):
    model, ((first, *rest), (second, *_)) = traceable(name, device)
    frames = torch.stack((first, second))
    mapped = torch.vmap(model, (0, *[None] * len(rest)))
    assert_same(mapped(frames, *rest), model(frames, *rest))
