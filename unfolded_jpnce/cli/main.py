"""``unfolded-jpnce``: picks the command, and turns bad input into a message."""

import argparse
import importlib
import os
import sys
import warnings
from collections.abc import Sequence

from unfolded_jpnce.cli.console import printable_output
from unfolded_jpnce.version import __version__

COMMANDS = {
    "send": "turn a file into the waveform for a radio",
    "receive": "get that file back from a recording or a radio",
    "estimate": "estimate the channel and the phase noise in a file",
    "decode": "decode the data frames in a file",
    "simulate": "write a transmit waveform or an impaired recording",
    "evaluate": "compare estimators or receivers over SNR",
    "reproduce": "run every experiment of the paper",
    "plot": "redraw the figures of a finished evaluation",
    "train": "train the unfolded estimator or receiver, or the joint receiver's schedule",
    "benchmark": "measure speed and memory",
}
_DEBUG_VARIABLE = "UNFOLDED_JPNCE_DEBUG"


def main(arguments: Sequence[str] | None = None) -> None:
    with printable_output():
        _run(list(sys.argv[1:] if arguments is None else arguments))


def _run(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(
        prog="unfolded-jpnce",
        description="Joint channel and phase-noise estimation for AFDM links.",
        epilog="To begin, try `unfolded-jpnce evaluate`. Each command has its own --help, with examples. "
        f"Set {_DEBUG_VARIABLE}=1 to see tracebacks.",
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary in COMMANDS.items():
        commands.add_parser(name, help=summary)
    command = parser.parse_args(arguments[:1]).command
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            importlib.import_module(f"unfolded_jpnce.cli.{command}").run(arguments[1:])
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        raise SystemExit(130) from None
    except BrokenPipeError:
        print("error: the program that reads the output has closed its pipe", file=sys.stderr)
        raise SystemExit(2) from None
    except (ValueError, TypeError, OSError, ImportError, MemoryError) as error:
        if os.environ.get(_DEBUG_VARIABLE):
            raise
        print(f"error: {error}", file=sys.stderr)
        raise SystemExit(2) from None


def _show_warning(message: object, *_: object, **__: object) -> None:
    print(f"warning: {message}", file=sys.stderr)
