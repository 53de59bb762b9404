"""Samples as a table of text, as programs and spreadsheets save it."""

import re
from collections.abc import Iterable
from dataclasses import replace
from itertools import islice, zip_longest
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from unfolded_jpnce.io.polar import looks_polar, polar_pairs
from unfolded_jpnce.io.samples import SampleType, Spool, sample_stream
from unfolded_jpnce.io.stored import Capture, Stored
from unfolded_jpnce.io.table_text import (
    MISSING,
    SAMPLED_LINES,
    Layout,
    Line,
    cells,
    decimal_marks,
    is_comment,
    layout_of,
    lines_of,
    number,
)
from unfolded_jpnce.io.variables import from_parts, listed, name_pairs, paired

TABLE_SUFFIXES = (".csv", ".tsv", ".txt")
INTERLEAVED = "interleaved"
# A table with more columns holds frames, or a recording along its rows.
_MOST_NAMED_COLUMNS = 15
_BATCH_CELLS = 2**16
_INTEGER = re.compile(r"[+-]?\d+")


def is_text(path: Path) -> bool:
    with path.open("rb") as file:
        head = file.read(4096)
    # Unsigned bytes near their middle can be printable too, but have no lines.
    return b"\n" in head and re.fullmatch(rb"(\xef\xbb\xbf)?[\t\r\n -~]*", head) is not None


def read_table(path: Path, variable: str | None) -> Capture:
    """``variable`` names or numbers one column, or two with a comma for I and Q; or is ``interleaved``."""
    head = list(islice(lines_of(path), SAMPLED_LINES))
    layout = layout_of(path, head)
    header, first = _header(head, layout)

    def data() -> Iterable[Line]:
        return (
            line for line in islice(lines_of(path), first, None) if not is_comment(line[1], layout.delimiter)
        )

    layout = replace(layout, decimals=decimal_marks(layout, data()))
    names = [header[c] if len(header) == layout.width and header[c] else str(c + 1) for c in layout.columns]
    values, is_complex = _spooled(path, layout, data())
    width = len(layout.columns)

    def read(index: tuple[Any, ...]) -> NDArray[Any]:
        rows, columns = index
        block = rows if isinstance(rows, slice) else slice(rows, rows + 1)
        start, stop, _ = block.indices(values.shape[0] // width)
        part = values.read((slice(start * width, stop * width),)).reshape(-1, width)[:, columns]
        return part if isinstance(rows, slice) else part[0]

    table = Stored((values.shape[0] // width, width), values.dtype, read)
    if variable == INTERLEAVED:
        return Capture(_interleaved(path, values), [path])
    if variable is None and (width > _MOST_NAMED_COLUMNS or width == 1):
        return Capture(_whole_table(path, table, is_complex), [path])
    if variable is None:
        chosen = _likely_columns(path, table, names, is_complex)
    else:
        chosen = [_column(path, name.strip(), names, layout) for name in variable.split(",")]
    columns, chosen_names = [table.at(1, column) for column in chosen], [names[column] for column in chosen]
    is_plain = chosen == [0, 1] == list(range(width)) and not polar_pairs(chosen_names)
    taken_from = None if variable or is_plain else " and ".join(chosen_names)
    if is_complex[chosen].tolist() == [True]:
        return Capture(columns[0], [path], taken_from=taken_from)
    if is_complex[chosen].tolist() != [False, False]:
        raise ValueError(f"--variable must be one complex column of {path}, or two real ones for I and Q")
    parts = [column.changed(np.real) for column in columns]
    is_named = variable or _pairs(chosen_names)
    if not is_named and looks_polar(*(part.read((slice(_BATCH_CELLS),)) for part in parts)):
        raise ValueError(
            f"the columns of {path} look like a magnitude and a phase. Name them in a header, such as "
            f"'magnitude [dB],phase [deg]'; or if they are I and Q, give --variable {','.join(chosen_names)}"
        )
    return Capture(from_parts(path, chosen_names, parts), [path], taken_from=taken_from)


def _header(head: list[Line], layout: Layout) -> tuple[list[str], int]:
    """The columns' names with any units, and where the data begin, however damaged their first lines are."""
    first = next(index for index, (_, line) in enumerate(head) if layout.numbers(line))
    rows = [cells(line.lstrip("#% "), layout.delimiter) for _, line in head[: first + 2]]
    if len(rows) == first + 2 and layout.width > 1 and _is_numbering(rows[first]):
        is_sample = layout.width == 2 and any(map(_INTEGER.fullmatch, rows[first + 1]))
        if not is_sample and not any(map(_pairs, rows[:first])):
            return [], first + 1
    named = [index for index, row in enumerate(rows[:first]) if len(row) == layout.width and _pairs(row)]
    if not named:
        while first and _is_damaged(head[first - 1][1], layout):
            first -= 1
        return rows[first - 1] if first else [], first
    below = range(named[-1] + 1, first)
    first = next((index for index in below if any(number(cell) is not None for cell in rows[index])), first)
    # A row of units tells a magnitude's and a phase's.
    units = rows[named[-1] + 1 : first] if polar_pairs(rows[named[-1]]) else []
    return [" ".join(words).strip() for words in zip_longest(rows[named[-1]], *units, fillvalue="")], first


def _is_damaged(line: str, layout: Layout) -> bool:
    """Whether a line above the first whole row is a row too. A title or a setting begins with a word."""
    row = cells(line, layout.delimiter)[layout.columns[0] :]
    if is_comment(line, layout.delimiter) or not row or row[0] == "" and _is_numbering(row[1:]):
        return False
    numeric = [number(cell) is not None for cell in row]
    if len(row) == len(layout.columns) and (numeric[0] or 2 * sum(numeric) > len(row)):
        return True
    return len(row) > 1 and all(
        known or MISSING.fullmatch(cell) for known, cell in zip(numeric, row, strict=True)
    )


def _is_numbering(row: list[str]) -> bool:
    """As pandas heads the columns that have no name."""
    return row == [str(index) for index in range(len(row))]


def _pairs(names: list[str]) -> list[list[str]]:
    return name_pairs(names) or polar_pairs(names)


def _spooled(path: Path, layout: Layout, lines: Iterable[Line]) -> tuple[Stored, NDArray[np.bool_]]:
    """All numbers, row after row, and which columns have imaginary parts."""
    spool, is_complex = Spool(), np.zeros(len(layout.columns), bool)
    data = iter(lines)
    while batch := list(islice(data, _BATCH_CELLS // layout.width + 1)):
        rows = [layout.numbers(line) for _, line in batch]
        if None in rows:
            place, line = batch[rows.index(None)]
            is_ragged = layout.delimiter == "," and len(cells(line, ",")) != layout.width and "," in line
            is_grouped = is_ragged and any(re.search(r"\d,\d{3}(?!\d)", text) for _, text in batch)
            raise ValueError(
                f"line {place} of {path} does not hold {len(layout.columns)} numbers as the others do: "
                f"{line[:60]!r}" + ". If it has commas between thousands, save it without them" * is_grouped
            )
        values = np.array(rows, "<c16")
        is_complex |= values.imag.any(0)
        spool.file.write(values.tobytes())
    return sample_stream(path, SampleType.parse("cf64"), [(0, spool.file.tell())], spool), is_complex


def _interleaved(path: Path, values: Stored) -> Stored:
    count, odd = divmod(values.shape[0], 2)
    if odd:
        raise ValueError(f"{path} holds an odd number of values, so they are not pairs of I and Q")

    def read(index: tuple[Any, ...]) -> NDArray[Any]:
        start, stop, _ = index[0].indices(count)
        return values.read((slice(2 * start, 2 * stop),)).real.copy().view(complex)

    return Stored((count,), values.dtype, read)


def _whole_table(path: Path, table: Stored, is_complex: NDArray[np.bool_]) -> Stored:
    if table.shape[1] > 1 and table.shape[0] <= 2:
        # Each read would take a whole row from the disk.
        table = Stored.of(table.whole())
    if is_complex.any():
        return table
    if table.shape[0] == 2:
        return paired(path, *(table.at(0, row).changed(np.real) for row in range(2)))
    raise ValueError(
        f"{path} is real-valued; complex IQ samples are needed. If its values are I and Q in turn, give "
        f"--variable {INTERLEAVED}"
    )


def _likely_columns(path: Path, table: Stored, names: list[str], is_complex: NDArray[np.bool_]) -> list[int]:
    options = [[int(column)] for column in np.flatnonzero(is_complex)]
    options = options or [[names.index(name) for name in pair] for pair in _pairs(names)]
    if not options:
        # An index or a time only ever rises.
        steps = np.diff(table.read((slice(SAMPLED_LINES), slice(None))).real, axis=0)
        rising = (
            (steps >= 0).all(0) & ((steps > 0).mean(0) > 0.5)
            if len(steps) > 8
            else np.zeros(len(names), bool)
        )
        options = [np.flatnonzero(~rising).tolist()]
        if len(options[0]) < 2:
            raise ValueError(f"{path} is real-valued, beside an index or a time; I and Q are both needed")
    if len(options) > 1 or len(options[0]) > 2:
        example = ",".join(names[column] for column in options[0][:2])
        raise ValueError(
            f"it is ambiguous which columns of {path} hold the samples; settle it with --variable {example} "
            f"or the like. The columns are: {listed(names)}"
        )
    return options[0]


def _column(path: Path, name: str, names: list[str], layout: Layout) -> int:
    if name in names:
        return names.index(name)
    if name.isdecimal() and int(name) - 1 in layout.columns:
        return layout.columns.index(int(name) - 1)
    raise ValueError(f"{path} has no column of numbers {name!r}; it has: {listed(names)}")
