"""The lines, cells and numbers of a table, as programs and spreadsheets write them."""

import codecs
import csv
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice, repeat
from pathlib import Path

# With its number in the file.
Line = tuple[int, str]

# The layout is judged on this many lines, which leaves room for an instrument's preamble.
SAMPLED_LINES = 1000
# Tried in this order. A complex number may hold spaces.
_DELIMITERS = (";", "\t", ",", None, " ")
_PAIR = re.compile(r"\(\s*([^(),;\s]+)\s*,\s*([^(),;\s]+)\s*\)")
_NEGATIVE = re.compile(r"\((\d{1,3}(?:,\d{3})+(?:\.\d+)?)\)")
_SIGN = re.compile(r"\s*([+-])\s*(-?)\s*")
# Spaces and apostrophes, which can only be between thousands.
_GAP = re.compile(r"(?<=\d)[\s'’](?=\d{3}(?!\d))")
# The digits of a number with its marks, but not those of an exponent.
_NUMERAL = re.compile(r"(?<![\d.,eE])(?<![eE][+-])[\d.,]*\d[\d.,]*(?:[eE])?")
# A whole part in groups, for each mark between them. In India all groups but the last have two digits.
_GROUPED = {
    mark: re.compile(rf"(?<![\d.,])[1-9]\d{{0,2}}(?:[{mark}]\d{{2,3}})*[{mark}]\d{{3}}(?![\deE{mark}])")
    for mark in ",."
}
_OTHER_MARK = {",": ".", ".": ","}
# What spreadsheets and data frames write in the place of a number.
_ERROR = re.compile(r"#N/A|#[A-Z/0]+[!?]")
MISSING = re.compile(rf"{_ERROR.pattern}|(?i:n/?a|null|none)|[-?]*")


@dataclass(frozen=True)
class Layout:
    """``columns`` are those of the ``width`` that hold numbers, and ``decimals`` their marks once known."""

    delimiter: str | None
    width: int
    columns: list[int]
    decimals: list[str] | None = None

    def numbers(self, line: str) -> list[complex] | None:
        row = cells(line, self.delimiter)
        # A note may stand beside the table, but one more number is a cell that has been split.
        if len(row) <= self.columns[-1] or len(row) > self.width and number(row[self.width]) is not None:
            return None
        values = list(map(number, map(row.__getitem__, self.columns), self.decimals or repeat(None)))
        return None if None in values else values  # type: ignore[return-value]


def lines_of(path: Path) -> Iterator[Line]:
    """Those that are not blank. ``(1,234)`` is a spreadsheet's negative number, unless others are pairs."""
    lines = _filled_lines(path)
    head = list(islice(lines, SAMPLED_LINES))
    has_pairs = any(_PAIR.search(_NEGATIVE.sub("", line)) for _, line in head[len(head) // 2 :])
    for place, line in chain(head, lines):
        yield place, line if has_pairs or "(" not in line else _NEGATIVE.sub(r"-\1", line)


def _filled_lines(path: Path) -> Iterator[Line]:
    with path.open("rb") as raw:
        mark = raw.read(2)
    encoding = "utf-16" if mark in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE) else "utf-8-sig"
    with path.open(encoding=encoding, errors="replace") as file:
        for place, line in enumerate(file, 1):
            if line.strip(" \t\n,;\x1a\xa0"):
                yield place, line.rstrip("\n")


def is_comment(line: str, delimiter: str | None) -> bool:
    """A spreadsheet's errors begin as comments do."""
    return line.lstrip()[0] in "#%" and not _ERROR.fullmatch(cells(line, delimiter)[0])


def cells(line: str, delimiter: str | None) -> list[str]:
    if "(" in line:
        line = _PAIR.sub(r"\1+\2j", line)
    if delimiter is None or delimiter == " ":
        found = re.findall(r"[^ \t]+", line) if delimiter else [line]
    elif '"' in line:
        found = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        found = line.split(delimiter)
    found = [cell.strip().strip('"') for cell in found]
    while found and not found[-1]:
        found.pop()
    return found


def number(cell: str, decimal: str | None = None) -> complex | None:
    """With no ``decimal`` mark, under either."""
    if decimal is None:
        return found if (found := number(cell, ".")) is not None else number(cell, ",")
    if cell[:1] == "(" and re.fullmatch(r"\([\d.,\s'’]+\)", cell):
        # A spreadsheet's way to write a minus.
        cell = f"-{cell[1:-1]}"
    if decimal == "." or "." not in cell:
        try:
            return complex(cell)
        except ValueError:
            pass
    mark = _OTHER_MARK[decimal]
    cell = _GROUPED[mark].sub(lambda whole: whole[0].replace(mark, ""), _GAP.sub("", cell))
    if mark in cell:
        return None
    plain = _SIGN.sub(lambda signs: signs[2] or signs[1], cell.replace("−", "-").replace(",", "."))
    try:
        return complex(re.sub(r"\*?[iI](\)?)$", r"j\1", plain) if re.search(r"\d", plain) else plain)
    except ValueError:
        return None


def layout_of(path: Path, head: list[Line]) -> Layout:
    """That of most of the later lines, so that no odd one decides it."""
    layouts = []
    for _, line in head[len(head) // 2 :][:: max(1, len(head) // 20)]:
        options = []
        for delimiter in _DELIMITERS:
            row = cells(line, delimiter)
            columns = [index for index, cell in enumerate(row) if number(cell) is not None]
            if columns and (len(row) > 1 or delimiter is None and not _GAP.search(line)):
                options.append(Layout(delimiter, len(row), columns))
        layouts += sorted(options, key=lambda option: len(option.columns) < option.width)[:1]
    if not layouts:
        raise ValueError(f"{path} holds no table of numbers")
    return max(layouts, key=layouts.count)


def decimal_marks(layout: Layout, lines: Iterable[Line]) -> list[str]:
    """Of each column. ``1,234`` may have decimals or thousands, so this reads on until a number shows it."""
    shown: dict[int, str] = {}
    either: dict[int, str] = {}
    bare: set[int] = set()
    for count, (_, line) in enumerate(lines):
        if shown and (count > SAMPLED_LINES or len(shown) == len(layout.columns)):
            break
        row = cells(line, layout.delimiter)
        for column in (column for column in layout.columns if column < len(row) and column not in shown):
            if column in bare and row[column].lstrip("-").isdecimal():
                continue
            for numeral in _NUMERAL.findall(_GAP.sub("", row[column])):
                mark = next((sign for sign in reversed(numeral) if sign in _OTHER_MARK), None)
                if mark is None:
                    bare |= {column} if len(numeral) <= 3 and numeral != "0" else set()
                elif not _GROUPED[mark].fullmatch(numeral):
                    shown[column] = mark
                elif numeral.count(mark) > 1:
                    shown[column] = _OTHER_MARK[mark]
                else:
                    either[column] = mark
    # Three decimals would be written in every cell of their column, and not only from 1,000 up.
    implied = [_OTHER_MARK[either[column]] for column in sorted(bare & either.keys())]
    likely = [*shown.values()] or implied or [*either.values()] or ["."]
    return [
        shown.get(column, either[column] if either.get(column) in likely else likely[0])
        for column in layout.columns
    ]
