"""The unfolded models under torch.export and vmap."""

import pytest
import torch
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import unfolded_jpnce as uj
from tests._core.test_precision import EmulatedTF32
from tests.gpu.traced import USUAL, assert_same, check_export, check_vmap, traceable
from tests.support import frames, tf32

pytestmark = pytest.mark.filterwarnings("ignore::unfolded_jpnce.OutsideTrainingWarning")
OTHERS = (
    "unfolded, long",
    "unfolded, paper",
    "unfolded, tdl",
    "unfolded receiver, no code",
    "unfolded receiver, ofdm",
    "unfolded receiver, any chirp",
)


@pytest.mark.slow
@pytest.mark.parametrize("name", [*USUAL, *OTHERS])
def test_an_exported_program_runs_without_the_package(name, tmp_path):
    check_export(name, "cpu", tmp_path)


@pytest.mark.filterwarnings("error:There is a performance drop")
@pytest.mark.parametrize("name", [*USUAL, *OTHERS])
def test_vmap_gives_what_a_batch_gives(name):
    check_vmap(name, "cpu")


def test_vmap_gives_each_frame_its_own_gradient():
    model, ((received, reference), _) = traceable("unfolded")

    def loss(frames):
        return model(frames, reference).gains.abs().square().sum()

    assert_close(torch.vmap(torch.func.grad(loss))(received), torch.func.grad(loss)(received))


@pytest.mark.slow
@pytest.mark.parametrize("name", [*USUAL, *OTHERS])
def test_an_exported_program_writes_into_no_complex_view(name):
    """Inductor may run those after their readers."""
    model, (example, _) = traceable(name, layers=2)
    program = torch.export.export(model, example, strict=False).run_decompositions({})
    writes = [node for node in program.graph.nodes if "_scatter" in str(node.target)]
    assert not [node for node in writes if node.meta["val"].is_complex()]


@pytest.mark.slow
@pytest.mark.parametrize("name", USUAL)
def test_inductor_keeps_an_exported_program_right(name):
    model, (example, other) = traceable(name)
    program = torch.export.export(model, example, strict=False).module()
    assert_same(torch.compile(program, fullgraph=True)(*other), model(*other))


@pytest.mark.parametrize("kind", [uj.JPNCESBL, uj.FastJPNCE, uj.UnfoldedReceiver])
def test_a_model_that_stops_early_says_how_to_be_traced(kind):
    sent = frames(2)
    model, known = (
        (kind(uj.Frame(), 2, 1), ()) if kind is uj.UnfoldedReceiver else (kind(), (sent.reference,))
    )
    with pytest.raises(ValueError, match="early_stop=False, or for an estimator tolerance=0"):
        torch.export.export(model, (sent.received, *known), strict=False)


class Matched(uj.Estimator):
    """What all estimators share, round one product, so that it is traced quickly."""

    def estimate_unit(self, received, reference):
        gains, zeros = received @ reference.mH, torch.zeros_like(received.real)
        ones = torch.ones_like(zeros[:, 0], dtype=torch.long)
        paths = {"gains": gains, "delays": zeros[:, :1], "dopplers": zeros[:, :1], "phase": zeros}
        return uj.ChannelEstimate(
            **paths, noise_variance=zeros[:, 0], num_paths=ones, iterations=ones, status=0 * ones
        )

    def diagnose(self, estimate, received, reference):
        return estimate


def test_an_exported_program_refuses_reduced_precision():
    sent, model = frames(2), Matched()
    program = torch.export.export(model, (sent.received, sent.reference), strict=False).module()
    for reduced in (EmulatedTF32(), torch.autocast("cpu")):
        with tf32(), reduced, pytest.raises(RuntimeError, match="needs matrix products at full precision"):
            program(sent.received, sent.reference)


def test_a_moved_receiver_is_traced_without_copies_from_the_host():
    class Copies(TorchDispatchMode):
        count = 0

        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            result = function(*args, **(kwargs or {}))
            if function is torch.ops.aten._to_copy.default and torch.is_tensor(args[0]):
                self.count += args[0].is_cpu and result.is_meta
            return result

    model, ((received,), _) = traceable("unfolded receiver")
    with Copies() as moving:
        model, received = model.to("meta"), received.to("meta", torch.complex64)
    with Copies() as calling:
        torch.vmap(model)(received)
    assert calling.count == 0 < moving.count
