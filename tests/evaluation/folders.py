"""Finding a sweep's folder and reading its results."""

from pathlib import Path

from unfolded_jpnce.cli import evaluate
from unfolded_jpnce.evaluation.results import Results
from unfolded_jpnce.evaluation.workers import Workers


def folder_in(root="runs"):
    (found,) = Path(root).iterdir()
    return found


def rows_in(root="runs"):
    return Results.load(folder_in(root)).rows


def folder_of(*arguments):
    return evaluate.prepare([str(argument) for argument in arguments], Workers())[0].folder
