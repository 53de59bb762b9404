"""The members of a tar or zip archive. Nothing is ever written under a member's name."""

import bz2
import gzip
import lzma
import shutil
import tarfile
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

from unfolded_jpnce.io.samples import Spool
from unfolded_jpnce.io.stored import check_unpacked_size, reading

_OPENERS: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"\xfd7zXZ": lzma.open, b"BZh": bz2.open}
_REMEDY = "unpack it yourself; a plain file may have any size"
# tarfile holds names and other headers in memory.
_MOST_HEADER_BYTES = 2**26


@dataclass(frozen=True)
class Archive:
    """``members`` are byte ranges of the file itself, or of the ``spool`` that it was unpacked to."""

    members: dict[str, tuple[int, int]]
    spool: Spool | None


def open_archive(path: Path) -> Archive:
    """By its content, whatever its suffix says."""
    with reading(path):
        with path.open("rb") as file:
            head = file.read(8)
        opener = next((opener for mark, opener in _OPENERS.items() if head.startswith(mark)), None)
        if head.startswith(b"PK\x03\x04"):
            return _unpacked(_zip_members(path))
        if opener is None:
            with tarfile.open(path, "r:") as tar:
                files = [member for member in tar if member.isfile()]
            if not any(member.issparse() for member in files):
                return Archive({m.name: (m.offset_data, m.offset_data + m.size) for m in files}, None)
        return _unpacked(_tar_members(path, opener or open))


def _unpacked(members: Iterator[tuple[str, IO[bytes]]]) -> Archive:
    spool, spans = Spool(), {}
    for name, member in members:
        start = spool.file.tell()
        shutil.copyfileobj(member, spool.file)
        spans[name] = start, spool.file.tell()
    return Archive(spans, spool)


def _zip_members(path: Path) -> Iterator[tuple[str, IO[bytes]]]:
    with zipfile.ZipFile(path) as archive:
        check_unpacked_size(path, sum(member.file_size for member in archive.infolist()), _REMEDY)
        for member in archive.infolist():
            with archive.open(member) as file:
                yield member.filename, file


def _tar_members(path: Path, opener: Callable[..., Any]) -> Iterator[tuple[str, IO[bytes]]]:
    with opener(path, "rb") as unpacking:
        stream, total = _Allowance(unpacking), 0
        with tarfile.open(fileobj=stream, mode="r|") as tar:  # type: ignore[call-overload]
            for member in tar:
                total, stream.left = total + abs(member.size), stream.left + abs(member.size)
                check_unpacked_size(path, total, _REMEDY)
                if member.isfile():
                    yield member.name, tar.extractfile(member)
        # The checksum comes at the very end.
        while stream.read(2**20):
            pass


class _Allowance:
    """A stream that gives no more than its members have stated, and room for their headers."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self.left = file, _MOST_HEADER_BYTES

    def read(self, size: int) -> bytes:
        data = self._file.read(size)
        self.left -= len(data)
        if self.left < 0:
            raise ValueError("it unpacks to far more than its members")
        return data
