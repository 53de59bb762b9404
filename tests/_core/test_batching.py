import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.overrides import TorchFunctionMode
from torch.testing import assert_close

import unfolded_jpnce as uj
from tests.gpu.memory import share_of_limit
from tests.support import frames
from unfolded_jpnce._core.batching import iterate


@given(st.lists(st.integers(1, 12), min_size=1, max_size=6), st.integers(1, 5))
def test_frames_stop_alone_however_rarely_the_host_looks(targets, interval):
    start = torch.tensor(targets)
    left, steps, done = iterate(
        start, lambda left, _: (left - 1, left == 1), lambda left: left, 9, True, interval
    )
    assert steps.tolist() == [min(target, 9) for target in targets]
    assert torch.equal(left, start - steps)
    assert torch.equal(done, start <= 9)


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    """A switch after which CPU tensors take the branches that are meant for a GPU."""

    def switch():
        for module in ("_core.batching", "linalg.cholesky"):
            monkeypatch.setattr(f"unfolded_jpnce.{module}.on_accelerator", lambda _: True)

    return switch


def test_a_gpu_is_asked_for_its_stop_flags_only_every_fourth_step(as_on_a_gpu):
    def batch_sizes():
        sizes = []
        iterate(
            torch.tensor([1, 2, 6]),
            lambda left, _: sizes.append(len(left)) or (left - 1, left == 1),
            abs,
            20,
            True,
        )
        return sizes

    assert batch_sizes() == [3, 2, 1, 1, 1, 1]
    as_on_a_gpu()
    assert batch_sizes() == [3, 3, 3, 3, 1, 1, 1, 1]


@pytest.mark.parametrize(
    "estimator",
    [
        uj.JPNCESBL(tolerance=3e-2),
        uj.OffGridSBL(tolerance=3e-2),
        uj.GridFissionSBL(tolerance=3e-2, rounds=1, max_iterations=60),
        uj.NewtonOMP(),
        uj.FastJPNCE(),
        uj.FastJPNCE(pulse="sinc", max_delay=12, max_doppler=3, spread=False),
    ],
    ids=lambda estimator: type(estimator).__name__,
)
def test_the_gpu_branch_gives_the_same_estimates(as_on_a_gpu, estimator):
    sent = frames(8, link=uj.Link(channel=uj.JakesChannel(6, min_paths=1)), dtype=torch.complex128)
    expected = estimator(sent.received, sent.reference)
    as_on_a_gpu()
    found = estimator(sent.received, sent.reference)
    assert len(expected.iterations.unique()) > 1
    assert_close((found.iterations, found.status), (expected.iterations, expected.status))
    assert_close(found.matrix(), expected.matrix(), atol=1e-6, rtol=0)


def test_the_gpu_branch_gives_the_same_bits(as_on_a_gpu):
    received, receiver = (
        frames(8, 12, data=True, dtype=torch.complex128).received,
        uj.JointReceiver(uj.Frame()),
    )
    expected = receiver(received)
    as_on_a_gpu()
    assert_close(receiver(received).llr, expected.llr, atol=1e-3, rtol=1e-4)


class BatchSizes(TorchFunctionMode):
    """The batch sizes that a function is given square matrices of one size in."""

    def __init__(self, function, size):
        super().__init__()
        self.function, self.size, self.seen = function, size, set()

    def __torch_function__(self, function, types, args=(), kwargs=None):
        if function is self.function and args[0].shape[-1] == self.size:
            self.seen.add(len(args[0]))
        return function(*args, **(kwargs or {}))


@pytest.mark.slow
def test_the_diffuse_fit_fills_the_memory_of_a_gpu_and_no_more():
    def chunks(**options):
        estimator = uj.FastJPNCE(
            64, 3, 1, 0, pulse="sinc", tolerance=0, max_iterations=1, max_paths=4, **options
        )
        with FakeTensorMode(allow_non_fake_inputs=True), BatchSizes(torch.linalg.cholesky_ex, 64) as sizes:
            received = torch.empty(200, 64, dtype=torch.complex64, device="meta")
            estimator(received, received[0])
        return sizes.seen

    assert chunks() == {200}
    # A frame's fit takes about 1 MiB.
    assert 50 < max(chunks(memory_limit=120 * 2**20, chunk_size=200)) <= 120


@pytest.mark.filterwarnings("ignore::unfolded_jpnce.OutsideTrainingWarning")
@pytest.mark.parametrize(
    "name", ["classical", "unfolded, long", "fast, every slot", "fast, most slots", "unfolded receiver"]
)
def test_a_gpus_chunks_use_the_memory_limit_and_keep_it(as_on_a_gpu, monkeypatch, name):
    monkeypatch.setattr("unfolded_jpnce._jit.dispatch.ENABLED", False)
    as_on_a_gpu()
    assert 0.2 < share_of_limit(name, "cpu", 8 * 2**20) < 1
