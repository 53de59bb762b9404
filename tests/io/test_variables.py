"""Files of named arrays. Those in ``written_by`` come from Octave 7's ``save``."""

import os
import struct
import zlib
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import torch

from tests.io.recordings import WRITTEN_BY
from unfolded_jpnce.io.capture import open_capture

pytestmark = pytest.mark.usefixtures("cli")
SAMPLES = np.arange(40) * (1 - 2j) / 64
I, Q = SAMPLES.real.copy(), SAMPLES.imag.copy()  # noqa: E741
SHORTS = (np.stack((I, Q), 1) * 2**14).astype("i2")


def save_v73(name, arrays):
    def fill(group, arrays):
        for key, values in arrays.items():
            if isinstance(values, dict):
                fill(group.create_group(key), values)
            else:
                stored = np.ascontiguousarray(np.atleast_2d(values).T)
                pair = [("real", "<f8"), ("imag", "<f8")]
                group[key] = stored.view(pair) if stored.dtype.kind == "c" else stored

    with h5py.File(name, "w", userblock_size=512) as file:
        fill(file, arrays)


def save_tensors(name, arrays):
    def tensors(value):
        return {k: tensors(v) for k, v in value.items()} if isinstance(value, dict) else torch.tensor(value)

    torch.save(tensors(arrays), name)


SAVERS = pytest.mark.parametrize(
    ("name", "save"), [("a.mat", scipy.io.savemat), ("a.MAT", save_v73), ("a.pt", save_tensors)]
)


def read(name, variable=None):
    return open_capture(Path(name), variable=variable).received.whole().ravel()


@SAVERS
@pytest.mark.parametrize(
    "arrays",
    [
        {"rxWaveform": SAMPLES, "time": np.arange(40.0)},
        {"I": I, "Q": Q},
        {"data_im": Q, "data_re": I},
        {"iq": np.stack((I, Q), 1)},
        {"received": np.stack((I, Q))},
        {"capture": {"settings": {"gain": 3.0}, "iq": SAMPLES}},
        {"received": {"real": I, "imag": Q}, "sent": 0 * SAMPLES},
        {"link": {"received": SAMPLES, "sent": 0 * SAMPLES}},
    ],
    ids=str.split("name pair parts columns rows struct received-struct struct-received"),
)
def test_the_samples_are_found_under_any_name(name, save, arrays):
    save(name, {**arrays, "Fs": 2e6})
    assert np.array_equal(read(name), SAMPLES)
    assert open_capture(Path(name)).sample_rate == 2e6


@SAVERS
def test_two_candidates_need_a_flag(name, save):
    save(name, {"a": {"rx": SAMPLES}, "tx": 0 * SAMPLES, "x": I, "y": Q})
    with pytest.raises(ValueError, match=r"ambiguous.*--variable a\.rx, or another of: tx"):
        read(name)
    assert all(np.array_equal(read(name, variable), SAMPLES) for variable in ("a.rx", "a", "x,y"))
    with pytest.raises(ValueError, match="no variable 'z'; it holds: .*tx"):
        read(name, "z")


@SAVERS
def test_integer_pairs_stand_for_plus_and_minus_one(name, save):
    save(name, {"iq": SHORTS})
    assert np.array_equal(read(name), SAMPLES / 2)


def test_complex_integers_of_v73_are_scaled_too():
    save_v73("a.mat", {"received": SHORTS.view([("real", "<i2"), ("imag", "<i2")])})
    assert np.array_equal(read("a.mat"), SAMPLES / 2)


@pytest.mark.parametrize(("matlab_class", "scale"), [(10, 1 / 2), (6, 2**14)], ids=["int16", "double"])
def test_the_class_says_whether_stored_integers_are_scaled(matlab_class, scale):
    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    head = element(6, struct.pack("<II", 0x800 | matlab_class, 0)) + element(5, struct.pack("<ii", 40, 1))
    body = head + element(1, b"received") + b"".join(element(3, part.tobytes()) for part in SHORTS.T)
    Path("a.mat").write_bytes(b"MATLAB 5.0".ljust(124) + b"\x00\x01IM" + element(14, body))
    assert np.array_equal(read("a.mat"), SAMPLES * scale)


@pytest.mark.parametrize("kind", ["text", "v7", "hdf5"])
def test_octaves_files(kind):
    path = WRITTEN_BY / f"octave_{kind}.mat"
    assert np.array_equal(read(path, "rx"), SAMPLES)
    assert np.array_equal(read(path, "k"), SAMPLES / 2)
    assert open_capture(path, variable="rx").sample_rate == 2e6
    cube = open_capture(path, variable="cube").received.whole()
    assert np.array_equal(cube, SAMPLES[:12].reshape((2, 3, 2), order="F"))


def test_octave_text_that_is_cut_off():
    Path("a.mat").write_bytes((WRITTEN_BY / "octave_text.mat").read_bytes()[:-40])
    with pytest.raises(ValueError, match="cut off"):
        read("a.mat", "k")


def test_numpy_files_with_other_names_and_pairs():
    np.savez("a.npz", SAMPLES, notes=np.array([{}], dtype=object))
    np.save("a.npy", np.stack((I, Q), 1).astype("f4"))
    assert all(np.array_equal(read(name), SAMPLES) for name in ("a.npz", "a.npy"))


@pytest.mark.parametrize(
    "tensor",
    [
        torch.tensor(SAMPLES).conj().resolve_conj().conj(),
        torch.tensor(SAMPLES, requires_grad=True),
        torch.view_as_real(torch.tensor(SAMPLES)).bfloat16(),
    ],
)
def test_a_lone_tensor(tensor):
    torch.save(tensor, "a.pt")
    assert np.array_equal(read("a.pt"), SAMPLES)


def test_no_code_in_a_tensor_file_is_run():
    class Trap:
        def __reduce__(self):
            return os.mkdir, ("ran",)

    torch.save({"received": torch.tensor(SAMPLES), "trap": Trap()}, "a.pt")
    with pytest.raises(ValueError, match="running its code"):
        read("a.pt")
    assert not Path("ran").exists()


def test_small_files_that_would_fill_the_memory_are_refused():
    torch.save(torch.zeros(1, dtype=torch.complex64).expand(2**40), "view.pt")
    with h5py.File("unwritten.mat", "w") as file:
        file.create_dataset("received", (1, 2**40), np.complex64, chunks=(1, 1024))
    scipy.io.savemat("struct.mat", {"rx": {"iq": SAMPLES}})
    whole = Path("struct.mat").read_bytes()
    packed = zlib.compress(struct.pack("<II", 14, 3 * 2**30) + whole[136:])
    Path("struct.mat").write_bytes(whole[:128] + struct.pack("<II", 15, len(packed)) + packed)
    for name in ("view.pt", "unwritten.mat", "struct.mat"):
        with pytest.raises(ValueError, match="unpacks to .* over the limit"):
            open_capture(Path(name)).received.read((slice(9), 0))
