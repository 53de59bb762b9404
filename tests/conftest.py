import importlib.util
import os
import sys

import pytest
import torch
from hypothesis import settings
from hypothesis.internal.conjecture import providers

from unfolded_jpnce.cli.main import main

# The tests run two at a time, and their subprocesses inherit this.
os.environ["OMP_NUM_THREADS"] = "1"
os.environ.pop("UNFOLDED_JPNCE_DEBUG", None)
torch.set_num_threads(1)
settings.register_profile("quick", max_examples=20, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")
# Hypothesis also draws the constants of whichever modules are imported. A test's examples would then depend
# on the tests that its worker ran before, and no setting turns that off.
providers._get_local_constants = lambda: providers._local_constants


def pytest_collection_modifyitems(items):
    """A docstring's example has no way of its own to skip."""
    if importlib.util.find_spec("sionna") is None:
        for item in items:
            if item.name.startswith("unfolded_jpnce.link.sionna"):
                item.add_marker(pytest.mark.skip(reason="needs Sionna"))


class CommandLine:
    def __init__(self, capsys):
        self.capsys = capsys

    def __call__(self, *arguments):
        """Run a command that must succeed, and return all that it printed."""
        main([str(argument) for argument in arguments])
        return "".join(self.capsys.readouterr())

    def error(self, *arguments):
        """Run a command that must be refused, and return the message."""
        with pytest.raises(SystemExit) as stopped:
            self(*arguments)
        assert stopped.value.code == 2
        return self.capsys.readouterr().err


@pytest.fixture(params=["torch", "kernels"])
def either_route(request):
    """Kernels apply only where no gradient is recorded."""
    with torch.set_grad_enabled(request.param == "torch"):
        yield


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return CommandLine(capsys)


@pytest.fixture
def plug_in(tmp_path, monkeypatch):
    """Writes a user's module into the working folder, and forgets it afterwards."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    names = set()

    def write(name, source):
        names.add(name)
        (tmp_path / f"{name}.py").write_text(source, encoding="utf-8")
        importlib.invalidate_caches()

    yield write
    for name in names:
        sys.modules.pop(name, None)
