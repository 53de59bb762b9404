"""The unfolded models under torch.export, torch.compile and vmap."""

import pytest
import torch
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import unfolded_jpnce as uj
from tests._core.test_precision import EmulatedTF32
from tests.gpu.traced import USUAL, assert_same, check_compile, check_export, check_vmap, traceable
from tests.support import frames
from unfolded_jpnce._core.tracing import writes_into_complex_views

pytestmark = pytest.mark.filterwarnings("ignore::unfolded_jpnce.OutsideTrainingWarning")
OTHERS = (
    "unfolded, long",
    "unfolded, paper",
    "unfolded, tdl",
    "unfolded receiver, no code",
    "unfolded receiver, ofdm",
    "unfolded receiver, any chirp",
)
EVERY_KIND = [*USUAL, *(pytest.param(name, marks=pytest.mark.slow) for name in OTHERS)]


@pytest.fixture
def tf32():
    torch.set_float32_matmul_precision("high")
    yield
    torch.set_float32_matmul_precision("highest")


@pytest.mark.parametrize("name", EVERY_KIND)
def test_an_exported_program_runs_without_the_package(name, tmp_path):
    check_export(name, "cpu", tmp_path)


@pytest.mark.parametrize("name", EVERY_KIND)
def test_a_call_compiles_as_one_graph(name):
    check_compile(name, "cpu", "eager")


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
    """Inductor may reorder those, in a process where this package cannot prevent it."""
    model, (example, _) = traceable(name, layers=2)
    program = torch.export.export(model, example, strict=False).run_decompositions({})
    assert not writes_into_complex_views(program.graph)


@pytest.mark.slow
@pytest.mark.parametrize("name", USUAL)
def test_inductor_gives_what_a_call_gives(name):
    check_compile(name, "cpu", "inductor")


@pytest.mark.parametrize(
    "model", [uj.JPNCESBL(), uj.FastJPNCE(), uj.UnfoldedReceiver(uj.Frame(), 2, 1)], ids=type
)
def test_a_model_that_stops_early_says_how_to_be_traced(model):
    sent = frames(2)
    inputs = (sent.received,) if isinstance(model, uj.UnfoldedReceiver) else (sent.received, sent.reference)
    with pytest.raises(ValueError, match="early_stop=False, or for an estimator tolerance=0"):
        torch.export.export(model, inputs, strict=False)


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


def test_an_exported_program_refuses_reduced_precision(tf32):
    sent, model = frames(2), Matched()
    program = torch.export.export(model, (sent.received, sent.reference), strict=False).module()
    for reduced in (EmulatedTF32(), torch.autocast("cpu")):
        with reduced, pytest.raises(RuntimeError, match="needs matrix products at full precision"):
            program(sent.received, sent.reference)


def test_with_tf32_on_a_call_is_not_compiled_and_says_so(tf32):
    sent, model, graphs = frames(2), Matched(check_reference=False), []
    inputs = sent.received, sent.reference

    def backend(graph, _):
        graphs.append(graph)
        return graph.forward

    torch.compiler.reset()
    with pytest.raises(Exception, match=r"call it within full_precision\(\)"):
        torch.compile(model, fullgraph=True, backend=backend)(*inputs)
    with pytest.warns(UserWarning, match="not compiled at reduced precision"):
        assert_same(torch.compile(model, backend=backend)(*inputs), model(*inputs))
    assert not graphs
    torch.compiler.reset()
    with uj.full_precision(), torch.autocast("cpu"):
        assert_same(torch.compile(model, fullgraph=True, backend=backend)(*inputs), model(*inputs))
    assert len(graphs) == 1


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
