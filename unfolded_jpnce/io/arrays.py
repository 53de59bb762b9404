"""Named arrays in ``.npz``, ``.npy`` and ``.mat`` files. Nothing is ever unpickled."""

import math
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io
from numpy.typing import NDArray

from unfolded_jpnce._core.checks import DEFAULT_MEMORY_LIMIT, check_memory

ARRAY_SUFFIXES = (".npz", ".npy", ".mat")
_STREAMED = "save it as .npy, MATLAB v7.3 or SigMF, which are read a block at a time"


@dataclass(frozen=True)
class Stored:
    """An array that is read only as far as it is indexed."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    read: Callable[[tuple[Any, ...]], NDArray[Any]]

    @classmethod
    def of(cls, array: NDArray[Any]) -> "Stored":
        return cls(array.shape, array.dtype, lambda index: array[index])

    def whole(self) -> NDArray[Any]:
        check_memory("a variable", 16 * math.prod(self.shape), DEFAULT_MEMORY_LIMIT, "make it smaller")
        return np.asarray(self.read((slice(None),) * len(self.shape)))


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever a library raises on a damaged file into one message."""
    try:
        yield
    except Exception as error:
        raise ValueError(
            f"cannot read {path}: it is cut off, damaged or not a {path.suffix} file ({error})"
        ) from error


def read_variables(path: Path, wanted: tuple[str, ...]) -> tuple[dict[str, Stored], list[str]]:
    """Those of ``wanted`` that the file holds, and the names of all that it does.

    The one array of an ``.npy`` file goes by the first wanted name.
    """
    suffix = path.suffix.lower()
    if suffix == ".npy":
        return {wanted[0]: _npy(path)}, [wanted[0]]
    if suffix == ".npz":
        return _npz(path, wanted)
    if suffix != ".mat":
        raise ValueError(f"{path} must be one of {', '.join(ARRAY_SUFFIXES)}")
    return _hdf5(path, wanted) if h5py.is_hdf5(path) else _old_mat(path, wanted)


def _npy(path: Path) -> Stored:
    def mapped() -> NDArray[Any]:
        with reading(path):
            array: NDArray[Any] = np.lib.format.open_memmap(path, mode="r")
        return array

    # A fresh map for each read lets go of the pages of the last.
    array = mapped()
    return Stored(array.shape, array.dtype, lambda index: np.array(mapped()[index]))


def _npz(path: Path, wanted: tuple[str, ...]) -> tuple[dict[str, Stored], list[str]]:
    with reading(path), zipfile.ZipFile(path) as archive:
        sizes = {member.filename.removesuffix(".npy"): member.file_size for member in archive.infolist()}
    check_memory(str(path), sum(sizes.get(name, 0) for name in wanted), DEFAULT_MEMORY_LIMIT, _STREAMED)
    with reading(path), np.load(path, allow_pickle=False) as stored:
        return {name: Stored.of(stored[name]) for name in wanted if name in sizes}, list(sizes)


def _old_mat(path: Path, wanted: tuple[str, ...]) -> tuple[dict[str, Stored], list[str]]:
    with reading(path):
        sizes = {name: 16 * math.prod(shape) for name, shape, _ in scipy.io.whosmat(path)}
    check_memory(str(path), sum(sizes.get(name, 0) for name in wanted), DEFAULT_MEMORY_LIMIT, _STREAMED)
    with reading(path):
        # Reading past the last variable is what shows that the file was cut short.
        stored = scipy.io.loadmat(path, variable_names=[*wanted, *list(sizes)[-1:]])
        return {name: Stored.of(np.asarray(stored[name])) for name in wanted if name in sizes}, list(sizes)


def _hdf5(path: Path, wanted: tuple[str, ...]) -> tuple[dict[str, Stored], list[str]]:
    def variable(dataset: Any, name: str) -> Stored:
        dtype = dataset.dtype
        if dtype.names == ("real", "imag"):
            dtype = np.result_type(dtype["real"], np.complex64)

        def read(index: tuple[Any, ...]) -> NDArray[Any]:
            # MATLAB stores its axes in reverse.
            with reading(path), h5py.File(path, "r") as file:
                values = np.asarray(file[name][index[::-1]]).T
            if values.dtype.names != ("real", "imag"):
                return values
            joined = values["real"].astype(dtype)
            joined.imag = values["imag"]
            return joined

        return Stored(dataset.shape[::-1], dtype, read)

    with reading(path), h5py.File(path, "r") as file:
        names = [name for name in file if isinstance(file.get(name, getlink=True), h5py.HardLink)]
        names = [name for name in names if isinstance(file[name], h5py.Dataset)]
        return {name: variable(file[name], name) for name in wanted if name in names}, names
