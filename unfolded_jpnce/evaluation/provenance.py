"""What a sweep's results came from."""

import hashlib
import inspect
import json
import platform
from collections.abc import Mapping, Sequence
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any

from unfolded_jpnce.evaluation.methods import FAMILIES, Method
from unfolded_jpnce.version import __version__

_PACKAGE = Path(__file__).resolve().parents[1]
_COMPUTING_FOLDERS = ("link", "layers", "estimators", "receiver", "pretrained")
_COMPUTING_FILES = ("batching.py", "numerics.py", "seeding.py", "evaluation/trial.py", "evaluation/tally.py")


def versions() -> dict[str, str]:
    found = {"unfolded-jpnce": __version__, "python": platform.python_version()}
    for name in ("torch", "numpy", "scipy", "sionna-no-rt"):
        with suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    return found


def fingerprint(config: Mapping[str, Any], methods: Sequence[Method]) -> str:
    """A digest of the config, and of the code and weights that it runs."""
    files = [_PACKAGE / name for name in _COMPUTING_FILES]
    for folder in _COMPUTING_FOLDERS:
        files += sorted(f for f in (_PACKAGE / folder).rglob("*") if f.suffix in (".py", ".safetensors"))
    for method in methods:
        files += [Path(value) for value in method.init_args.values() if isinstance(value, str)]
        if method.class_path not in FAMILIES:
            with suppress(TypeError):
                files.append(Path(inspect.getfile(method.factory())))
    digest = hashlib.sha256(json.dumps([config, versions()["torch"].split("+")[0]], sort_keys=True).encode())
    for file in files:
        with suppress(OSError):
            digest.update(file.read_bytes())
    return digest.hexdigest()[:10]
