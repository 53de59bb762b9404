"""Compiling happens once, a cache is never trusted blindly, and torch takes over where numba fails."""

import os
import shutil
import subprocess
import sys

import pytest

from tests.support import ROOT

# Two tiny kernels, in a copy of the compiler whose dispatch needs no torch, so that a process starts fast.
FILES = {
    "_jit/dispatch.py": "class NoKernel(Exception): pass",
    "shared.py": "STEP = 1",
    "first_kernel.py": "from unfolded_jpnce.shared import STEP",
    "second_kernel.py": "STEP = 5",
}
KERNEL = """
from unfolded_jpnce._jit.compiler import kernel

@kernel
def add(first, last):
    return first + last + STEP
"""
PROGRAM = """
from numba.core.event import install_recorder
from unfolded_jpnce import first_kernel, second_kernel
{before}
for module in (first_kernel, second_kernel):
    with install_recorder("numba:compile") as compiling:
        print(module.add(0, 0), "compiled" if compiling.buffer else "loaded")
"""
COLD, WARM = ["1 compiled", "5 compiled"], ["1 loaded", "5 loaded"]


class Site:
    def __init__(self, folder):
        self.folder, self.package, self.home = folder, folder / "unfolded_jpnce", folder / "home"
        self.cache = self.package / "_jit/__pycache__"

    def run(self, before="", **variables):
        settings = {name: os.environ[name] for name in os.environ if not name.startswith(("NUMBA_", "XDG_"))}
        settings.update(HOME=str(self.home), **variables)
        command = [sys.executable, "-B", "-c", PROGRAM.format(before=before)]
        done = subprocess.run(command, cwd=self.folder, env=settings, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        self.said = done.stderr
        return done.stdout.splitlines()


@pytest.fixture(scope="module")
def warm(tmp_path_factory):
    site = Site(tmp_path_factory.mktemp("site"))
    for name in ("_jit/compiler.py", "_jit/cache.py", "_core/atomic.py"):
        (site.package / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / "unfolded_jpnce" / name, site.package / name)
    (site.package / "__init__.py").touch()
    for name, text in FILES.items():
        (site.package / name).write_text(text + KERNEL * name.endswith("_kernel.py"))
    assert site.run() == COLD
    assert site.said.count("is compiling") == 1
    return site


@pytest.fixture
def site(warm, tmp_path):
    return Site(shutil.copytree(warm.folder, tmp_path / "site"))


def test_a_warm_cache_is_used_in_silence_even_where_nothing_can_be_written(site):
    # Permissions would not stop root.
    refusal = "import os; os.replace = os.mkdir = os.open = os.fsync = None"
    assert (site.run(refusal), site.said) == (WARM, "")


@pytest.mark.parametrize("damage", ["zeros", "cut", "another's"])
def test_a_damaged_file_is_compiled_again(site, damage):
    spoilt, other = site.cache.glob("*.nbc")
    content = spoilt.read_bytes()
    changed = {"zeros": content[:512] + bytes(3584) + content[4096:], "cut": content[:40]}
    spoilt.write_bytes(changed.get(damage, other.read_bytes()))
    assert site.run() in ([COLD[0], WARM[1]], [WARM[0], COLD[1]])


def test_an_edit_compiles_what_rests_on_it_alone_and_a_full_disk_leaves_no_stale_code(site):
    (site.package / "shared.py").write_text("STEP = 2")
    full = "import os; os.fsync = lambda _: os.write(os.open('/dev/full', os.O_WRONLY), b'.')"
    assert site.run(full) == ["2 compiled", "5 loaded"]
    assert "NUMBA_CACHE_DIR" in site.said
    assert site.run() == ["2 compiled", "5 loaded"]


def test_a_file_that_is_edited_while_a_program_runs_does_not_get_its_old_code(site):
    shutil.rmtree(site.cache)
    assert site.run("open('unfolded_jpnce/shared.py', 'w').write('STEP = 3')") == COLD
    assert site.run() == ["3 compiled", "5 loaded"]


def test_code_without_bounds_checks_is_not_taken_for_code_with_them(site):
    assert site.run(NUMBA_BOUNDSCHECK="1") == COLD


def test_a_read_only_install_on_a_file_system_without_locks_uses_the_users_cache(site):
    shutil.rmtree(site.cache)
    site.cache.touch()
    assert site.run("import fcntl; fcntl.flock = fcntl.lockf = None") == COLD
    assert len(list(site.home.rglob("*.nbc"))) == 2
    assert site.run() == WARM


ESTIMATE = """
import sys, warnings, torch
{before}
import unfolded_jpnce as uj
warnings.simplefilter("always")
sent = uj.Link().simulate(2, 20, 1e-3, generator=torch.Generator().manual_seed(0))
for estimator in (uj.FastJPNCE(), uj.UnfoldedJPNCE.pretrained()):
    assert uj.nmse_db(estimator(sent.received, sent.reference), sent.channel) < -30
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("before", "cause"),
    [
        ("sys.modules['numba'] = None", "numba"),
        ("import os; os.environ['NUMBA_DISABLE_JIT'] = '1'", "NUMBA_DISABLE_JIT"),
        ("import numba; numba.core.compiler.compile_extra = None", "failed to compile"),
    ],
    ids=["missing", "disabled", "broken"],
)
def test_without_numba_torch_runs_and_one_warning_says_why(tmp_path, before, cause):
    command = [sys.executable, "-c", ESTIMATE.format(before=before)]
    settings = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path)}
    done = subprocess.run(command, cwd=ROOT, env=settings, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    (warning,) = (line for line in done.stderr.splitlines() if "Warning: " in line)
    assert cause in warning
