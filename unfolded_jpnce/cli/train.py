"""``unfolded-jpnce train``."""

import json
import signal
import sys
import warnings
from collections.abc import Sequence
from contextlib import nullcontext
from itertools import pairwise
from pathlib import Path
from typing import Any

import yaml
from lightning import Callback, Trainer
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities.exceptions import SIGTERMException

from unfolded_jpnce._core.atomic import write_text
from unfolded_jpnce._core.checks import check_choice, check_integer
from unfolded_jpnce._core.limits import MOST_BATCH_FRAMES
from unfolded_jpnce._core.precision import full_precision
from unfolded_jpnce._core.weights_file import ESTIMATOR, read_weights, write_weights
from unfolded_jpnce.cli import train_tasks
from unfolded_jpnce.cli.help import add_help
from unfolded_jpnce.cli.options import check_values_given, with_configs_read
from unfolded_jpnce.estimators.unfolded import SHIPPED_WEIGHTS
from unfolded_jpnce.io.config_file import config_text
from unfolded_jpnce.layers.evidence.structure import PAPER
from unfolded_jpnce.receiver.propagation.learned_schedule import KIND as SCHEDULE
from unfolded_jpnce.receiver.unfolded.weights import KIND as RECEIVER
from unfolded_jpnce.training.callbacks import AtomicCheckpointIO, ValidationYardsticks, checkpoint_callbacks
from unfolded_jpnce.training.coded_frames import CodedFrames
from unfolded_jpnce.training.data import SimulatedFrames
from unfolded_jpnce.training.fitting import BIT_LOSS
from unfolded_jpnce.training.hardware import accelerator_with_float64, launched_processes
from unfolded_jpnce.training.links import DataFrames
from unfolded_jpnce.training.module import HELD_OUT_METRIC, VALIDATION_METRIC, UnfoldingModule
from unfolded_jpnce.training.receiver_module import ReceiverModule
from unfolded_jpnce.training.run_folder import RunFolder
from unfolded_jpnce.training.schedule_module import ScheduleModule

_TASKS = ("estimator", "unfolded_receiver", "receiver")
_DESCRIPTION = (
    "Train the unfolded estimator on simulated frames, or with --data.file FILE on your own. "
    "--task unfolded_receiver trains that receiver, and --task receiver the schedule of JointReceiver. "
    "Beside any of these flags, --help lists that task's options."
)
_EXAMPLES = ("", "--model.num_layers 6 --trainer.max_epochs 4", "--config train_unfolded_receiver")
_CONFIG_HELP = "A YAML file of these options, or a shipped one such as train_tdl."
_MODEL_FLAGS = "--model.weights --model.learning_rate"
_USUAL_FLAGS: dict[object, str] = {
    SimulatedFrames: f"{_MODEL_FLAGS} --model.num_layers --data.channel --data.snr_db --data.batch_size",
    train_tasks.FileFrames: f"{_MODEL_FLAGS} --data.file --data.max_delay --data.max_doppler --data.pulse",
    CodedFrames: f"{_MODEL_FLAGS} --model.num_layers --data.channel --data.frame",
    DataFrames: f"{_MODEL_FLAGS} --data.channel --data.frame",
}
_RUNS = "runs/train"
# The run that gave the shipped weights. Each process simulates its own frames, so none are sampled.
_TRAINER_DEFAULTS = {
    "max_epochs": 16,
    "devices": 1,
    "gradient_clip_val": 0.2,
    "log_every_n_steps": 10,
    "num_sanity_val_steps": 0,
    "use_distributed_sampler": False,
    "enable_model_summary": False,
    "default_root_dir": _RUNS,
}
# Lightning's own texts state its defaults, not ours.
_TRAINER_HELP = {
    "--trainer.max_epochs": f"The length of the training. Default: {_TRAINER_DEFAULTS['max_epochs']}.",
    "--trainer.accelerator": "cpu or gpu; by default a CUDA GPU if there is one.",
    "--trainer.default_root_dir": f"Each run gets a folder in here. Default: {_RUNS}.",
}
# Lightning's advice that does not fit frames simulated in the training process.
_IGNORED_WARNINGS = (
    ".*does not have many workers",
    ".*LightningCLI's args parameter",
    ".*Checkpoint directory .* exists",
    ".*LeafSpec",
    ".*smaller than the logging interval",
)


class _CommandLine(LightningCLI):
    """Fits the trainer to the machine and the launcher, and gives each run its folder."""

    folder: RunFolder
    saved_config: str
    # The validation metric's name, and for an estimator its value before the first step.
    start: tuple[str, float] = (BIT_LOSS, 0.0)

    @property
    def kind(self) -> str:
        """Of the weights."""
        kinds: dict[object, str] = {ScheduleModule: SCHEDULE, ReceiverModule: RECEIVER}
        return kinds.get(self.model_class, ESTIMATOR)

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        usual = f"--config --task {_USUAL_FLAGS[self.datamodule_class]} {' '.join(_TRAINER_HELP)}"
        add_help(parser, _EXAMPLES, usual, {"--config": _CONFIG_HELP, **_TRAINER_HELP})
        parser.add_argument(
            "--task", type=str | None, help="estimator (the default), unfolded_receiver or receiver."
        )
        parser.add_argument(
            "--ckpt_path", type=str | None, help="Start from this checkpoint; a rerun goes on from its own."
        )
        parser.add_argument(
            "--report_frames",
            type=int,
            default=64,
            help="Frames a point in the closing sweep of simulated frames; 0 skips any closing comparison.",
        )
        parser.link_arguments("seed_everything", "data.seed", compute_fn=int)
        if self.kind == ESTIMATOR:
            parser.link_arguments("data.grid", "model.grid", apply_on="instantiate")
        if self.datamodule_class is SimulatedFrames:
            parser.link_arguments("model.structure", "data.for_papers_steps", compute_fn=_is_papers)

    def before_instantiate_classes(self) -> None:
        config, settings = self.config, self.config.trainer
        check_values_given(self.parser, config)
        check_integer("report_frames", config.report_frames, 0, MOST_BATCH_FRAMES)
        check_choice("trainer.precision", str(settings.precision or 32).removesuffix("-true"), ("32", "64"))
        settings.devices, settings.num_nodes = launched_processes(settings.devices, settings.num_nodes)
        named = (config.data.get("file"), config.model.weights)
        inputs = [Path(name) for name in named if name not in (None, "learned", *SHIPPED_WEIGHTS)]
        if missing := [path for path in inputs if not path.is_file()]:
            raise FileNotFoundError(f"no file at {missing[0]}")
        start = Path(config.ckpt_path) if config.ckpt_path else None
        root = Path(settings.default_root_dir or ".")
        self.folder = RunFolder.of(root, self._identity(), start, self.kind, inputs)
        self.saved_config = config_text(self._dumped(self.folder.start))
        if self.kind == ESTIMATOR and (checkpoint := self.folder.resume_from()):
            self._adopt_network(read_weights(checkpoint).settings)

    def _adopt_network(self, saved: dict[str, Any]) -> None:
        """What the config leaves open is as in the checkpoint, whatever today's defaults are."""
        for name in ("structure", "delay_resolution", "doppler_resolution"):
            if self.config.model[name] is None and not self.config.model.weights:
                self.config.model[name] = saved.get(name)
        if self.datamodule_class is SimulatedFrames:
            self.config.data.for_papers_steps = _is_papers(self.config.model.structure)

    def _dumped(self, start: Path | None, **model: Any) -> str:
        config = self.config.clone()
        config.ckpt_path = start and str(start)
        for name, value in model.items():
            config.model[name] = value
        return str(self.parser.dump(config))

    def _identity(self) -> str:
        """The text that the folder is named after. Its version stays, so that released runs are found."""
        if self.config.model.get("structure") == PAPER:
            return config_text(self._dumped(None, structure=None), version=1)
        return config_text(self._dumped(None), version=2)

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        settings = self.config_init.trainer
        callbacks: list[Callback] = []
        if self.kind == ESTIMATOR:
            batches = self.datamodule.validation_batches()
            metric = HELD_OUT_METRIC if batches[0].channel is None else VALIDATION_METRIC
            self.start = metric, self.model.mean_error_db(batches)
            callbacks.append(ValidationYardsticks(self.folder.path, self.datamodule, self.start))
        if settings.enable_checkpointing is not False:
            callbacks += checkpoint_callbacks(self.folder, self.start[0])
        self.trainer_defaults["callbacks"] = callbacks
        kwargs["accelerator"] = accelerator_with_float64(settings.accelerator)
        if settings.logger in (None, True):
            kwargs["logger"] = TensorBoardLogger(self.folder.path, "", "unfolded", default_hp_metric=False)
        if settings.plugins is None:
            kwargs["plugins"] = [AtomicCheckpointIO()]
        return super().instantiate_trainer(**kwargs)


def _is_papers(structure: str | None) -> bool:
    return structure == PAPER


def _from_version_1(settings: dict[str, Any]) -> dict[str, Any]:
    model = settings.get("model", {})
    return {**settings, "model": {"structure": PAPER, **model}} if isinstance(model, dict) else settings


def _have_data_key(configs: Sequence[dict[str, Any]], key: str) -> bool:
    return any(
        f"data.{key}" in config or isinstance(config.get("data"), dict) and key in config["data"]
        for config in configs
    )


def _classes(configs: Sequence[dict[str, Any]], arguments: Sequence[str]) -> tuple[Any, Any]:
    """The module and the data. They decide which flags there are, so their own two are looked for first."""
    task, has_file = None, _have_data_key(configs, "file")
    for config in configs:
        task = config.get("task") or task
    for argument, following in pairwise([*arguments, ""]):
        name, _, value = argument.partition("=")
        if name == "--task":
            task = value or following
        has_file |= name == "--data.file"
    check_choice("task", task or _TASKS[0], _TASKS)
    if task == "receiver":
        return ScheduleModule, DataFrames
    if task == "unfolded_receiver":
        return ReceiverModule, CodedFrames
    return UnfoldingModule, train_tasks.FileFrames if has_file else SimulatedFrames


def run(arguments: Sequence[str]) -> None:
    for message in _IGNORED_WARNINGS:
        warnings.filterwarnings("ignore", message)
    flags = with_configs_read(arguments[1:] if list(arguments[:1]) == ["fit"] else arguments, _from_version_1)
    configs = [yaml.safe_load(text) for name, text in pairwise(flags) if name == "--config"]
    # jsonargparse refuses it as a flag, but replaces it in a config without a word.
    if _have_data_key(configs, "seed"):
        warnings.warn("data.seed is ignored; seed_everything seeds the frames too", stacklevel=1)
    cli = _CommandLine(
        *_classes(configs, flags),
        args=flags,
        run=False,
        trainer_defaults=dict(_TRAINER_DEFAULTS),
        seed_everything_default=0,
        save_config_callback=None,
        auto_configure_optimizers=False,
        parser_kwargs={
            "prog": "unfolded-jpnce train",
            "usage": "%(prog)s [options]",
            "description": _DESCRIPTION,
            "add_help": False,
        },
    )
    leads = cli.trainer.is_global_zero
    with cli.folder.claimed() if leads else nullcontext():
        stopped_by = _fit(cli)
        if leads:
            _save_weights(cli, finished=stopped_by is None)
            _report(cli, stopped_by)
    if stopped_by is not None:
        # As a shell reports a process that the signal ended.
        raise SystemExit(128 + stopped_by)


def _fit(cli: _CommandLine) -> signal.Signals | None:
    """Train to the end, or until a signal, which is returned."""
    trainer, folder = cli.trainer, cli.folder
    resume = folder.resume_from()
    if trainer.is_global_zero:
        write_text(folder.path / "config.yaml", cli.saved_config)
        print(f"Resuming from {resume}, into {folder.path}." if resume else f"Training into {folder.path}.")
        print("If it is stopped, run the same command again to go on from the last epoch.", flush=True)
    on_interrupt = signal.getsignal(signal.SIGINT)
    try:
        with full_precision():
            trainer.fit(cli.model, datamodule=cli.datamodule, ckpt_path=resume, weights_only=True)
    except SystemExit as stop:
        # Lightning turns both signals into an exit, and SIGTERM into one with code 0.
        if isinstance(stop.__context__, KeyboardInterrupt):
            signal.signal(signal.SIGINT, on_interrupt)
            return signal.SIGINT
        if not isinstance(stop, SIGTERMException):
            raise
        return signal.SIGTERM
    return signal.SIGTERM if trainer.received_sigterm else None


def _save_weights(cli: _CommandLine, finished: bool) -> None:
    folder = cli.folder
    if folder.best.exists():
        best = read_weights(folder.best, cli.kind)
        write_weights(folder.weights, best.settings, best.weights, cli.kind, best.trained_for)
    elif finished or not folder.weights.exists():
        about, weights = cli.model.header(), getattr(cli.model, cli.kind).state_dict()
        write_weights(folder.weights, about["settings"], weights, cli.kind, about["trained_for"])


def _report(cli: _CommandLine, stopped_by: signal.Signals | None) -> None:
    folder, weights = cli.folder.path, cli.folder.weights
    if stopped_by is not None:
        print(
            f"{stopped_by.name} stopped the training after {cli.trainer.global_step} steps: it is not "
            f"finished. The best weights so far are in {weights}. Run the same command again to go on.",
            file=sys.stderr,
        )
        return
    try:
        if cli.config.report_frames:
            _compare(cli, weights)
    finally:
        # The weights are whole even if their comparison fails or is stopped.
        steps, skipped = cli.trainer.global_step, cli.model.skipped_steps
        print(
            f"Took {steps} steps and skipped {skipped} that were not finite.\n"
            f"The best weights are in {weights}. To use them:",
            *train_tasks.USAGES[cli.kind](weights),
            f"tensorboard --logdir {folder}",
            sep="\n  ",
        )


def _compare(cli: _CommandLine, weights: Path) -> None:
    if cli.kind == SCHEDULE:
        train_tasks.compare_schedules(cli.datamodule, weights)
    elif cli.kind == RECEIVER:
        train_tasks.compare_receivers(cli.datamodule, weights, cli.config.report_frames)
    elif cli.datamodule_class is SimulatedFrames:
        data = json.loads(cli.parser.dump(cli.config, format="json"))["data"]
        train_tasks.compare_on_link(data, weights, cli.config.report_frames)
    else:
        train_tasks.compare_on_file(cli.datamodule, weights, cli.start[1])
