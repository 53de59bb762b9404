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
        (lines("{n},{i}"), "real-valued"),
        ("no,numbers\nat,all\n", "no table of numbers"),
    ],
)
def test_bad_tables(text, message):
    with pytest.raises(ValueError, match=message):
        read(text)
