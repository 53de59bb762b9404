import os
import re
import subprocess
import sys

import numpy as np
import pytest

from tests.support import ROOT, frames
from tests.test_docs import python_blocks

WITHOUT_EXTRAS = "import sys; sys.modules['sionna'] = None\n"


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_package_runs_without_the_checkout(tmp_path, source):
    def run(*command, **options):
        return subprocess.run(
            command, check=True, cwd=tmp_path, capture_output=True, text=True, **options
        ).stdout

    package = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        run(sys.executable, "-m", "build", "--outdir", tmp_path, ROOT)
        (package,) = tmp_path.glob("*.whl")
    run(sys.executable, "-m", "pip", "install", "--no-deps", "--target", "site", package)
    installed = {"env": {**os.environ, "PYTHONPATH": str(tmp_path / "site")}}
    where = "import unfolded_jpnce.io.config_file as c; print(c.bundled_configs())"
    assert run(sys.executable, "-c", where, **installed).startswith(str(tmp_path / "site"))
    sent, command = frames(2), tmp_path / "site/bin/unfolded-jpnce"
    np.savez(tmp_path / "in.npz", received=sent.received, reference=sent.reference)
    assert "unfolded" in run(command, "evaluate", "--config=default", "--frames=2", **installed)
    assert "3 paths" in run(command, "estimate", "in.npz", "--max-delay=12", "--max-doppler=3", **installed)

    def first_example(page):
        return run(sys.executable, "-c", WITHOUT_EXTRAS + python_blocks(page)[0], **installed)

    assert re.search(r"-2\d\.\d", first_example("README.md"))
    assert first_example("docs/guides/decode.md").startswith("0 blocks lost; 32 reliable")
    run(command, "send", ROOT / "README.md", "tx.cf32", "--oversampling=2", **installed)
    run(command, "receive", "tx.cf32", "--oversampling=2", "--output=copy.md", **installed)
    assert (tmp_path / "copy.md").read_bytes() == (ROOT / "README.md").read_bytes()
