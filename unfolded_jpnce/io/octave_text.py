"""The text that Octave's ``save`` writes by default."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from unfolded_jpnce.io.stored import Stored, check_loaded_size, reading

_NUMERIC = re.compile(r"(?:global )?(float )?(complex )?(u?int\d+ )?(scalar|matrix)")
_BRACKETS = str.maketrans("(),", "   ")
# Lines that are parsed at a time.
_BATCH = 2**16


@dataclass
class _Entry:
    """A name, the keys under it and its values. The members of a struct or a cell follow as entries."""

    name: str
    keys: dict[str, str] = field(default_factory=dict)
    parsed: list[NDArray[Any]] = field(default_factory=list)
    lines: list[str] = field(default_factory=list)

    @property
    def shape(self) -> tuple[int, ...]:
        sizes = self.keys.get("sizes") or f"{self.keys.get('rows', 1)} {self.keys.get('columns', 1)}"
        return tuple(map(int, sizes.split()))

    def parse_lines(self) -> None:
        text = " ".join(self.lines).translate(_BRACKETS).replace("NA", "NaN")
        self.parsed.append(np.array(text.split(), float))
        self.lines.clear()


def is_octave_text(path: Path) -> bool:
    with path.open("rb") as file:
        return re.search(rb"(?m)^[#%] name: .*\n[#%] type: ", file.read(4096)) is not None


def read_octave_text(path: Path) -> dict[str, Stored]:
    check_loaded_size(path, path.stat().st_size)
    with reading(path):
        entries = _entries(path)
        return {name: values for entry in entries for name, values in _arrays(entry.name, entry, entries)}


def _entries(path: Path) -> Iterator[_Entry]:
    entry, numeric = None, False
    with path.open(encoding="latin-1") as file:
        for line in file:
            header = re.fullmatch(r"[#%] (\w+): (.*?)\s*", line) if line[0] in "#%" else None
            if header and header[1] == "name":
                if entry:
                    yield entry
                entry, numeric = _Entry(header[2]), False
            elif entry and header:
                entry.keys[header[1]] = header[2]
                numeric = bool(_NUMERIC.fullmatch(entry.keys.get("type", "")))
                if header[1] == "ndims":
                    entry.keys["sizes"] = file.readline()
                elif header[1] == "length" and entry.keys["type"].endswith("string"):
                    # Text may hold anything, a line like a header too.
                    file.read(int(header[2]))
            elif entry and numeric:
                entry.lines.append(line)
                if len(entry.lines) == _BATCH:
                    entry.parse_lines()
    if entry:
        yield entry


def _arrays(name: str, entry: _Entry, following: Iterator[_Entry]) -> Iterator[tuple[str, Stored]]:
    kind = entry.keys["type"].removeprefix("global ")
    if kind.endswith(("struct", "cell")):
        count = math.prod(entry.shape) if kind == "cell" else int(entry.keys["length"])
        for number in range(1, count + 1):
            member = next(following)
            suffix = f".{member.name}" if kind != "cell" else f".{number}" * (count > 1)
            yield from _arrays(name + suffix, member, following)
    elif numeric := _NUMERIC.fullmatch(kind):
        entry.parse_lines()
        values = np.concatenate(entry.parsed).astype((numeric[3] or ("f4" if numeric[1] else "f8")).strip())
        if numeric[2]:
            values = values.view(np.result_type(values, np.complex64))
        # With ndims, values run down the columns.
        yield name, Stored.of(values.reshape(entry.shape, order="F" if "sizes" in entry.keys else "C"))
