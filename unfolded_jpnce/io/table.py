"""Samples as a table of text, as programs and spreadsheets save it."""

import codecs
import csv
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from unfolded_jpnce.io.samples import SampleType, Spool, sample_stream
from unfolded_jpnce.io.stored import Capture, Stored
from unfolded_jpnce.io.variables import listed, name_pairs, paired

TABLE_SUFFIXES = (".csv", ".tsv", ".txt")
INTERLEAVED = "interleaved"
# Tried in this order. A comma inside a cell is a decimal one, and a complex number may hold spaces.
_DELIMITERS = (";", "\t", ",", None, " ")
# The layout is judged on this many lines, which leaves room for an instrument's preamble.
_SAMPLED_LINES = 1000
# A table with more columns holds frames, or a recording along its rows.
_MOST_NAMED_COLUMNS = 15
_BATCH_CELLS = 2**16
_PAIR = re.compile(r"\(\s*([^(),;\s]+)\s*,\s*([^(),;\s]+)\s*\)")
_SIGN = re.compile(r"\s*([+-])\s*(-?)\s*")


@dataclass(frozen=True)
class _Layout:
    """``columns`` are those of the ``width`` that hold numbers."""

    delimiter: str | None
    width: int
    columns: list[int]

    def numbers(self, line: str) -> list[complex] | None:
        cells = _cells(line, self.delimiter)
        values = [_number(cells[column]) for column in self.columns] if len(cells) == self.width else [None]
        return None if None in values else values  # type: ignore[return-value]


def is_text(path: Path) -> bool:
    with path.open("rb") as file:
        head = file.read(4096)
    # Unsigned bytes near their middle can be printable too, but have no lines.
    return b"\n" in head and re.fullmatch(rb"(\xef\xbb\xbf)?[\t\r\n -~]*", head) is not None


def read_table(path: Path, variable: str | None) -> Capture:
    """``variable`` names or numbers one column, or two with a comma for I and Q; or is ``interleaved``."""
    lines = _lines(path)
    head = list(islice(lines, _SAMPLED_LINES))
    layout = _layout(path, head)
    header, first = _header(head, layout)
    names = [header[c] if len(header) == layout.width and header[c] else str(c + 1) for c in layout.columns]
    values, is_complex = _spooled(path, layout, chain(head[first:], lines))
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
    columns = [table.at(1, column) for column in chosen]
    taken_from = (
        None if variable or chosen == [0, 1] == list(range(width)) else " and ".join(names[c] for c in chosen)
    )
    if is_complex[chosen].tolist() == [True]:
        return Capture(columns[0], [path], taken_from=taken_from)
    if is_complex[chosen].tolist() != [False, False]:
        raise ValueError(f"--variable must be one complex column of {path}, or two real ones for I and Q")
    return Capture(
        paired(path, *(column.changed(np.real) for column in columns)), [path], taken_from=taken_from
    )


def _lines(path: Path) -> Iterator[tuple[int, str]]:
    """Those that are not blank, with their numbers."""
    with path.open("rb") as raw:
        mark = raw.read(2)
    encoding = "utf-16" if mark in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE) else "utf-8-sig"
    with path.open(encoding=encoding, errors="replace") as file:
        for number, line in enumerate(file, 1):
            if line.strip(" \t\n,;\x1a\xa0"):
                yield number, line.rstrip("\n")


def _cells(line: str, delimiter: str | None) -> list[str]:
    if "(" in line:
        line = _PAIR.sub(r"\1+\2j", line)
    if delimiter is None or delimiter == " ":
        cells = line.split() if delimiter else [line]
    elif '"' in line:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(delimiter)
    cells = [cell.strip().strip('"') for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _number(cell: str) -> complex | None:
    if cell[:1] == "(" and re.fullmatch(r"\([\d.,]+\)", cell):
        # A spreadsheet's way to write a minus.
        cell = f"-{cell[1:-1]}"
    try:
        return complex(cell)
    except ValueError:
        plain = _SIGN.sub(lambda signs: signs[2] or signs[1], cell.replace("−", "-").replace(",", "."))
    try:
        return complex(re.sub(r"\*?[iI](\)?)$", r"j\1", plain) if re.search(r"\d", plain) else plain)
    except ValueError:
        return None


def _layout(path: Path, head: list[tuple[int, str]]) -> _Layout:
    """That of most of the later lines, so that no odd one decides it."""
    layouts = []
    for _, line in head[len(head) // 2 :][:: max(1, len(head) // 20)]:
        options = []
        for delimiter in _DELIMITERS:
            cells = _cells(line, delimiter)
            columns = [index for index, cell in enumerate(cells) if _number(cell) is not None]
            if columns and (len(cells) > 1 or delimiter is None):
                options.append(_Layout(delimiter, len(cells), columns))
        layouts += sorted(options, key=lambda option: len(option.columns) < option.width)[:1]
    if not layouts:
        raise ValueError(f"{path} holds no table of numbers")
    return max(layouts, key=layouts.count)


def _header(head: list[tuple[int, str]], layout: _Layout) -> tuple[list[str], int]:
    """Its cells, and where the numbers begin."""
    first = next(index for index, (_, line) in enumerate(head) if layout.numbers(line))
    rows = [_cells(line.lstrip("#% "), layout.delimiter) for _, line in head[:first]]
    named = [index for index, row in enumerate(rows) if len(row) == layout.width and name_pairs(row)]
    if not named:
        return rows[-1] if rows else [], first
    # Past a row of units, a line with any number is data, however damaged.
    later = (i for i in range(named[-1] + 1, first) if any(_number(cell) is not None for cell in rows[i]))
    return rows[named[-1]], next(later, first)


def _spooled(
    path: Path, layout: _Layout, lines: Iterable[tuple[int, str]]
) -> tuple[Stored, NDArray[np.bool_]]:
    """All numbers, row after row, and which columns have imaginary parts."""
    spool, is_complex = Spool(), np.zeros(len(layout.columns), bool)
    data = ((number, line) for number, line in lines if line.lstrip()[0] not in "#%")
    while batch := list(islice(data, _BATCH_CELLS // layout.width + 1)):
        rows = [layout.numbers(line) for _, line in batch]
        if None in rows:
            number, line = batch[rows.index(None)]
            raise ValueError(
                f"line {number} of {path} does not hold {len(layout.columns)} numbers as the others do: "
                f"{line[:60]!r}"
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
    options = options or [[names.index(name) for name in pair] for pair in name_pairs(names)]
    if not options:
        # An index or a time only ever rises.
        steps = np.diff(table.read((slice(_SAMPLED_LINES), slice(None))).real, axis=0)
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


def _column(path: Path, name: str, names: list[str], layout: _Layout) -> int:
    if name in names:
        return names.index(name)
    if name.isdecimal() and int(name) - 1 in layout.columns:
        return layout.columns.index(int(name) - 1)
    raise ValueError(f"{path} has no column of numbers {name!r}; it has: {listed(names)}")
