"""Results do not depend on the precision that the host program has set."""

import contextlib
import threading
import warnings

import pytest
import torch
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import unfolded_jpnce as uj
from tests.support import frames, seeded

FRAME = uj.Frame()
SOUNDING, DATA = frames(3), frames(3, data=True)
LONG = uj.Link(uj.design_frame(130, 2, 1), uj.JakesChannel(max_delay=2, max_doppler=1))
LONG_DATA = frames(1, link=LONG, data=True)
BY_BACKEND = hasattr(torch.backends, "fp32_precision")
SETTINGS = {
    "high": lambda: torch.set_float32_matmul_precision("high"),
    "medium": lambda: torch.set_float32_matmul_precision("medium"),
    "allow_tf32": lambda: setattr(torch.backends.cuda.matmul, "allow_tf32", True),
}
if BY_BACKEND:
    SETTINGS["every backend"] = lambda: setattr(torch.backends, "fp32_precision", "tf32")
    SETTINGS["cuda"] = lambda: setattr(torch.backends.cuda.matmul, "fp32_precision", "tf32")
    SETTINGS["mkldnn"] = lambda: setattr(torch.backends.mkldnn.matmul, "fp32_precision", "bf16")


def products_are_reduced():
    if not BY_BACKEND:
        return torch.get_float32_matmul_precision() != "highest"
    backends = (torch.backends.cuda.matmul, torch.backends.mkldnn.matmul)
    return any(backend.fp32_precision in ("tf32", "bf16") for backend in backends)


class EmulatedTF32(TorchDispatchMode):
    """Cuts the inputs of single-precision products to 10 bits while torch's settings allow it."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        name = function.overloadpacket.__name__.rstrip("_")
        if name in ("mm", "bmm", "mv", "dot", "addmm", "baddbmm", "matmul") and products_are_reduced():
            args = (*args[:-2], *map(self.cut, args[-2:]))
        return function(*args, **(kwargs or {}))

    def cut(self, values):
        if values.dtype == torch.complex64:
            values = values.clone()
            return torch.view_as_complex(self.cut(torch.view_as_real(values)))
        if values.dtype != torch.float32:
            return values
        return (values.clone().view(torch.int32) & -(2**13)).view(torch.float32)


def host_settings():
    readers = [torch.get_float32_matmul_precision, lambda: torch.backends.cuda.matmul.allow_tf32]
    readers += [torch.get_default_dtype, lambda: torch.is_autocast_enabled("cpu")]
    if BY_BACKEND:
        parts = (torch.backends, torch.backends.cuda.matmul, torch.backends.mkldnn.matmul)
        readers += [lambda part=part: part.fp32_precision for part in parts]
    found = []
    for read in readers:
        try:
            found.append(read())
        except RuntimeError:  # Torch refuses its older getters once the newer setters were used.
            found.append("refused")
    return found


@pytest.fixture(autouse=True)
def _default_settings_afterwards():
    yield
    torch.set_default_dtype(torch.float32)
    torch.set_float32_matmul_precision("highest")
    if BY_BACKEND:
        for part in (torch.backends, torch.backends.cuda.matmul, torch.backends.mkldnn.matmul):
            part.fp32_precision = "none"


def by_hand():
    estimator = uj.JPNCESBL()
    state = estimator.first_state(SOUNDING.received, SOUNDING.reference)
    for step in (uj.HyperparameterUpdate(), uj.PhaseUpdate(16), uj.GridUpdate(1.0), uj.PosteriorUpdate()):
        state = step(state)
    return estimator.read_out(state).matrix()


def climbed_by(structure, *steps):
    estimator = uj.UnfoldedJPNCE(64, 3, 1, None, structure=structure)
    state = estimator.first_state(SOUNDING.received, SOUNDING.reference)
    for step in (*steps, uj.PhaseNoiseUpdate(16), uj.PosteriorUpdate()):
        state = step(state)
    return estimator.read_out(state).matrix()


def estimated_by(build):
    return lambda: build()(SOUNDING.received, SOUNDING.reference).matrix()


CALLS = {
    "classical": estimated_by(lambda: uj.JPNCESBL(max_iterations=3)),
    "unfolded": estimated_by(uj.UnfoldedJPNCE.pretrained),
    "fast": estimated_by(uj.FastJPNCE),
    "spread": estimated_by(lambda: uj.FastJPNCE(64, 2, 1, pulse="sinc", max_paths=2)),
    "newton_omp": estimated_by(lambda: uj.NewtonOMP(64, 12, 3, 1e-3, max_paths=3)),
    "off_grid": estimated_by(lambda: uj.OffGridSBL(64, 12, 3, 1e-3, max_iterations=2)),
    "threshold": estimated_by(lambda: uj.ThresholdEstimator(64, 3, 1)),
    "steps": by_hand,
    "sparse steps": lambda: climbed_by("sparse", uj.SparsePriorUpdate(), uj.JointUpdate(None, 1.0)),
    "spread steps": lambda: climbed_by("spread", uj.SpreadPriorUpdate(), uj.MarginalPhaseUpdate(None)),
    "layers": lambda: next(uj.JPNCESBL().layer_channels(SOUNDING.received, SOUNDING.reference)).gains,
    "joint": lambda: uj.JointReceiver(FRAME)(DATA.received).llr,
    "banded": lambda: uj.JointReceiver(LONG.frame, 2, 1, pulse="sinc", max_passes=1)(LONG_DATA.received).llr,
    "track": lambda: (
        uj.JointReceiver(FRAME, max_passes=1).track(DATA.received, (DATA.received, DATA.reference)).llr
    ),
    "rounds": lambda: [*uj.JointReceiver(FRAME, rounds=2, schedule="learned").round_llrs(DATA.received)],
    "unfolded receiver": lambda: uj.UnfoldedReceiver(LONG.frame, 2, 1, num_layers=2)(LONG_DATA.received).llr,
    "decoder": lambda: uj.LDPCCode(32, 64).soft_decode(DATA.received.real, 2).extrinsic,
    "chain": lambda: uj.SequentialReceiver(FRAME, uj.JPNCESBL(max_iterations=3))(DATA.received).llr,
    "detector": lambda: uj.EPDetector(FRAME, 1)(DATA.received, DATA.channel, 0.01).llr,
    "messages": lambda: uj.MessagePassingDetector(FRAME, 2)(DATA.received, DATA.channel, 0.01).llr,
    "mrc": lambda: uj.MRCDetector(FRAME, 2, decision_iterations=1)(DATA.received, DATA.channel, 0.01).llr,
    "oamp": lambda: uj.OAMPDetector(FRAME, 1)(DATA.received, DATA.channel, 0.01).llr,
    "radar": lambda: uj.Radar(FRAME, max_delay=12, max_doppler=3)(DATA.received[0], DATA.reference[0]).gains,
    "scene": lambda: uj.Scene(FRAME, [1.5], [1]).simulate(1, 20, 1e-3, generator=seeded(0)).received,
    "bound": lambda: uj.cramer_rao_bound(SOUNDING.channel, SOUNDING.reference, 0.01, 1e-3),
    "error": lambda: uj.squared_error(SOUNDING.channel, frames(3, seed=1).channel),
    "simulate": lambda: (
        uj.Link(oscillator=uj.StandardOscillator("tr38803"))
        .simulate(2, 20, 1e-3, generator=seeded(0), data=True)
        .received
    ),
    "wiener_variance": lambda: uj.StandardOscillator("tr38803").wiener_variance(300),
    "ambiguity": lambda: uj.reference_ambiguity(SOUNDING.reference, 12, 3).correlation,
}


@pytest.mark.parametrize("call", CALLS)
def test_tf32_changes_nothing(call):
    with EmulatedTF32():
        expected = CALLS[call]()
        SETTINGS["high"]()
        assert_close(CALLS[call](), expected, atol=0, rtol=0)


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_autocast_and_a_short_default_dtype_change_nothing(call, dtype):
    expected = CALLS[call]()
    with torch.autocast("cpu", dtype):
        assert_close(CALLS[call](), expected, atol=0, rtol=0)
        assert (torch.ones(2, 2) @ torch.ones(2, 2)).dtype == dtype
    torch.set_default_dtype(dtype)
    assert_close(CALLS[call](), expected, atol=0, rtol=0)
    assert torch.get_default_dtype() == dtype


@pytest.mark.parametrize("setting", SETTINGS)
def test_every_way_to_set_it_is_overridden_and_put_back(setting):
    class Watcher(uj.JPNCESBL):
        def estimate_unit(self, received, reference):
            raise LookupError(products_are_reduced(), torch.get_float32_matmul_precision())

    SETTINGS[setting]()
    before = host_settings()
    with pytest.raises(LookupError, match="False, 'highest'"):
        Watcher()(SOUNDING.received, SOUNDING.reference)
    assert products_are_reduced()
    assert host_settings() == before


def test_the_caller_keeps_its_settings_between_layers():
    SETTINGS["high"]()
    for _ in uj.JPNCESBL(max_iterations=2).layer_channels(SOUNDING.received, SOUNDING.reference):
        assert products_are_reduced()


def test_one_thread_leaving_does_not_expose_another():
    SETTINGS["high"]()
    entered, may_leave = threading.Event(), threading.Event()

    def other():
        with uj.full_precision():
            entered.set()
            may_leave.wait(60)

    thread = threading.Thread(target=other)
    thread.start()
    entered.wait(60)
    with uj.full_precision():
        may_leave.set()
        thread.join()
        assert not products_are_reduced()
    assert products_are_reduced()


def test_a_setting_made_during_one_call_does_not_reach_the_next():
    with uj.full_precision():
        SETTINGS["high"]()
        with uj.full_precision():
            assert not products_are_reduced()
    assert products_are_reduced()


def loss_and_input():
    received = SOUNDING.received.clone().requires_grad_()
    estimate = uj.JPNCESBL(max_iterations=2)(received, SOUNDING.reference)
    return uj.squared_error(estimate, SOUNDING.channel).sum(), received


def test_gradients_are_at_full_precision_too():
    with EmulatedTF32():
        expected = torch.autograd.grad(*loss_and_input())
        SETTINGS["high"]()
        assert_close(torch.autograd.grad(*loss_and_input()), expected, atol=0, rtol=0)
    assert products_are_reduced()


def test_a_failed_backward_pass_puts_the_settings_back():
    SETTINGS["high"]()
    loss, received = loss_and_input()
    received.register_hook(lambda gradient: 1 / 0)
    with contextlib.suppress(ZeroDivisionError):
        loss.backward()
    assert received.grad is None
    assert products_are_reduced()


def test_a_backward_pass_under_autocast_says_so():
    with torch.autocast("cpu", torch.bfloat16), warnings.catch_warnings():
        loss, _ = loss_and_input()
        warnings.simplefilter("error")
        with pytest.raises(RuntimeWarning, match="outside the autocast"):
            loss.backward()
