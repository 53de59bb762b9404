"""WAV, raw and GNU Radio files. Those in ``written_by`` come from GNU Radio 3.10's own sink."""

import gc
import io
import os
import struct
import threading
from pathlib import Path

import numpy as np
import pytest
import scipy.io.wavfile
import soundfile

from tests.io.recordings import WRITTEN_BY, samples_of
from unfolded_jpnce.io.capture import open_capture
from unfolded_jpnce.io.frame_array import read_vector
from unfolded_jpnce.io.samples import SampleType

pytestmark = pytest.mark.usefixtures("cli")
LEVELS = np.arange(-100, 100).reshape(-1, 2)
SAMPLES = LEVELS @ [1, 1j] / 128
RAMP = np.arange(40) * (1 - 2j)


def wave(data, bits, size=None):
    """As SDR programs write it: the extensible header, and a chunk of their own."""
    guid = b"\x01\x00\x00\x00\x00\x00\x10\x00\x80\x00\x00\xaa\x00\x38\x9b\x71"
    layout = struct.pack("<HHIIHHHHI", 0xFFFE, 2, 48_000, 12_000 * bits, bits // 4, bits, 22, bits, 3) + guid
    body = b"WAVEfmt " + struct.pack("<I", 40) + layout + b"auxi" + struct.pack("<I", 6) + bytes(6)
    body += b"data" + struct.pack("<I", size or len(data)) + data
    return b"RIFF" + struct.pack("<I", len(body)) + body


@pytest.mark.parametrize(
    "values",
    [
        (LEVELS + 128).astype("u1"),
        (LEVELS << 8).astype("i2"),
        (LEVELS << 24).astype("i4"),
        (LEVELS / 128).astype("f4"),
        LEVELS / 128,
    ],
    ids=lambda values: values.dtype.name,
)
def test_wav_of_every_type(values):
    scipy.io.wavfile.write("a.WAV", 2_000_000, values)
    capture = open_capture(Path("a.WAV"))
    assert (capture.sample_rate, capture.received.shape) == (2e6, (100,))
    assert np.array_equal(read_vector(capture.received, 10, 500), SAMPLES[10:])


@pytest.mark.parametrize(("name", "size"), [("a.wav", None), ("a.iq", None), ("piped.wav", 2**32 - 1)])
def test_24_bit_wav(name, size):
    Path(name).write_bytes(
        wave((LEVELS << 16).astype("<i4").view("u1").reshape(-1, 4)[:, :3].tobytes(), 24, size)
    )
    assert np.array_equal(samples_of(name), SAMPLES)


def saved_wav(kind, subtype="PCM_16", **options):
    soundfile.write(file := io.BytesIO(), LEVELS / 128, 48_000, subtype, format=kind, **options)
    return file.getvalue()


@pytest.mark.parametrize("subtype", ["PCM_U8", "PCM_16", "PCM_24", "FLOAT"])
@pytest.mark.parametrize("stated", [0, 30])
@pytest.mark.parametrize(("kind", "order"), [("WAV", "little"), ("WAV", "big"), ("RF64", "little")])
def test_a_wav_with_a_stale_size_is_read_to_its_end(kind, order, subtype, stated):
    data = bytearray(saved_wav(kind, subtype, endian="BIG" if order == "big" else "FILE"))
    first = data.index(b"data") + 8
    place = 28 if kind == "RF64" else first - 4
    data[place : place + 4] = ((len(data) - first) * stated // 100).to_bytes(4, order)
    Path("a.wav").write_bytes(data)
    with pytest.warns(UserWarning, match=f"states {stated} samples, but it holds 100"):
        assert np.array_equal(read_vector(open_capture(Path("a.wav")).received, 10, 500), SAMPLES[10:])


TAGS = b"LIST" + struct.pack("<I", 5) + b"INFOa\0" + b"id3 " + struct.pack("<I", 12) + bytes(12)


@pytest.mark.filterwarnings("error")
def test_chunks_after_the_samples_are_not_samples():
    Path("a.wav").write_bytes(saved_wav("WAV") + TAGS)
    assert np.array_equal(samples_of("a.wav"), SAMPLES)


@pytest.mark.skipif(os.name == "nt", reason="needs sparse files")
@pytest.mark.parametrize("after", [b"", TAGS])
def test_a_size_that_wrapped_at_4_gib(after):
    whole = saved_wav("WAV")
    with Path("a.wav").open("wb") as file:
        file.write(whole[:44])
        file.seek(2**32, io.SEEK_CUR)
        file.write(whole[44:] + after)
    with pytest.warns(UserWarning, match="states 100 samples"):
        received = open_capture(Path("a.wav")).received
    assert np.array_equal(read_vector(received, 2**30, 2**31), SAMPLES)
    Path("a.wav").unlink()


@pytest.mark.parametrize("kind", ["RF64", "W64"])
def test_a_cut_wav_of_64_bit_sizes(kind):
    Path("a.wav").write_bytes(saved_wav(kind))
    assert np.array_equal(samples_of("a.wav"), SAMPLES)
    Path("a.wav").write_bytes(saved_wav(kind)[:-100])
    with pytest.raises(ValueError, match="300 of its 400 bytes"):
        samples_of("a.wav")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", ["WAV", "WAVEX", "RF64", "W64", "FLAC"])
def test_whole_files_of_an_odd_length(kind):
    soundfile.write("a.wav", LEVELS[:99] / 128, 48_000, "PCM_24", format=kind)
    assert np.array_equal(samples_of("a.wav"), SAMPLES[:99])


def saved_npy():
    np.save(file := io.BytesIO(), SAMPLES)
    return file.getvalue()


PIPED = {
    "raw, stopped within a sample": SAMPLES.astype("c8").tobytes() + bytes(3),
    "WAV": saved_wav("WAV"),
    "NumPy": saved_npy(),
    "text": "".join(f"{z}\n" for z in SAMPLES).encode(),
}


@pytest.mark.parametrize("kind", PIPED)
def test_standard_input_leaves_no_copy_behind(kind, monkeypatch):
    Path("piped").write_bytes(PIPED[kind])
    with Path("piped").open() as file:
        monkeypatch.setattr("sys.stdin", file)
        capture = open_capture(Path("-"))
    received, copy = capture.received.changed(np.conj), capture.files[0]
    del capture
    assert np.array_equal(received.whole().ravel(), SAMPLES.conj())
    del received
    gc.collect()
    assert not copy.parent.exists()


@pytest.mark.skipif(os.name == "nt", reason="needs named pipes")
def test_a_named_pipe_goes_by_its_suffix_and_is_named_in_errors():
    def through(data):
        threading.Thread(target=Path("live.ci8").write_bytes, args=[data], daemon=True).start()
        return samples_of("live.ci8")

    os.mkfifo("live.ci8")
    assert np.array_equal(through(LEVELS.astype("i1").tobytes()), SAMPLES)
    with pytest.raises(ValueError, match=r"^live\.ci8 is empty"):
        through(b"")


def test_bad_wav():
    scipy.io.wavfile.write("mono.wav", 8000, LEVELS[:, 0].astype("i2"))
    Path("cut.wav").write_bytes(wave(bytes(400), 16)[:-100])
    Path("other.wav").write_bytes(bytes(400))
    for name, message in (("mono", "real-valued"), ("cut", "300 of its 400 bytes"), ("other", "not a .wav")):
        with pytest.raises(ValueError, match=message):
            samples_of(f"{name}.wav")


@pytest.mark.parametrize(
    ("names", "ours"),
    [
        ("fc32 CF32 float complex64", "cf32_le"),
        ("fc64 CF64 double", "cf64_le"),
        ("sc16 CS16 short", "ci16_le"),
        ("sc8 CS8", "ci8"),
        ("CU8", "cu8"),
        ("CS32", "ci32_le"),
        ("sc16_be", "ci16_be"),
    ],
)
def test_the_type_names_of_uhd_and_soapysdr(names, ours):
    assert {SampleType.parse(name).name for name in names.split()} == {ours}


@pytest.mark.parametrize(("name", "message"), [("CS12", "packs"), ("S16", "real-valued"), ("cf8", "unknown")])
def test_types_that_are_not_read(name, message):
    with pytest.raises(ValueError, match=message):
        SampleType.parse(name)


@pytest.mark.parametrize("name", ["inline.dat", "detached.dat", "detached.dat.hdr"])
def test_gnuradios_metadata_sink(name):
    capture = open_capture(WRITTEN_BY / f"gnuradio_{name}")
    assert np.array_equal(capture.received.whole(), RAMP)
    # The stream's time jumps to 32 ms at sample 25.
    assert (capture.sample_rate, capture.gaps) == (1000, [(25, 7)])


def test_gnuradios_shorts_and_a_sink_that_was_killed():
    assert np.array_equal(
        samples_of(WRITTEN_BY / "gnuradio_short.dat") * 2**15, np.arange(80.0).view(complex)
    )
    whole = (WRITTEN_BY / "gnuradio_inline.dat").read_bytes()
    Path("killed.dat").write_bytes(
        whole.replace(b"bytes\x0b" + (120).to_bytes(8), b"bytes\x0b" + bytes(8))[:-3]
    )
    assert np.array_equal(samples_of("killed.dat"), RAMP[:-1])
    Path("cut.dat").write_bytes(whole[:-8])
    with pytest.raises(ValueError, match="cut off"):
        samples_of("cut.dat")
