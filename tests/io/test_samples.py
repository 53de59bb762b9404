from pathlib import Path

import numpy as np
import pytest
import sigmf
from hypothesis import given
from hypothesis import strategies as st

from tests.io.recordings import edit_metadata, samples_of
from unfolded_jpnce.io.capture import open_capture
from unfolded_jpnce.io.frame_array import read_vector
from unfolded_jpnce.io.samples import SampleType


@given(
    st.sampled_from(["cf32", "cf64", "ci8", "ci16", "ci32", "cu8", "cu16"]), st.sampled_from(["_le", "_be"])
)
def test_sample_types_round_trip(name, order):
    kind, values = SampleType.parse(name + order), np.arange(-128, 128) / 128 * (1 + 0j) + 0.25j
    assert np.array_equal(kind.decode(kind.encode(values)), values)


@pytest.mark.parametrize("sample_type", ["ci16_le", "ci16_be", "cu8", "cf32_be", "cf64_le"])
def test_the_sigmf_package_reads_what_we_read(cli, sample_type):
    cli("simulate", "a.sigmf-meta", "--frames", 3, "--sample-type", sample_type)
    recording = sigmf.fromfile("a.sigmf-meta")
    assert np.allclose(samples_of("a.sigmf-data"), recording.read_samples(), rtol=1e-6)
    recording.archive("b.sigmf")
    assert np.array_equal(samples_of("b.sigmf"), samples_of("a.sigmf-meta"))


def test_captures_with_headers_are_one_stream(cli):
    cli("simulate", "a.sigmf-meta", "--frames", 3, "--sample-type", "ci16")
    expected, data = samples_of("a.sigmf-meta"), Path("a.sigmf-data").read_bytes()
    Path("a.sigmf-data").unlink()
    Path("a.dat").write_bytes(b"head!" + data[:2400] + b"mid" + data[2400:] + b"tail!!!")

    def split(metadata):
        del metadata["global"]["core:sha512"]
        metadata["global"].update({"core:dataset": "a.dat", "core:trailing_bytes": 7})
        metadata["captures"] = [
            {"core:sample_start": s, "core:header_bytes": h} for s, h in ((0, 5), (600, 3))
        ]

    edit_metadata("a.sigmf-meta", split)
    assert np.array_equal(samples_of("a.sigmf-meta"), expected)
    assert np.array_equal(
        read_vector(open_capture(Path("a.sigmf-meta")).received, 590, 610), expected[590:610]
    )
