"""``unfolded-jpnce reproduce``."""

import argparse
from collections.abc import Sequence

from unfolded_jpnce.cli import evaluate
from unfolded_jpnce.cli.help import add_help
from unfolded_jpnce.evaluation.workers import launched_workers
from unfolded_jpnce.io.config_file import bundled_configs, read_config

# Enough to show each curve's shape in a few minutes.
_QUICK = ("--snr_db", "[0, 10, 20, 30]", "--frames", "32", "--chunk_frames", "32", "--tensorboard", "false")


def run(arguments: Sequence[str]) -> None:
    configs = sorted((bundled_configs() / "paper").glob("*.yaml"))
    parser = argparse.ArgumentParser(
        prog="unfolded-jpnce reproduce",
        description="Run the paper's five result figures. Other flags go to evaluate, for each of them.",
        allow_abbrev=False,
        add_help=False,
    )
    add_help(parser, ["--quick", "--figures 1 4 --frames 500"], "--quick --figures")
    parser.add_argument("--quick", action="store_true", help="Few frames and SNRs, for a first look.")
    numbers = range(1, len(configs) + 1)
    parser.add_argument(
        "--figures", type=int, nargs="+", choices=numbers, default=numbers, help="Which ones."
    )
    options, overrides = parser.parse_known_args(arguments)
    with launched_workers() as workers:
        sweeps = []
        for config in (configs[number - 1] for number in options.figures):
            preset = _QUICK if options.quick and read_config(config).get("metric") != "track" else ()
            flags = ["--config", str(config), "--output", "runs/paper", *preset, *overrides]
            sweeps.append(evaluate.prepare(flags, workers))
        for sweep in sweeps:
            evaluate.finish(*sweep)
