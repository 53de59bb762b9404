"""These tests also run alone, with nothing but pytest and the run-time dependencies: `make test-gpu`."""

import pytest
import torch

from unfolded_jpnce._jit import dispatch
from unfolded_jpnce.cli.options import usable_device

FORMAT_LIBRARIES = ("h5py", "safetensors", "sigmf", "soundfile")


def pytest_addoption(parser):
    parser.addoption("--device", help="for tests/gpu: cuda, cuda:INDEX or cpu; it fails if that is missing")


def pytest_configure(config):
    if name := config.getoption("--device", None):
        try:
            usable_device(name)
        except ValueError as error:
            raise pytest.UsageError(f"no GPU to test. {error}") from None


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    """What needs a file format's library that is missing is skipped."""
    try:
        return (yield)
    except (ModuleNotFoundError, SystemExit) as error:
        # A command turns the error into its exit.
        cause = error.__context__ if isinstance(error, SystemExit) else error
        if isinstance(cause, ModuleNotFoundError) and cause.name.partition(".")[0] in FORMAT_LIBRARIES:
            pytest.skip(f"needs {cause.name}")
        raise


@pytest.fixture(scope="session")
def device(request):
    name = request.config.getoption("--device", None)
    if name is None and not torch.cuda.is_available():
        pytest.skip("needs a GPU")
    return torch.empty(0, device=name or "cuda").device


@pytest.fixture
def gpu(device):
    if device.type != "cuda":
        pytest.skip("needs a GPU")
    return device


@pytest.fixture(autouse=True)
def _a_quick_cpu_reference(monkeypatch):
    """Compiling the CPU's kernels would outlast the tests, and many threads slow a few frames down."""
    monkeypatch.setattr(dispatch, "ENABLED", False)
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    yield
    torch.set_num_threads(threads)
