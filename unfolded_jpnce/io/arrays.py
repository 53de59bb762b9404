"""Named arrays in ``.npz``, ``.npy``, ``.mat`` and ``.pt`` files. No code in a file is ever run."""

import pickle
import warnings
import zipfile
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from unfolded_jpnce.io.matlab import DEEPEST_NESTING, Variables, read_matlab
from unfolded_jpnce.io.stored import Refusal, Stored, check_loaded_size, reading

ARRAY_SUFFIXES = (".npz", ".npy", ".mat", ".pt", ".pth")


def read_variables(path: Path, wanted: Collection[str] | None = None) -> Variables:
    """At least those of ``wanted`` that the file holds, or all; and the names of all that it does.

    A field of a struct or a dictionary goes by ``name.field``. A file's one unnamed array goes by ``""``.
    """
    suffix = path.suffix.lower()
    if suffix == ".npy":
        return {"": _npy(path)}, []
    if suffix == ".npz":
        return _npz(path, wanted)
    if suffix in (".pt", ".pth"):
        return _tensors(path)
    if suffix != ".mat":
        raise ValueError(f"{path} must be one of {', '.join(ARRAY_SUFFIXES)}")
    return read_matlab(path, wanted)


def _npy(path: Path) -> Stored:
    def mapped() -> NDArray[Any]:
        with reading(path):
            array: NDArray[Any] = np.lib.format.open_memmap(path, mode="r")
        return array

    # A fresh map for each read lets go of the pages of the last.
    array = mapped()
    return Stored(array.shape, array.dtype, lambda index: np.array(mapped()[index]))


def _npz(path: Path, wanted: Collection[str] | None) -> Variables:
    with reading(path), zipfile.ZipFile(path) as archive:
        sizes = {member.filename.removesuffix(".npy"): member.file_size for member in archive.infolist()}
    names = [name for name in sizes if wanted is None or name in wanted]
    check_loaded_size(path, sum(sizes[name] for name in names))
    found = {}
    with reading(path), np.load(path, allow_pickle=False) as stored:
        for name in names:
            try:
                found[name] = Stored.of(np.asarray(stored[name]))
            except ValueError as error:
                # Python objects beside the samples are left alone.
                if wanted is not None or "pickle" not in str(error):
                    raise
    return found, list(sizes)


def _tensors(path: Path) -> Variables:
    with reading(path), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        size = path.stat().st_size
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                size = sum(member.file_size for member in archive.infolist())
        check_loaded_size(path, size)
        try:
            stored = torch.load(path, "cpu", weights_only=True)
        except pickle.UnpicklingError:
            raise Refusal(
                f"{path} is damaged, or holds Python objects that only running its code could rebuild; "
                "save a tensor, or a dictionary of tensors"
            ) from None
        found = {name: Stored.of(values) for name, values in _leaves(path, "", stored, set())}
    return found, [name for name in found if name]


def _leaves(path: Path, name: str, value: object, seen: set[int]) -> Iterator[tuple[str, NDArray[Any]]]:
    if isinstance(value, torch.Tensor):
        # Counted by its shape: a view can be far larger than what is stored.
        check_loaded_size(path, value.numel() * value.element_size())
        wider = {torch.bfloat16: torch.float32, torch.complex32: torch.complex64}
        yield name, value.to_dense().to(wider.get(value.dtype, value.dtype)).numpy(force=True)
    elif isinstance(value, int | float):
        yield name, np.asarray(value)
    elif isinstance(value, Mapping | list | tuple) and id(value) not in seen:
        seen.add(id(value))
        for key, part in value.items() if isinstance(value, Mapping) else enumerate(value):
            if name.count(".") < DEEPEST_NESTING and not (
                isinstance(key, int) and isinstance(part, int | float)
            ):
                yield from _leaves(path, f"{name}.{key}" if name else str(key), part, seen)
