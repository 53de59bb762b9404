import re
from pathlib import Path

import numpy as np
import pytest

from tests.support import noise
from unfolded_jpnce.io.capture import open_capture

pytestmark = pytest.mark.usefixtures("cli")
SAMPLES = noise(40).numpy().round(4)


def read(text, variable=None, encoding="utf-8", name="a.csv"):
    Path(name).write_bytes(text.encode(encoding))
    return open_capture(Path(name), variable=variable).received.whole()


def lines(layout, header=""):
    return header + "".join(layout.format(n=n, i=z.real, q=z.imag, z=z) + "\n" for n, z in enumerate(SAMPLES))


TEXTS = {
    "plain": lines("{i},{q}"),
    "spaces and exponents": lines("  {i:.4e}   {q:.4E}"),
    "tabs": lines("{i}\t{q}"),
    "trailing comma and blank rows": lines("{i}, {q},") + "\n,,\n",
    "quoted": lines('"{i}","{q}"', '"I","Q"\n'),
    "Q first": lines("{q},{i}", "Imag (V),Real (V)\n"),
    "units": lines("{q},{i}", "Q,I\nV,V\n"),
    "minus as brackets": re.sub(r"-([\d.]+)", r"(\1)", lines("{i},{q}")),
    "pandas": lines("{n},{i},{q}", ",0,1\n"),
    "time without a header": lines("{n}e-6,{i},{q}"),
    "more columns": lines("{n},{i},{q},7,OK", "n,rx_I,rx_Q,gain,flag\n"),
    "decimal commas": lines("{i};{q}", "sep=;\nI;Q\n").replace(".", ","),
    "quoted decimal commas": lines('"{i}","{q}"').replace(".", ","),
    "instrument": lines("{i},{q}", "Model,X1\nSampleRate,1e6\n\n# comment\nI,Q\n"),
    "NumPy": lines(" {z}"),
    "MATLAB": lines("{i}{q:+}i"),
    "MATLAB's display": lines("{i} {q:+}i").replace(" +", " + ").replace(" -", " - "),
    "C++": lines("({i},{q})"),
    "indexed complex": lines("{n},{z}", ",x\n"),
    "one row": lines("{i}{q:+}i").replace("\n", ","),
    "two rows": "\n".join(",".join(map(str, part)) for part in (SAMPLES.real, SAMPLES.imag)),
    "pandas without its index": lines("{i},{q}", "0,1\n"),
    "a note beside the first row": lines("{i},{q}").replace("\n", ",Rate,1e6\n", 1),
    "a setting above the first row": lines("{i},{q}", "Rate,1e6\n"),
    "a decimal point only in the times": lines("{n}#5;{i};{q}").replace(".", ",").replace("#", "."),
    "typographic minus": lines("{i},{q}").replace("-", "−"),
}


@pytest.mark.parametrize("kind", TEXTS)
def test_tables_as_programs_save_them(kind):
    assert np.array_equal(read(TEXTS[kind]).ravel(), SAMPLES)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("ending", ["\r\n", "\r"])
def test_encodings_and_line_endings(encoding, ending):
    text = lines("{i},{q}", "I [µV],Q [µV]\n" * (encoding == "cp1252")).replace("\n", ending)
    assert np.array_equal(read(text, encoding=encoding), SAMPLES)


@pytest.mark.parametrize("name", ["a.dat", "a.mat"])
def test_text_is_known_by_its_content(name):
    assert np.array_equal(read(TEXTS["tabs"], name=name), SAMPLES)


def test_a_table_of_frames():
    np.savetxt("a.txt", SAMPLES.reshape(2, 20).repeat(2, 0), delimiter=",")
    assert np.array_equal(open_capture(Path("a.txt")).received.whole()[::2].ravel(), SAMPLES)


@pytest.mark.parametrize(
    ("text", "flag", "value"),
    [
        (lines("{q},{i},{i},{q}"), "--variable 1,2", "3,4"),
        (lines("{q},{i},{i},{q}", "tx_i,tx_q,rx_i,rx_q\n"), "--variable tx_i,tx_q", "rx_i,rx_q"),
        (lines("{i}\n{q}"), "--variable interleaved", "interleaved"),
    ],
)
def test_an_ambiguous_table_names_the_flag_that_settles_it(text, flag, value):
    with pytest.raises(ValueError, match=flag):
        read(text)
    assert np.array_equal(read(text, value), SAMPLES)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TEXTS["plain"] + "0.5\n", "line 41"),
        ("1,2\n3,#VALUE!\n" + TEXTS["plain"], "line 2"),
        ("I,Q\nn/a,2\n" + TEXTS["plain"], "line 2"),
        ("n/a,2\n" + TEXTS["plain"], "line 1"),
        ("0.5,oops\n" + TEXTS["plain"], "line 1"),
        ("oops,2,3\n" + lines("{n},{i},{q}"), "line 1"),
        (",2\n" + TEXTS["plain"], "line 1"),
        (TEXTS["plain"] + "#N/A,#N/A\n" + TEXTS["plain"], "line 41"),
        ("12,-3\n" + "12,345,-23,456\n" * 20, "line 1.*thousands"),
        ("12,-3\n" * 20 + "1,345,-23\n", "line 21.*thousands"),
        ("mag,phase\n1,0\n-3,1\n", "dB"),
        ("mag,phase\n" + "".join(f"1,{n}\n" for n in range(50)), "deg or rad"),
        (lines("{n},{i}"), "real-valued"),
        ("no,numbers\nat,all\n", "no table of numbers"),
    ],
)
def test_bad_tables(text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


@pytest.mark.parametrize("scale", [400, 1e5, 1e7])
@pytest.mark.parametrize("decimals", [0, 2])
@pytest.mark.parametrize(
    ("layout", "marks"),
    [
        ("{}\t{}", ",."),
        ('"{}","{}"', ",."),
        ("{} {}", ",."),
        ("{};{}", ".,"),
        ("{};{}", "\xa0,"),
        ("{}\t{}", " ,"),
        ("{};{}", "'."),
    ],
)
def test_thousands_separators(scale, decimals, layout, marks):
    # The recording is quiet for longer than its layout is judged.
    levels = np.r_[3 * noise(1100).numpy(), scale * noise(60, seed=1).numpy()].astype(complex).round(decimals)
    local = str.maketrans(",.", marks)
    rows = (layout.format(*(f"{x:,.{decimals}f}".translate(local) for x in (z.real, z.imag))) for z in levels)
    assert np.allclose(read("\n".join(rows)), levels, rtol=1e-12)


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("1,234;-56,789\n12,000;3,141\n", [1.234 - 56.789j, 12 + 3.141j]),
        ("1,234;-56,789\n12;0,141\n", [1.234 - 56.789j, 12 + 0.141j]),
        ("1,234;-56,789\n12;3,141\n", [1234 - 56789j, 12 + 3141j]),
        ("(1,234)\t5\n12\t(3)\n", [-1234 + 5j, 12 - 3j]),
        ("12,34,567\t5\n1,000\t3\n", [1234567 + 5j, 1000 + 3j]),
        ('"(12,345)"\n"(3,-4)"\n', [[12 + 345j], [3 - 4j]]),
        ("0,1\n3,-4\n", [1j, 3 - 4j]),
    ],
)
def test_the_other_cells_settle_a_cell_that_has_two_readings(text, values):
    assert read(text).tolist() == values


SIZE, ANGLE = np.abs(SAMPLES.astype(complex)), np.angle(SAMPLES.astype(complex))
POLAR = {
    "magnitude,phase": (SIZE, ANGLE),
    "Amplitude,Angle": (SIZE, np.degrees(ANGLE) % 360),
    "PHASE (°),Mag (dB)": (np.degrees(ANGLE), 20 * np.log10(SIZE)),
    "rxPower,rxPhase_rad": (SIZE**2, np.unwrap(ANGLE)),
    "Time,Level,Phase\ns,dBm,deg": (np.arange(40), 20 * np.log10(SIZE), np.degrees(ANGLE)),
    "abs,arg,I,Q": (0 * SIZE, ANGLE, SAMPLES.real, SAMPLES.imag),
    "In-phase amplitude,Quadrature amplitude": (SAMPLES.real, SAMPLES.imag),
}


@pytest.mark.parametrize("header", POLAR)
def test_a_header_says_what_the_columns_are(header):
    rows = (",".join(map(str, row)) for row in zip(*POLAR[header], strict=True))
    assert np.allclose(read("\n".join([header, *rows])), SAMPLES, atol=1e-6)


def test_named_arrays_of_magnitude_and_phase():
    np.savez("a.npz", mag_db=20 * np.log10(SIZE), phase=ANGLE)
    for variable in (None, "phase,mag_db"):
        assert np.allclose(open_capture(Path("a.npz"), variable=variable).received.whole(), SAMPLES)


@pytest.mark.parametrize("unit", [1, 180 / np.pi])
def test_magnitude_and_phase_without_a_header_are_refused(unit):
    text = "".join(f"{abs(z)},{unit * np.angle(z)}\n" for z in noise(500).numpy())
    with pytest.raises(ValueError, match="magnitude and a phase.*--variable 1,2"):
        read(text)
    assert len(read(text, "1,2")) == 500
