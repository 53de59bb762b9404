"""Imports point one way, and the tests follow the folders."""

import ast
import graphlib
import os
import re
import subprocess
import sys

import pytest

from tests.support import ROOT

PACKAGE = ROOT / "unfolded_jpnce"
# Within each of these folders, a part may import from the levels after its own.
LEVELS = {
    "": [
        {"__init__", "__main__"},
        {"cli"},
        {"benchmark"},
        {"training", "evaluation", "io", "packets"},
        {"radio", "modems", "sensing"},
        {"receiver"},
        {"estimators", "bounds"},
        {"layers", "channel_models"},
        {"link", "coding", "inference"},
        {"linalg"},
        {"_jit"},
        {"_core", "version"},
    ],
    "layers": [{"evidence"}, {"paper"}, {"state", "control"}],
    "channel_models": [{"specular", "diffuse"}],
    "receiver": [
        {"joint_receiver"},
        {"tracking"},
        {"joint"},
        {"detectors"},
        {"propagation", "unfolded"},
        {"repetitive"},
        {"result", "layout"},
        {"beliefs", "pictures"},
    ],
}
SOURCES = {
    ".".join(file.relative_to(ROOT).with_suffix("").parts): file.read_text(encoding="utf-8")
    for file in PACKAGE.rglob("*.py")
}


def imported_modules(module, source):
    """Those of the package, wherever in ``source`` they are imported, and however."""
    for node in ast.walk(ast.parse(source)):
        names = []
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            base = module.split(".")[: -node.level] if node.level else ()
            names = [".".join(filter(None, (*base, node.module, alias.name))) for alias in node.names]
        for name in names:
            parent = name.rpartition(".")[0]
            yield from [n for n in (name, f"{name}.__init__", parent, f"{parent}.__init__") if n in SOURCES][
                :1
            ]


def wrong_imports(module, source):
    def points_down(other):
        shared = os.path.commonprefix([module.split("."), other.split(".")])
        if (levels := LEVELS.get(".".join(shared[1:]))) is None:
            return True
        depth = {name: index for index, level in enumerate(levels) for name in level}
        own, theirs = (name.split(".")[len(shared)] for name in (module, other))
        return depth[own] < depth[theirs]

    return {other for other in imported_modules(module, source) if not points_down(other)}


def test_no_import_points_up_or_sideways():
    found = {module: wrong_imports(module, source) for module, source in SOURCES.items()}
    assert len(found) > 50
    assert {module: wrong for module, wrong in found.items() if wrong} == {}


def test_no_modules_import_each_other_in_a_cycle():
    graph = {module: set(imported_modules(module, source)) for module, source in SOURCES.items()}
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(SOURCES)


def test_numba_is_known_to_one_folder_alone():
    knowing = [
        name for name, source in SOURCES.items() if re.search(r"(import|from) (numba|llvmlite)", source)
    ]
    assert {name.split(".")[1] for name in knowing} == {"_jit"}


@pytest.mark.parametrize(
    ("source", "wrong"),
    [
        ("from unfolded_jpnce.link.frame import Frame", set()),
        ("from unfolded_jpnce.receiver.result import Detection", {"receiver.result"}),
        ("def late():\n    import unfolded_jpnce.channel_models.diffuse.fit", {"channel_models.diffuse.fit"}),
        ("from ..evidence import joint", {"layers.evidence.joint"}),
        ("from . import grid", set()),
        ("from unfolded_jpnce import Frame", {"__init__"}),
    ],
)
def test_a_wrong_import_is_noticed(source, wrong):
    found = wrong_imports("unfolded_jpnce.layers.paper.new", source)
    assert found == {f"unfolded_jpnce.{name}" for name in wrong}


def test_the_tests_mirror_the_folders():
    folders = {path.parent.name for path in PACKAGE.glob("*/__init__.py")}
    assert {path.parent.name for path in ROOT.glob("tests/*/test_*.py")} == folders | {"release", "gpu"}


def test_importing_the_package_stays_light():
    heavy = {"lightning", "matplotlib", "sionna", "scipy.signal", "numba"}
    code = f"import sys, unfolded_jpnce; print({heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


WITHOUT_FORMATS = """
import sys
sys.modules.update(dict.fromkeys(["h5py", "safetensors", "sigmf", "soundfile", "yaml"]))
import torch, unfolded_jpnce as uj
sent = uj.Link().simulate(2, 20, 1e-3, generator=torch.Generator().manual_seed(0))
for estimator in (uj.JPNCESBL(), uj.FastJPNCE(), uj.UnfoldedJPNCE(structure="sparse"), uj.NewtonOMP()):
    assert uj.nmse_db(estimator(sent.received, sent.reference), sent.channel) < -15, estimator
try:
    uj.UnfoldedJPNCE.pretrained()
except ImportError as error:
    print(error)
del sys.modules["yaml"]
from unfolded_jpnce.cli.main import main
main(["simulate", "a.cf32", "--frames=2"])
main(["decode", "a.cf32"])
"""


def test_no_formats_library_is_needed_until_its_format_is(tmp_path):
    environment = os.environ | {"UNFOLDED_JPNCE_KERNELS": "0", "PYTHONPATH": str(ROOT)}
    printed = subprocess.check_output([sys.executable, "-c", WITHOUT_FORMATS], cwd=tmp_path, env=environment)
    assert b"safetensors" in printed
    assert (tmp_path / "a.decode.npz").exists()
