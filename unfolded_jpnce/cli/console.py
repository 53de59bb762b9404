"""Printing to consoles and pipes whose encoding lacks Greek letters, such as Windows' cp1252."""

import codecs
import io
import sys
import unicodedata
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

_HANDLER = "unfolded_jpnce.spell_out"
_PLAIN = {"²": "^2", "³": "^3", "−": "-", "±": "+/-", "×": "x", "·": "*", "µ": "u", "…": "...", "√": "sqrt"}


@contextmanager
def printable_output() -> Iterator[None]:
    """Spell out what standard output and error cannot encode. Their encodings stay as they are."""
    codecs.register_error(_HANDLER, _spell_out)
    with ExitStack() as stack:
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper):
                stack.callback(stream.reconfigure, errors=stream.errors)
                stream.reconfigure(errors=_HANDLER)
        yield


def _spell_out(error: UnicodeError) -> tuple[str | bytes, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    character, following = error.object[error.start], error.start + 1
    name = unicodedata.name(character, "")
    if name.startswith("GREEK SMALL LETTER"):
        return name.split()[-1].lower(), following
    if "\udc80" <= character <= "\udcff" and not error.encoding.startswith(("utf-16", "utf-32")):
        # A byte of a file name that was not text to begin with.
        return bytes([ord(character) - 0xDC00]), following
    return _PLAIN.get(character, character.encode("ascii", "backslashreplace").decode()), following
