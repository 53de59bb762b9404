"""Standard input and named pipes, which are copied to a file since the readers seek."""

import shutil
import sys
import tempfile
import weakref
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from unfolded_jpnce.io.stored import Capture

STDIN = Path("-")
# How the formats begin that are otherwise known by their suffix.
_SIGNATURES = {b"\x93NUMPY": ".npy", b"PK\x03\x04": ".npz", b"MATLAB ": ".mat"}


def is_pipe(path: Path) -> bool:
    return path == STDIN or path.is_fifo()


def read_pipe(path: Path, read: Callable[[Path], Capture]) -> Capture:
    """``read`` all that comes through it, from a temporary file that goes when nothing refers to it."""
    if path == STDIN and sys.stdin.isatty():
        raise ValueError("- stands for standard input, which is a terminal; pipe the samples in")
    with ExitStack() as cleaning:
        copy = Path(tempfile.mkdtemp(), path.name)
        cleaning.callback(shutil.rmtree, copy.parent, ignore_errors=True)
        with ExitStack() as files:
            source = sys.stdin.buffer if path == STDIN else files.enter_context(path.open("rb"))
            head = source.read(max(map(len, _SIGNATURES)))
            suffix = next((suffix for mark, suffix in _SIGNATURES.items() if head.startswith(mark)), "")
            copy = copy.with_suffix(copy.suffix or suffix)
            file = files.enter_context(copy.open("wb"))
            file.write(head)
            shutil.copyfileobj(source, file)
        try:
            capture = read(copy)
        except ValueError as error:
            name = "standard input" if path == STDIN else str(path)
            raise ValueError(str(error).replace(str(copy), name)) from error
        weakref.finalize(capture.received.read, cleaning.pop_all().close)
    return replace(capture, files=[*capture.files, path])
