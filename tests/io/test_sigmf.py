import gzip
import io
import json
import tarfile
import zipfile
from pathlib import Path

import numpy as np
import pytest
import sigmf

from tests.io.recordings import samples_of
from unfolded_jpnce.io.capture import open_capture

pytestmark = pytest.mark.usefixtures("cli")
IQ = np.arange(-100, 100, dtype="<i2")
DATA, SAMPLES = IQ.tobytes(), IQ.reshape(-1, 2) @ [1, 1j] / 2**15


def metadata(captures=({"sample_start": 0},), annotations=(), **fields):
    def core(entries):
        return {f"core:{key}": value for key, value in entries.items()}

    parts = {"captures": [*map(core, captures)], "annotations": [*map(core, annotations)]}
    return json.dumps({"global": core({"datatype": "ci16_le", **fields}), **parts}).encode()


def pair(meta=None, data=DATA, names=("a.sigmf-meta", "a.sigmf-data")):
    for name, content in zip(names, (meta or metadata(), data), strict=True):
        Path(name).write_bytes(content)
    return Path(names[0])


def archive(name, members, packing=""):
    if packing == "zip":
        with zipfile.ZipFile(name, "w", zipfile.ZIP_DEFLATED) as out:
            for member, content in members.items():
                out.writestr(member, content)
        return Path(name)
    with tarfile.open(name, f"w:{packing}") as out:
        for member, content in members.items():
            info = tarfile.TarInfo(member)
            info.size = len(content)
            out.addfile(info, io.BytesIO(content))
    return Path(name)


@pytest.mark.parametrize(
    ("name", "packing"),
    [
        ("a.sigmf", ""),
        ("a.sigmf.gz", "gz"),
        ("A.SIGMF.XZ", "xz"),
        ("a.sigmf.tar.bz2", "bz2"),
        ("a.SigMF.zip", "zip"),
        ("a.sigmf", "gz"),
    ],
)
def test_archives_of_every_packing_with_header_and_trailing_bytes(name, packing):
    captures = [{"sample_start": 0, "header_bytes": 5}, {"sample_start": 30, "header_bytes": 3}]
    members = {
        "r/._r.sigmf-meta": b"macOS",
        "r/r.SIGMF-DATA": b"head!" + DATA[:120] + b"mid" + DATA[120:] + bytes(8),
        "r/r.sigmf-meta": metadata(captures, trailing_bytes=8),
    }
    assert np.array_equal(samples_of(archive(name, members, packing)), SAMPLES)
    Path(name).write_bytes(Path(name).read_bytes()[: 1700 if not packing else -30])
    with pytest.raises(ValueError, match="cut off"):
        samples_of(name)


@pytest.mark.pinned
@pytest.mark.parametrize("suffix", ["gz", "xz", "zip"])
def test_what_the_sigmf_package_compresses(cli, suffix):
    cli("simulate", "a.sigmf-meta", "--frames", 1)
    sigmf.fromfile("a.sigmf-meta").archive(f"b.sigmf.{suffix}", compression=suffix)
    assert np.array_equal(samples_of(f"b.sigmf.{suffix}"), samples_of("a.sigmf-meta"))


def test_several_recordings_need_a_flag():
    members = {
        f"{name}/{name}.sigmf-{part}": content
        for name, data in (("one", DATA[:40]), ("two", DATA))
        for part, content in (("meta", metadata()), ("data", data))
    }
    path = archive("a.sigmf", members)
    with pytest.raises(ValueError, match="--recording one, or another of: two"):
        open_capture(path)
    with pytest.raises(ValueError, match="no recording 'three'"):
        open_capture(path, recording="three")
    assert np.array_equal(open_capture(path, recording="two").received.whole(), SAMPLES)


@pytest.mark.parametrize("names", [("A.SIGMF-META", "A.SIGMF-DATA"), ("a.SigMF-Meta", "a.sigmf-data")])
def test_letter_case(names):
    pair(names=names)
    assert all(np.array_equal(samples_of(name), SAMPLES) for name in names)


@pytest.mark.parametrize("origin", [0, 5000], ids=["captures from 0", "captures from the offset"])
def test_offset_and_global_index(origin):
    captures = [{"sample_start": origin + s, "global_index": g} for s, g in ((0, 7), (20, 27), (60, 1e3))]
    notes = [{"sample_start": 5090, "sample_count": 10}]
    capture = open_capture(pair(metadata(captures, notes, offset=5000)))
    assert np.array_equal(capture.received.whole(), SAMPLES)
    assert capture.gaps == [(60, 933)]
    with pytest.raises(ValueError, match="ends before the last annotation"):
        open_capture(pair(metadata(captures, notes, offset=5000), DATA[:-4]))


@pytest.mark.parametrize("captures", [[], [{"frequency": 2.4e9}]])
def test_captures_may_say_nothing(captures):
    assert np.array_equal(samples_of(pair(metadata(captures))), SAMPLES)


@pytest.mark.parametrize(
    ("meta", "message"),
    [
        (b"[]", "no 'global'"),
        (b'{"global": {}}', "core:datatype"),
        (metadata([{"sample_start": 0}, {"sample_start": 50}, {"sample_start": 9}]), "not in the order"),
        (metadata(trailing_bytes=-4), "core:trailing_bytes"),
        (metadata([{"sample_start": 0}, {"sample_start": 500}]), "cut off"),
    ],
)
def test_bad_metadata(meta, message):
    with pytest.raises(ValueError, match=message):
        open_capture(pair(meta))


def test_an_archive_is_refused_by_the_size_that_it_states():
    info = tarfile.TarInfo("a/a.sigmf-data")
    info.size = 3 * 2**30
    Path("a.sigmf.gz").write_bytes(gzip.compress(info.tobuf() + bytes(20_000)))
    with pytest.raises(ValueError, match="unpacks to 3,072 MiB or more.*unpack it yourself"):
        samples_of("a.sigmf.gz")


def test_an_archive_may_not_unpack_to_more_than_it_states(monkeypatch):
    monkeypatch.setattr("unfolded_jpnce.io.archive._MOST_HEADER_BYTES", 2**16)
    Path("a.sigmf.gz").write_bytes(gzip.compress(bytes(2**20)))
    with pytest.raises(ValueError, match="far more than its members"):
        samples_of("a.sigmf.gz")
