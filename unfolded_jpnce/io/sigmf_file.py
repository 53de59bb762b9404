"""SigMF recordings, as a pair of files or in an archive."""

import hashlib
import json
import re
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path, PurePosixPath
from typing import Any

from unfolded_jpnce._core.checks import check_integer, check_positive
from unfolded_jpnce.io.archive import open_archive
from unfolded_jpnce.io.samples import SampleType, Spool, read_bytes, sample_stream
from unfolded_jpnce.io.stored import Capture, reading
from unfolded_jpnce.io.variables import listed

SIGMF_SUFFIX = re.compile(r"\.sigmf(-meta|-data|(\.tar)?(\.gz|\.xz|\.bz2)?|\.zip|\.tgz)$", re.IGNORECASE)
_META, _DATA = ".sigmf-meta", ".sigmf-data"
_EXTENSION = {"name": "unfolded_jpnce", "version": "1.0.0", "optional": True}
_SETTINGS = "unfolded_jpnce:link"
# Parsed JSON takes some ten times its size.
_MOST_METADATA_BYTES = 2**28


@dataclass(frozen=True)
class _Dataset:
    """The bytes from ``start`` to ``stop`` of a file, or of the ``spool`` made from it."""

    path: Path
    start: int
    stop: int
    spool: Spool | None = None

    def read(self, start: int, stop: int) -> bytes:
        return read_bytes(self.spool or self.path, [(start, min(stop, self.stop))])


def read_sigmf(path: Path, recording: str | None) -> Capture:
    """All captures as one stream. ``recording`` picks one of an archive's, by its name."""
    if path.suffix.lower() not in (_META, _DATA):
        metadata, data = _from_archive(path, recording)
        files = [path]
    else:
        metadata, data, files = _from_pair(path)
    fields = metadata["global"]
    if "core:datatype" not in fields:
        raise ValueError(f"the metadata of {path} has no core:datatype, such as cf32_le")
    kind = SampleType.parse(str(fields["core:datatype"]))
    channels = check_integer("core:num_channels", _count(fields, "core:num_channels", 1), 1)

    # Indices should count from core:offset, that of the file's first sample. Many files' captures do not.
    offset, captures = _count(fields, "core:offset"), metadata["captures"] or [{}]
    stated = [_count(capture, "core:sample_start") for capture in captures]
    origin = offset if stated[0] >= offset else 0
    firsts = [0, *(start - origin for start in stated[1:])]
    if firsts != sorted(firsts):
        raise ValueError(f"the captures of {path} are not in the order of their core:sample_start")
    spans, position = [], data.start
    for capture, (first, later) in zip(captures, pairwise([*firsts, None]), strict=True):
        position += _count(capture, "core:header_bytes")
        end = data.stop - _count(fields, "core:trailing_bytes")
        spans.append(
            (
                position,
                end if later is None or first is None else position + (later - first) * kind.size * channels,
            )
        )
        position = spans[-1][1]
    stream = sample_stream(data.path, kind, spans, data.spool)
    stream = stream.deinterleaved(channels) if channels > 1 else stream
    ends = (
        _count(note, "core:sample_start") + _count(note, "core:sample_count")
        for note in metadata["annotations"]
    )
    if max(ends, default=0) - offset > stream.shape[0]:
        raise ValueError(f"{data.path} is cut off: it ends before the last annotation of its metadata")
    _check_sum(fields.get("core:sha512"), data)
    rate = fields.get("core:sample_rate")
    rate = None if rate is None else check_positive("core:sample_rate", rate)
    return Capture(
        stream,
        files,
        sample_rate=rate,
        gaps=_gaps(captures, stated, firsts),
        settings=fields.get(_SETTINGS),
        num_antennas=channels,
    )


def write_sigmf_metadata(
    destination: Path,
    data: Path,
    kind: SampleType,
    channels: int,
    sample_rate: float,
    settings: dict[str, Any],
) -> None:
    import sigmf

    fields = {
        "core:datatype": kind.name,
        "core:sample_rate": sample_rate,
        "core:description": "Frames made by unfolded-jpnce",
        "core:num_channels": channels,
        "core:recorder": "unfolded-jpnce",
        "core:sha512": sigmf.hashing.calculate_sha512(filename=data),
        "core:extensions": [_EXTENSION],
        _SETTINGS: settings,
    }
    recording = sigmf.SigMFFile(global_info=fields)
    recording.add_capture(0)
    recording.validate()
    destination.write_text(recording.dumps() + "\n", encoding="utf-8")


def _count(fields: dict[str, Any], key: str, default: int = 0) -> int:
    value = default if fields.get(key) is None else fields[key]
    # MATLAB and JavaScript write large whole numbers as 1e+06.
    return check_integer(key, int(value) if isinstance(value, float) and value.is_integer() else value, 0)


def _gaps(captures: list[dict[str, Any]], stated: list[int], firsts: list[int]) -> list[tuple[int, int]]:
    """Where core:global_index, which counts the radio's samples, moves on by more than the file does."""
    gaps, ahead = [], _count(captures[0], "core:global_index", stated[0]) - stated[0]
    for capture, start, first in zip(captures[1:], stated[1:], firsts[1:], strict=True):
        if (missing := _count(capture, "core:global_index", start + ahead) - start - ahead) > 0:
            gaps.append((first, missing))
        ahead += missing
    return gaps


def _metadata(source: _Dataset) -> dict[str, Any]:
    if source.stop - source.start > _MOST_METADATA_BYTES:
        raise ValueError(
            f"the metadata of {source.path} is over the limit of {_MOST_METADATA_BYTES >> 20} MiB"
        )
    with reading(source.path):
        metadata = json.loads(source.read(source.start, source.stop))
    if not isinstance(metadata, dict) or not isinstance(metadata.get("global"), dict):
        raise ValueError(f"the metadata of {source.path} is not SigMF: it has no 'global' object")
    for key in ("captures", "annotations"):
        # MATLAB's jsonencode drops the brackets round a single one.
        entries = metadata.get(key) or []
        metadata[key] = entries = [entries] if isinstance(entries, dict) else entries
        if not isinstance(entries, list) or not all(isinstance(entry, dict) for entry in entries):
            raise ValueError(f"the {key} of {source.path} must be a list of objects")
    return metadata


def _data_name(meta: str, metadata: dict[str, Any]) -> str:
    return str(metadata["global"].get("core:dataset") or meta[: -len(_META)] + _DATA)


def _from_pair(path: Path) -> tuple[dict[str, Any], _Dataset, list[Path]]:
    def beside(name: str, what: str) -> _Dataset:
        exact = path.parent / name
        others = () if exact.is_file() else path.parent.iterdir()
        found = next((file for file in others if file.name.lower() == name.lower()), exact)
        if not found.is_file():
            raise FileNotFoundError(f"the SigMF {what} {exact} is missing")
        return _Dataset(found, 0, found.stat().st_size)

    meta = beside(path.name if path.suffix.lower() == _META else path.stem + _META, "metadata")
    metadata = _metadata(meta)
    given = path.suffix.lower() == _DATA and not metadata["global"].get("core:dataset")
    data = beside(path.name if given else _data_name(meta.path.name, metadata), "data")
    return metadata, data, [meta.path, data.path]


def _from_archive(path: Path, recording: str | None) -> tuple[dict[str, Any], _Dataset]:
    archive = open_archive(path)
    members = {
        PurePosixPath(name): _Dataset(path, *span, archive.spool) for name, span in archive.members.items()
    }
    # macOS adds a "._" twin of each file.
    metas = [name for name in members if name.suffix.lower() == _META and not name.name.startswith("._")]
    if not metas:
        raise ValueError(f"{path} holds no SigMF recording")
    stems = [meta.stem for meta in metas]
    names = stems if len(set(stems)) == len(stems) else [str(meta.with_suffix("")) for meta in metas]
    if recording is None and len(metas) > 1:
        raise ValueError(
            f"{path} holds {len(metas)} recordings; pick one with --recording {names[0]}, or another of: "
            f"{listed(names[1:])}"
        )
    if recording is not None and recording not in names:
        raise ValueError(f"{path} has no recording {recording!r}; it holds: {listed(names)}")
    meta = metas[0 if recording is None else names.index(recording)]
    metadata = _metadata(members[meta])
    # An archiver may have renamed the dataset without correcting core:dataset.
    for wanted in (meta.parent / _data_name(meta.name, metadata), meta.with_suffix(_DATA)):
        for name in sorted(members, key=lambda name: name != wanted):
            if str(name).lower() == str(wanted).lower():
                return metadata, members[name]
    raise ValueError(f"{path} holds the metadata {meta}, but not its data")


def _check_sum(expected: object, data: _Dataset) -> None:
    if not expected:
        return
    digest = hashlib.sha512()
    for start in range(data.start, data.stop, 2**20):
        digest.update(data.read(start, start + 2**20))
    if digest.hexdigest() != str(expected).lower():
        raise ValueError(f"{data.path} fails its SHA-512 checksum: it is cut off or was changed")
