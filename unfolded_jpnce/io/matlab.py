"""The variables of MATLAB's and Octave's ``.mat`` files."""

import math
import struct
import warnings
import zlib
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
from numpy.typing import NDArray

from unfolded_jpnce.io.octave_text import is_octave_text, read_octave_text
from unfolded_jpnce.io.samples import SampleType
from unfolded_jpnce.io.stored import Stored, check_loaded_size, reading

# The arrays that were read, and the names of all in the file.
Variables = tuple[dict[str, Stored], list[str]]

DEEPEST_NESTING = 8
_HEADER_BYTES, _COMPRESSED = 128, 15


def read_matlab(path: Path, wanted: Collection[str] | None) -> Variables:
    import h5py

    if is_octave_text(path):
        found = read_octave_text(path)
    elif h5py.is_hdf5(path):
        with reading(path), h5py.File(path, "r") as file:
            found = {name: _dataset(path, data) for name, data in _datasets(file, "", set())}
    else:
        return _up_to_v7(path, wanted)
    return found, list(found)


def _up_to_v7(path: Path, wanted: Collection[str] | None) -> Variables:
    with path.open("rb") as file:
        if file.read(8) == b"Octave-1":
            raise ValueError(f"{path} is in Octave's binary format; save it with -v7 or -text")
    with reading(path), warnings.catch_warnings():
        shapes = {name: shape for name, shape, _ in scipy.io.whosmat(path)}
        unpacked = dict(zip(shapes, _unpacked_sizes(path), strict=False))
        names = [name for name in shapes if wanted is None or name in wanted]
        check_loaded_size(path, sum(max(16 * math.prod(shapes[n]), unpacked.get(n, 0)) for n in names))
        # MATLAB stores whole numbers in the smallest type that fits. SciPy gives the true types only at
        # the price of the imaginary parts.
        warnings.simplefilter("ignore")
        types = {name: values.dtype for name, values in _loaded(path, names, mat_dtype=True)}
        found = {}
        for name, values in _loaded(path, names):
            if values.dtype.kind == "c" and types[name].kind in "iu":
                values = SampleType(types[name]).join(values.real, values.imag)
            found[name] = Stored.of(values if values.dtype.kind == "c" else values.astype(types[name]))
    return found, [*found, *(name for name in shapes if name not in {n.split(".")[0] for n in found})]


def _unpacked_sizes(path: Path) -> Iterator[int]:
    """Of each variable, as its tag states it. A struct's shape says nothing of its fields."""
    with path.open("rb") as file:
        order = {b"IM": "<", b"MI": ">"}.get(file.read(_HEADER_BYTES)[-2:])
        while order and (tag := file.read(8)):
            kind, size = struct.unpack(f"{order}II", tag)
            end = file.tell() + size
            if end > path.stat().st_size:
                raise EOFError("its last variable is not whole")
            if kind == _COMPRESSED:
                _, size = struct.unpack(f"{order}II", zlib.decompressobj().decompress(file.read(4096), 8))
            yield size
            file.seek(end)


def _loaded(path: Path, names: list[str], **options: bool) -> Iterator[tuple[str, NDArray[Any]]]:
    def leaves(name: str, value: object) -> Iterator[tuple[str, NDArray[Any]]]:
        if not isinstance(value, np.ndarray) or name.count(".") > DEEPEST_NESTING:
            return
        if value.dtype.names is None and value.dtype.kind != "O":
            yield name, value
            return
        # The elements of cells and of struct arrays count from 1, as in MATLAB.
        for number, element in enumerate(value.ravel("F"), 1):
            stem = name if value.size == 1 else f"{name}.{number}"
            for field in value.dtype.names or [None]:
                yield from leaves(f"{stem}.{field}", element[field]) if field else leaves(stem, element)

    stored = scipy.io.loadmat(path, variable_names=names, **options) if names else {}
    for name in names:
        yield from leaves(name, stored[name])


def _datasets(group: Any, name: str, seen: set[Any]) -> Iterator[tuple[str, Any]]:
    """Links and storage that lead to other files are not followed."""
    import h5py

    keys = [key for key in group if isinstance(group.get(key, getlink=True), h5py.HardLink)]
    # Octave wraps each variable in a group with its type.
    wrapped = "OCTAVE_NEW_FORMAT" in group.attrs
    for key in ["value"] if wrapped and "value" in keys else keys:
        member, own = group[key], name if wrapped else f"{name}.{key}".lstrip(".")
        if isinstance(member, h5py.Dataset):
            is_text = member.attrs.get("MATLAB_class") in (b"char", "char")
            if not (member.external or member.is_virtual or member.shape is None or is_text):
                yield own, member
        elif isinstance(member, h5py.Group) and not key.startswith("#") and member.id not in seen:
            seen.add(member.id)
            if own.count(".") < DEEPEST_NESTING:
                yield from _datasets(member, own, seen)


def _dataset(path: Path, dataset: Any) -> Stored:
    import h5py

    location, chunk_bytes = dataset.name, math.prod(dataset.chunks or (0,)) * dataset.dtype.itemsize
    size, packed = dataset.size * dataset.dtype.itemsize, dataset.id.get_storage_size()

    def read(index: tuple[Any, ...]) -> NDArray[Any]:
        # A chunk is unpacked whole. Samples never pack a hundredfold; an array that was not written does.
        check_loaded_size(path, max(chunk_bytes, size * (size > 100 * packed)))
        # MATLAB stores its axes in reverse.
        with reading(path), h5py.File(path, "r") as file:
            return np.asarray(file[location][index[::-1]]).T

    stored = Stored(dataset.shape[::-1], dataset.dtype, read)
    if dataset.dtype.names != ("real", "imag"):
        return stored
    return stored.changed(
        lambda values: SampleType(values.dtype["real"]).join(values["real"], values["imag"])
    )
