"""What a sweep's results came from."""

import hashlib
import json
import platform
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any

import torch
from torch import nn

from unfolded_jpnce.evaluation.coded_trial import CodedTrials
from unfolded_jpnce.evaluation.methods import FAMILIES
from unfolded_jpnce.evaluation.sensing_trial import SensingTrials
from unfolded_jpnce.evaluation.trial import Trials
from unfolded_jpnce.receiver.detectors.sequential import SequentialReceiver
from unfolded_jpnce.version import __version__

AnyTrials = Trials | CodedTrials | SensingTrials
_PACKAGE = Path(__file__).resolve().parents[1]


def versions() -> dict[str, str]:
    found = {"unfolded-jpnce": __version__, "python": platform.python_version()}
    # Its own string, since only that names the build, such as +cu124.
    found["torch"] = str(torch.__version__)
    for name in ("numpy", "scipy", "sionna-no-rt"):
        with suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    return found


def fingerprint(config: Mapping[str, Any], trials: AnyTrials) -> str:
    """A digest of the config, and of the code and weights that it runs."""
    digest = hashlib.sha256(json.dumps([config, versions()["torch"].split("+")[0]], sort_keys=True).encode())
    named = (
        Path(text) for text in _texts([[method.init_args, method.detector] for method in trials.methods])
    )
    for file in (*_package_files(), *_plug_in_files(trials), *named):
        # Most texts name no file.
        with suppress(OSError, ValueError):
            if file.is_file():
                digest.update(hashlib.sha256(file.read_bytes()).digest())
    return digest.hexdigest()[:10]


def _package_files() -> list[Path]:
    """All of the package's code and weights, in an order that is the same on every system."""
    files = (file for file in _PACKAGE.rglob("*") if file.suffix in (".py", ".safetensors", ".csv"))
    return sorted(files, key=lambda file: file.parts)


def _plug_in_files(trials: AnyTrials) -> list[Path]:
    """The files that define a user's estimators, layers, detectors, channels and waveforms, with bases."""
    parts: list[Any] = [trials.link.channel, trials.link.oscillator]
    parts += [link.frames[0].waveform for link in trials.links]
    for built in trials.built.values():
        inner = built.estimator if isinstance(built, SequentialReceiver) else built
        for part in (inner, getattr(inner, "estimator", None)):
            parts += part.modules() if isinstance(part, nn.Module) else [part]
    names = {base.__module__ for part in parts for base in type(part).__mro__}
    names |= {method.factory().__module__ for method in trials.methods if method.class_path not in FAMILIES}
    for method in trials.methods:
        factory = method.detector_entry.factory()
        names |= {base.__module__ for base in getattr(factory, "__mro__", [factory])}
    known = {"torch", _PACKAGE.name, *sys.stdlib_module_names}
    modules = (sys.modules.get(name) for name in sorted(names) if name.partition(".")[0] not in known)
    return [Path(file) for module in modules if (file := getattr(module, "__file__", None))]


def _texts(value: object) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _texts(item)
