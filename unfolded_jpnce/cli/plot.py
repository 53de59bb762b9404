"""``unfolded-jpnce plot``."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from unfolded_jpnce.cli.help import add_help
from unfolded_jpnce.evaluation.figures import save_figures
from unfolded_jpnce.evaluation.results import Results


def run(arguments: Sequence[str]) -> None:
    parser = argparse.ArgumentParser(
        "unfolded-jpnce plot", "%(prog)s RESULTS ...", "Print and redraw saved sweeps.", add_help=False
    )
    add_help(parser, ["runs/default-*"], "")
    parser.add_argument("results", type=Path, nargs="+", help="A results.json, or the folder that holds it.")
    for path in parser.parse_args(arguments).results:
        results = Results.load(path)
        print(results.table())
        print(*save_figures(results, path if path.is_dir() else path.parent), sep="\n")
