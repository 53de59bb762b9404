"""``unfolded-jpnce evaluate``."""

import json
from collections.abc import Sequence
from dataclasses import asdict, fields, replace
from pathlib import Path

import yaml
from jsonargparse import ArgumentParser, Namespace
from tqdm import tqdm

from unfolded_jpnce._core.atomic import write_text
from unfolded_jpnce.cli.help import add_help
from unfolded_jpnce.cli.options import add_link_arguments, link_from, new_parser, parse, usable_device
from unfolded_jpnce.cli.streams import (
    LINK_KEYS,
    PILOT_KEYS,
    add_stream_arguments,
    built_for_design,
    frames_with_own_pilots,
    link_arguments,
    listed_streams,
)
from unfolded_jpnce.evaluation.coded_trial import CodedTrials
from unfolded_jpnce.evaluation.dashboard import write_dashboard
from unfolded_jpnce.evaluation.experiment import Experiment
from unfolded_jpnce.evaluation.figures import save_figures
from unfolded_jpnce.evaluation.provenance import AnyTrials, fingerprint
from unfolded_jpnce.evaluation.results import file_name
from unfolded_jpnce.evaluation.sensing_trial import SensingTrials
from unfolded_jpnce.evaluation.sweep import Sweep
from unfolded_jpnce.evaluation.trial import Trials
from unfolded_jpnce.evaluation.workers import Workers, launched_workers
from unfolded_jpnce.io.config_file import config_text
from unfolded_jpnce.link.simulation import Link
from unfolded_jpnce.link.stream_frames import design_streams

# These change where and how the work is done, never its result.
_RUN_OPTIONS = ("output", "device", "tensorboard")
_STREAM_KEYS = (*PILOT_KEYS, *LINK_KEYS)
_TRIALS: dict[str, type[AnyTrials]] = {"bler": CodedTrials, "targets": SensingTrials}


def run(arguments: Sequence[str]) -> None:
    with launched_workers() as workers:
        finish(*prepare(arguments, workers))


def prepare(arguments: Sequence[str], workers: Workers) -> tuple[Sweep, bool]:
    """Check everything and find any earlier progress. Also says whether to log for TensorBoard."""
    parser = _parser()
    options = parse(parser, arguments)
    experiment, link = _described(parser, options)
    device = workers.place(usable_device(options.device))
    trials = _TRIALS.get(experiment.metric, Trials)(experiment, link, device)
    config = {**json.loads(parser.dump(options, format="json")), **asdict(experiment)}
    config = {key: value for key, value in config.items() if key not in _RUN_OPTIONS}
    digests = workers.gather(fingerprint(config, trials))
    if len(set(digests)) > 1:
        raise ValueError("the workers differ in their config, code or weights; give every host the same")
    folder = Path(options.output) / f"{file_name(experiment.name)}-{digests[0]}"
    return Sweep(trials, config, folder, workers), options.tensorboard


def described_by(config: str) -> tuple[Experiment, Link]:
    parser = _parser()
    return _described(parser, parse(parser, ["--config", config]))


def _described(parser: ArgumentParser, options: Namespace) -> tuple[Experiment, Link]:
    experiment = Experiment(**{field.name: options[field.name] for field in fields(Experiment)})
    streams = listed_streams(options, _STREAM_KEYS)
    each = link_arguments(streams)
    if experiment.pilot_share is None:
        built = parser.instantiate(options)
        frames = frames_with_own_pilots(built.frame, streams) or [built.frame]
    else:
        built, size, changed = built_for_design(parser, options, streams)
        offset = max(abs(built.frequency_offset + own) for own in each["stream_offsets"] or [0])
        ranges = (
            built.channel.max_delay + max(each["stream_delays"], default=0),
            built.channel.max_doppler + offset,
        )
        changed |= {} if experiment.guard is None else {"guard": experiment.guard}
        frames = design_streams(len(streams) or 1, size, *ranges, experiment.pilot_share, **changed)
    built.frame = frames[0]
    link = link_from(built)
    if streams:
        link = replace(link, frame=frames, shared_oscillator=built.shared_oscillator, **each)
    return experiment, link


def finish(sweep: Sweep, tensorboard: bool) -> None:
    """Run what is left of the sweep, and write its outputs."""
    if sweep.workers.rank > 0:
        sweep.run()
        return
    folder = sweep.folder
    write_text(
        folder / "config.yaml", config_text(yaml.safe_dump(sweep.config, sort_keys=False, allow_unicode=True))
    )
    if sweep.records:
        print(f"Resuming: {len(sweep.records)} chunks are already in {folder}.")
    total = len(sweep.points) * sweep.experiment.num_chunks
    done = total - sum(1 for _ in sweep.pending())
    with tqdm(total=total, initial=done, desc=sweep.experiment.name, unit="chunk", mininterval=1) as bar:

        def report(remaining: int) -> None:
            bar.update(total - remaining - bar.n)

        results = sweep.run(report)
    results.save(folder)
    print(f"\n{results.table()}")
    plot, _ = save_figures(results, folder)
    print(f"Results: {folder / 'results.csv'}\nPlot: {plot}")
    if tensorboard:
        write_dashboard(results, sweep.trials, folder / "tensorboard")
        print(f"Charts: tensorboard --logdir {folder}")


def _parser() -> ArgumentParser:
    parser = new_parser("evaluate", "Compare estimators or receivers on the same simulated frames.")
    add_help(
        parser,
        ["--config coded", "--metric ber --snr_db [5,10] --min_errors 100"],
        "--config --metric --estimators --snr_db --phase_noise_variance --frames --channel --device --output",
        {"--config": "A YAML file of these options, or a shipped one such as accuracy, coded or eva."},
    )
    parser.add_class_arguments(Experiment, instantiate=False)
    add_link_arguments(parser)
    add_stream_arguments(parser, _STREAM_KEYS)
    parser.add_argument(
        "--output", type=str, default="runs", help="Each config gets a folder of its own in here."
    )
    parser.add_argument("--device", type=str, default="cpu", help="cpu, cuda or cuda:INDEX.")
    parser.add_argument("--tensorboard", type=bool, default=True, help="Write TensorBoard logs.")
    return parser
