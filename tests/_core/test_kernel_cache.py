"""Compiling happens once, says so, and needs no folder that the user cannot write to."""

import os
import shutil
import subprocess
import sys

import pytest

from tests.support import ROOT

SOLVE = """
import numpy as np
from unfolded_jpnce._core.kernels.wiener import solve
vectors = np.ones((1, 1))
solve(0, 1, np.full((1, 1), 3.0), vectors)
print(vectors[0, 0])
"""


@pytest.fixture
def kernels(tmp_path):
    """A copy of the kernels alone, which starts without torch."""
    source, folder = (root / "unfolded_jpnce/_core/kernels" for root in (ROOT, tmp_path / "site"))
    shutil.copytree(source, folder, ignore=shutil.ignore_patterns("__pycache__"))
    for package in folder.parents[:2]:
        (package / "__init__.py").touch()
    return folder


def messages(kernels, home):
    settings = {name: value for name, value in os.environ.items() if not name.startswith(("NUMBA_", "XDG_"))}
    settings.update(HOME=str(home), LOCALAPPDATA=str(home))
    command = [sys.executable, "-c", SOLVE]
    done = subprocess.run(command, cwd=kernels.parents[2], env=settings, capture_output=True, text=True)
    assert done.stdout == "0.25\n", done.stderr
    return done.stderr


def test_a_read_only_install_keeps_its_code_in_the_users_cache(kernels, tmp_path):
    # A file in the folder's place stops root too, which permissions would not.
    (kernels / "__pycache__").touch()
    first = messages(kernels, tmp_path / "home")
    assert "is compiling" in first
    assert str(tmp_path / "home") in first
    assert messages(kernels, tmp_path / "home") == ""


def test_with_no_folder_at_all_it_still_runs_and_names_the_remedy(kernels, tmp_path):
    (kernels / "__pycache__").touch()
    (tmp_path / "home").touch()
    assert "NUMBA_CACHE_DIR" in messages(kernels, tmp_path / "home")


@pytest.mark.slow
@pytest.mark.parametrize("pattern", ["dense.py", "__pycache__/*.nbi", "__pycache__/*.nbc"])
def test_a_changed_source_or_a_damaged_cache_is_compiled_again(kernels, tmp_path, pattern):
    messages(kernels, tmp_path)
    (changed,) = kernels.glob(pattern)
    content = changed.read_bytes()
    changed.write_bytes(content + b"\n" if pattern == "dense.py" else content[:40])
    assert "is compiling" in messages(kernels, tmp_path)
    assert messages(kernels, tmp_path) == ""
