"""Writing results and waveforms a block at a time, and all or not at all."""

import math
import shutil
import tempfile
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.io
from numpy.typing import NDArray

from unfolded_jpnce._core.atomic import atomic_path
from unfolded_jpnce._core.checks import DEFAULT_MEMORY_LIMIT, check_memory
from unfolded_jpnce.io.samples import RAW_SUFFIXES, SampleType
from unfolded_jpnce.io.sigmf_file import write_sigmf_metadata

FORMAT_VERSION = 1
RESULT_SUFFIXES = (".npz", ".mat")
SIGMF_PAIR = (".sigmf-meta", ".sigmf-data")
_MAT_HEADER = b"MATLAB 7.3 MAT-file, HDF5 schema 1.00 .".ljust(116) + bytes(8) + b"\x00\x02IM"


def check_destination(destination: Path, suffixes: Iterable[str] | None, taken: Iterable[Path]) -> None:
    """Refuse, before any work, an output that cannot be written or would replace an input."""
    for path in taken:
        if destination.resolve() == path.resolve() or (
            destination.exists() and path.exists() and destination.samefile(path)
        ):
            raise ValueError(f"{destination} would overwrite the input {path}; choose another name")
    if suffixes is not None and destination.suffix.lower() not in suffixes:
        raise ValueError(f"{destination} must end in one of {', '.join(filter(None, suffixes))}")
    if destination.is_dir():
        raise ValueError(f"{destination} is a folder; name a file to write")
    try:
        tempfile.TemporaryFile(dir=_nearest_folder(destination)).close()
    except OSError as error:
        raise OSError(f"cannot write {destination}: {error.strerror}") from None


def check_room(destination: Path, size: int, remedy: str) -> None:
    if size > (free := shutil.disk_usage(_nearest_folder(destination)).free):
        raise ValueError(
            f"{destination} would take {size // 2**20:,} MiB, over the limit of {free // 2**20:,} MiB "
            f"that are free on its disk; {remedy}"
        )


def _nearest_folder(destination: Path) -> Path:
    return next(parent for parent in destination.resolve().parents if parent.exists())


class ResultWriter:
    """Collects blocks of frames on disk, to be packed as ``.npz`` or ``.mat``."""

    def __init__(self, destination: Path, batch_shape: tuple[int, ...] | None, stack: ExitStack) -> None:
        """Without a ``batch_shape``, the frames are counted as they come."""
        self._destination, self._batch_shape, self._stack, self._count = destination, batch_shape, stack, 0
        self._is_mat = destination.suffix.lower() == ".mat"
        self._members: dict[str, tuple[IO[bytes], np.dtype[Any], tuple[int, ...]]] = {}
        self.constants: dict[str, Any] = {"format_version": FORMAT_VERSION}

    def append(self, block: Mapping[str, NDArray[Any]]) -> None:
        if not self._members:
            for name, values in block.items():
                spool = tempfile.TemporaryFile(dir=self._destination.parent)  # noqa: SIM115
                self._stack.enter_context(spool)
                self._members[name] = (spool, values.dtype, values.shape[1:])
        self._count += len(next(iter(block.values())))
        if self._is_mat:
            size = sum(dtype.itemsize * math.prod(shape) for _, dtype, shape in self._members.values())
            size *= math.prod(self._batch)
            check_memory("writing these results as .mat", size, DEFAULT_MEMORY_LIMIT, "write .npz")
        for name, values in block.items():
            self._members[name][0].write(values.tobytes())

    @property
    def _batch(self) -> tuple[int, ...]:
        return (self._count,) if self._batch_shape is None else self._batch_shape

    def pack(self, path: Path) -> None:
        for spool, _, _ in self._members.values():
            spool.seek(0)
        if self._is_mat:
            arrays = {
                name: np.frombuffer(spool.read(), dtype).reshape((*self._batch, *shape))
                for name, (spool, dtype, shape) in self._members.items()
            }
            scipy.io.savemat(path, {**arrays, **self.constants}, appendmat=False, oned_as="column")
            return
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
            for name, (spool, dtype, shape) in self._members.items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    _write_npy_header(member, dtype, (*self._batch, *shape))
                    shutil.copyfileobj(spool, member)
            for name, value in self.constants.items():
                with archive.open(f"{name}.npy", "w") as member:
                    np.lib.format.write_array(member, np.asarray(value), allow_pickle=False)


@contextmanager
def writing_results(destination: Path, batch_shape: tuple[int, ...] | None) -> Iterator[ResultWriter]:
    with atomic_path(destination) as scratch, ExitStack() as stack:
        writer = ResultWriter(destination, batch_shape, stack)
        yield writer
        writer.pack(scratch)


def check_new_waveform(
    destination: Path, suffixes: Iterable[str], taken: list[Path], overwrite: bool
) -> None:
    is_sigmf = destination.suffix.lower() in SIGMF_PAIR
    for path in [destination, *(destination.with_suffix(suffix) for suffix in SIGMF_PAIR if is_sigmf)]:
        check_destination(path, suffixes, taken)
        if path.exists() and not overwrite:
            raise FileExistsError(f"{path} exists, and may be a real capture; --overwrite replaces it")


def waveform_sample_type(destination: Path, requested: str | None) -> SampleType:
    suffix = destination.suffix.lower()
    implied = SampleType.parse(RAW_SUFFIXES.get(suffix, "cf32"))
    kind = SampleType.parse(requested) if requested else implied
    if kind.is_integer and suffix in (".npy", ".mat"):
        raise ValueError(f"{suffix} files hold cf32 or cf64 samples, not {kind.name}")
    return kind


def write_waveform(
    destination: Path,
    blocks: Iterable[NDArray[Any]],
    shape: tuple[int, ...],
    kind: SampleType,
    sample_rate: float,
    settings: dict[str, Any],
) -> None:
    """Write raw IQ, ``.npy``, MATLAB v7.3 or, with the link's ``settings``, SigMF.

    ``shape`` is ``(samples,)``, or ``(samples, A)`` for blocks that have a row for each antenna.
    """
    suffix = destination.suffix.lower()
    is_sigmf = suffix.startswith(".sigmf")
    with ExitStack() as stack:
        # The metadata is entered first, so it lands last.
        meta = stack.enter_context(atomic_path(destination.with_suffix(".sigmf-meta"))) if is_sigmf else None
        scratch = stack.enter_context(
            atomic_path(destination.with_suffix(".sigmf-data") if is_sigmf else destination)
        )
        if suffix == ".mat":
            _write_mat(scratch, blocks, shape, kind, sample_rate)
            return
        with scratch.open("wb") as file:
            if suffix == ".npy":
                _write_npy_header(file, kind.complex_type.newbyteorder(kind.component.byteorder), shape)
            for block in blocks:
                file.write(kind.encode(block.T))
        if meta is not None:
            write_sigmf_metadata(meta, scratch, kind, math.prod(shape[1:]), sample_rate, settings)


def _write_npy_header(file: IO[bytes], dtype: np.dtype[Any], shape: tuple[int, ...]) -> None:
    np.lib.format.write_array_header_1_0(file, {"descr": dtype.str, "fortran_order": False, "shape": shape})


def _write_mat(
    path: Path, blocks: Iterable[NDArray[Any]], shape: tuple[int, ...], kind: SampleType, sample_rate: float
) -> None:
    import h5py

    pair = np.dtype([("real", kind.component), ("imag", kind.component)])
    with h5py.File(path, "w", userblock_size=512) as file:
        received = file.create_dataset("received", (math.prod(shape[1:]), shape[0]), pair)
        received.attrs["MATLAB_class"] = np.bytes_("double" if kind.size == 16 else "single")
        file.create_dataset("sample_rate", data=[[sample_rate]]).attrs["MATLAB_class"] = np.bytes_("double")
        start = 0
        for block in blocks:
            values = np.frombuffer(kind.encode(block), pair).reshape(len(received), -1)
            received[:, start : start + block.shape[-1]] = values
            start += block.shape[-1]
    with path.open("r+b") as raw:
        raw.write(_MAT_HEADER)
