"""The stored form of weights and their settings: safetensors, or a training checkpoint."""

import json
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from unfolded_jpnce._core.atomic import atomic_path

# Version 2 adds ``kind`` and ``trained_for``. Version 1 holds an estimator and says nothing of its training.
FORMAT_VERSION = 2
HEADER_KEY = "unfolded_jpnce"
ESTIMATOR = "estimator"


@dataclass(frozen=True)
class Stored:
    """A network's constructor arguments and weights, and the ranges that it was trained on."""

    settings: dict[str, Any]
    weights: dict[str, Tensor]
    trained_for: Any


def header(settings: Mapping[str, Any], kind: str = ESTIMATOR, trained_for: Any = None) -> dict[str, Any]:
    about = {"kind": kind, "settings": dict(settings), "trained_for": trained_for}
    return {"format_version": FORMAT_VERSION, **about}


def settings_in(found: Mapping[str, Any]) -> dict[str, Any]:
    """Those of a header of any version. The first knew only the paper's steps."""
    earlier = {"structure": "paper"} if found["format_version"] == 1 else {}
    return {**earlier, **found["settings"]}


def write_weights(
    path: str | PathLike[str],
    settings: Mapping[str, Any],
    weights: Mapping[str, Tensor],
    kind: str = ESTIMATOR,
    trained_for: Any = None,
) -> None:
    import safetensors.torch

    # Copies, because safetensors refuses layers that share their weights.
    tensors = {name: value.detach().cpu().contiguous().clone() for name, value in weights.items()}
    text = json.dumps(header(settings, kind, trained_for))
    with atomic_path(path) as scratch:
        scratch.write_bytes(safetensors.torch.save(tensors, {HEADER_KEY: text}))


def read_weights(path: str | PathLike[str], kind: str = ESTIMATOR) -> Stored:
    path = Path(path)
    if not path.is_file():
        raise FileNotFoundError(f"no weights file at {path}")
    try:
        found, weights = _read_checkpoint(path) if zipfile.is_zipfile(path) else _read_safetensors(path)
        version, settings = found["format_version"], settings_in(found)
        finite = all(value.isfinite().all() for value in weights.values())
    except ImportError:
        raise
    except Exception as error:  # The readers raise many kinds of error on a damaged file.
        raise ValueError(
            f"{path} is damaged, or is not a weights file or checkpoint of this library that holds "
            f"only tensors and plain values ({type(error).__name__})"
        ) from error
    if version not in range(1, FORMAT_VERSION + 1):
        raise ValueError(
            f"{path} has format version {version}, and this release reads up to {FORMAT_VERSION}; upgrade it"
        )
    if (held := found.get("kind", ESTIMATOR)) != kind:
        raise ValueError(f"{path} holds the weights of the {held}, and those of the {kind} are needed")
    if not finite:
        raise ValueError(f"{path} is damaged: it holds weights that are not finite")
    return Stored(settings, weights, found.get("trained_for"))


def check_weights_fit(
    path: str | PathLike[str], weights: Mapping[str, Tensor], expected: Mapping[str, Tensor], network: str
) -> None:
    def form(tensor: Tensor | None) -> object:
        return tensor is not None and (tensor.shape, tensor.is_floating_point(), tensor.is_complex())

    for name in sorted({*expected, *weights}):
        if form(expected.get(name)) != form(weights.get(name)):
            raise ValueError(
                f"the weights in {path} do not match {network}: {name} is missing, extra or of "
                "another shape or type"
            )


def _read_checkpoint(path: Path) -> tuple[Any, dict[str, Tensor]]:
    with zipfile.ZipFile(path) as archive:
        if archive.testzip() is not None:
            raise zipfile.BadZipFile("checksum")
    checkpoint = torch.load(path, map_location="cpu", weights_only=True)
    found = checkpoint[HEADER_KEY]
    prefix = f"{found.get('kind', ESTIMATOR)}."
    return found, {name.removeprefix(prefix): value for name, value in checkpoint["state_dict"].items()}


def _read_safetensors(path: Path) -> tuple[Any, dict[str, Tensor]]:
    import safetensors.torch

    with safetensors.safe_open(path, framework="pt") as stored:
        found = json.loads(stored.metadata()[HEADER_KEY])
    return found, safetensors.torch.load(path.read_bytes())
