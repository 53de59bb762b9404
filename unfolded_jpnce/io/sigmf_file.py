"""SigMF recordings, through the ``sigmf`` package."""

import hashlib
import json
import warnings
from pathlib import Path

import sigmf
from sigmf.sigmffile import get_dataset_filename_from_metadata

from unfolded_jpnce._core.checks import check_positive
from unfolded_jpnce.io.arrays import Stored, reading
from unfolded_jpnce.io.samples import SampleType, sample_stream

SIGMF_SUFFIXES = (".sigmf-meta", ".sigmf-data", ".sigmf")


def read_sigmf(path: Path) -> tuple[Stored, float | None, list[Path]]:
    """All captures as one stream, the sample rate if it is stated, and the files that hold them."""
    with warnings.catch_warnings():
        # What the package only warns of is checked below, and is an error here.
        warnings.simplefilter("ignore")
        if path.suffix.lower() == ".sigmf":
            with reading(path):
                recording = sigmf.fromarchive(path, skip_checksum=True)
            files = [path]
        else:
            recording, files = _open_pair(path.with_suffix(".sigmf-meta"))
    data, archived = files[-1], len(files) == 1
    kind = SampleType.parse(str(recording.get_global_field("core:datatype")))
    if recording.num_channels != 1:
        raise ValueError(f"{path} interleaves {recording.num_channels} channels; save one channel to a file")
    base, size = (recording.data_offset, recording.data_size_bytes) if archived else (0, data.stat().st_size)

    with reading(path):
        # Sample indices count from core:offset, the index of the file's first sample.
        origin = recording.get_global_field("core:offset", 0)
        captures = recording.get_captures() or [{"core:sample_start": origin}]
        origin = min(origin, captures[0]["core:sample_start"])
        firsts = [0, *(capture["core:sample_start"] - origin for capture in captures[1:])]
        starts, headers = [], 0
        for first, capture in zip(firsts, captures, strict=True):
            headers += capture.get("core:header_bytes", 0)
            starts.append(base + headers + first * kind.size)
        stops = [
            start + (later - first) * kind.size
            for start, first, later in zip(starts, firsts, firsts[1:], strict=False)
        ]
        stops.append(base + size - recording.get_global_field("core:trailing_bytes", 0))
        annotated = [
            note["core:sample_start"] + note.get("core:sample_count", 0)
            for note in recording.get_annotations()
        ]
    stream = sample_stream(data, kind, list(zip(starts, stops, strict=True)))
    if max(annotated, default=0) - origin > stream.shape[0]:
        raise ValueError(f"{data} is cut off: it ends before the last annotation of its metadata")
    _check_sum(recording, data, base, size)
    rate = recording.get_global_field("core:sample_rate")
    return stream, None if rate is None else check_positive("core:sample_rate", rate), files


def write_sigmf_metadata(
    destination: Path, data: Path, kind: SampleType, sample_rate: float, description: str
) -> None:
    fields = {
        "core:datatype": kind.name,
        "core:sample_rate": sample_rate,
        "core:description": description,
        "core:recorder": "unfolded-jpnce",
        "core:sha512": sigmf.hashing.calculate_sha512(filename=data),
    }
    recording = sigmf.SigMFFile(global_info=fields)
    recording.add_capture(0)
    recording.validate()
    destination.write_text(recording.dumps() + "\n", encoding="utf-8")


def _open_pair(meta: Path) -> tuple[sigmf.SigMFFile, list[Path]]:
    if not meta.is_file():
        raise FileNotFoundError(f"the SigMF metadata {meta} is missing")
    with reading(meta):
        metadata = json.loads(meta.read_bytes())
        data = get_dataset_filename_from_metadata(meta, metadata)
        recording = sigmf.SigMFFile(metadata=metadata)
    if data is None:
        raise FileNotFoundError(f"the SigMF data {meta.with_suffix('.sigmf-data')} is missing")
    return recording, [meta, Path(data)]


def _check_sum(recording: sigmf.SigMFFile, data: Path, start: int, size: int) -> None:
    expected = recording.get_global_field("core:sha512")
    if expected is None:
        return
    digest = hashlib.sha512()
    with data.open("rb") as file:
        file.seek(start)
        for offset in range(0, size, 2**20):
            digest.update(file.read(min(2**20, size - offset)))
    if digest.hexdigest() != str(expected).lower():
        raise ValueError(f"{data} fails its SHA-512 checksum: it is cut off or was changed")
