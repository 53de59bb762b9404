"""The stored form of weights and their settings: safetensors, or a training checkpoint."""

import json
import zipfile
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from unfolded_jpnce._core.atomic import atomic_path

FORMAT_VERSION = 1
HEADER_KEY = "unfolded_jpnce"
_CHECKPOINT_PREFIX = "estimator."


def header(settings: Mapping[str, Any]) -> dict[str, Any]:
    return {"format_version": FORMAT_VERSION, "settings": dict(settings)}


def write_weights(
    path: str | PathLike[str], settings: Mapping[str, Any], weights: Mapping[str, Tensor]
) -> None:
    # Copies, because safetensors refuses layers that share their weights.
    tensors = {name: value.detach().cpu().contiguous().clone() for name, value in weights.items()}
    with atomic_path(path) as scratch:
        scratch.write_bytes(safetensors.torch.save(tensors, {HEADER_KEY: json.dumps(header(settings))}))


def read_weights(path: str | PathLike[str]) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """The constructor arguments and the weights in a file."""
    path = Path(path)
    if not path.is_file():
        raise FileNotFoundError(f"no weights file at {path}")
    try:
        found, weights = _read_checkpoint(path) if zipfile.is_zipfile(path) else _read_safetensors(path)
        version, settings = found["format_version"], dict(found["settings"])
        finite = all(value.isfinite().all() for value in weights.values())
    except Exception as error:  # The readers raise many kinds of error on a damaged file.
        raise ValueError(
            f"{path} is damaged, or is not a weights file or checkpoint of UnfoldedJPNCE that holds "
            f"only tensors and plain values ({type(error).__name__})"
        ) from error
    if version != FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this release reads {FORMAT_VERSION}; upgrade it"
        )
    if not finite:
        raise ValueError(f"{path} is damaged: it holds weights that are not finite")
    return settings, weights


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
    weights = checkpoint["state_dict"]
    return checkpoint[HEADER_KEY], {n.removeprefix(_CHECKPOINT_PREFIX): w for n, w in weights.items()}


def _read_safetensors(path: Path) -> tuple[Any, dict[str, Tensor]]:
    with safetensors.safe_open(path, framework="pt") as stored:
        found = json.loads(stored.metadata()[HEADER_KEY])
    return found, safetensors.torch.load(path.read_bytes())
