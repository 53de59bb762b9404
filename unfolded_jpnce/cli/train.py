"""``unfolded-jpnce train``."""

import json
import signal
import sys
import warnings
from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from lightning import Callback, Trainer
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities.exceptions import SIGTERMException

from unfolded_jpnce._core.atomic import write_text
from unfolded_jpnce._core.checks import check_choice, check_integer
from unfolded_jpnce._core.precision import full_precision
from unfolded_jpnce.cli import evaluate
from unfolded_jpnce.cli.options import check_values_given, with_configs_read
from unfolded_jpnce.estimators.unfolded import UnfoldedJPNCE
from unfolded_jpnce.evaluation.workers import Workers
from unfolded_jpnce.io.config_file import config_text
from unfolded_jpnce.training.callbacks import AtomicCheckpointIO, ValidationYardsticks, checkpoint_callbacks
from unfolded_jpnce.training.data import SimulatedFrames
from unfolded_jpnce.training.hardware import accelerator_with_float64, launched_processes
from unfolded_jpnce.training.module import UnfoldingModule
from unfolded_jpnce.training.run_folder import RunFolder

# The run that gave the shipped weights. Each process simulates its own frames, so none are sampled.
_TRAINER_DEFAULTS = {
    "max_epochs": 16,
    "devices": 1,
    "gradient_clip_val": 0.2,
    "log_every_n_steps": 10,
    "num_sanity_val_steps": 0,
    "use_distributed_sampler": False,
    "enable_model_summary": False,
    "default_root_dir": "runs/train",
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

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument(
            "--ckpt_path", type=str | None, help="Start from this checkpoint; a rerun goes on from its own."
        )
        parser.add_argument(
            "--report_frames",
            type=int,
            default=64,
            help="Frames a point in the closing comparison with the classical estimator; 0 skips it.",
        )
        parser.link_arguments("seed_everything", "data.seed", compute_fn=int)
        parser.link_arguments("data.grid", "model.grid", apply_on="instantiate")

    def before_instantiate_classes(self) -> None:
        check_values_given(self.parser, self.config)
        check_integer("report_frames", self.config.report_frames, 0)
        settings = self.config.trainer
        check_choice("trainer.precision", str(settings.precision or 32).removesuffix("-true"), ("32", "64"))
        settings.devices, settings.num_nodes = launched_processes(settings.devices, settings.num_nodes)
        start = Path(self.config.ckpt_path) if self.config.ckpt_path else None
        self.folder = RunFolder.of(Path(settings.default_root_dir or "."), self.dumped(None), start)

    def dumped(self, start: Path | None) -> str:
        config = self.config.clone()
        config.ckpt_path = start and str(start)
        # The run's folder is named after this text, and its keys are still those of version 1.
        return config_text(self.parser.dump(config), version=1)

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        settings = self.config_init.trainer
        callbacks: list[Callback] = [ValidationYardsticks(self.folder.path, self.datamodule)]
        if settings.enable_checkpointing is not False:
            callbacks += checkpoint_callbacks(self.folder)
        self.trainer_defaults["callbacks"] = callbacks
        kwargs["accelerator"] = accelerator_with_float64(settings.accelerator)
        if settings.logger in (None, True):
            kwargs["logger"] = TensorBoardLogger(self.folder.path, "", "unfolded", default_hp_metric=False)
        if settings.plugins is None:
            kwargs["plugins"] = [AtomicCheckpointIO()]
        return super().instantiate_trainer(**kwargs)


def run(arguments: Sequence[str]) -> None:
    for message in _IGNORED_WARNINGS:
        warnings.filterwarnings("ignore", message)
    cli = _CommandLine(
        UnfoldingModule,
        SimulatedFrames,
        args=with_configs_read(arguments[1:] if list(arguments[:1]) == ["fit"] else arguments),
        run=False,
        trainer_defaults=dict(_TRAINER_DEFAULTS),
        seed_everything_default=0,
        save_config_callback=None,
        auto_configure_optimizers=False,
        parser_kwargs={"prog": "unfolded-jpnce train", "description": "Train the unfolded estimator."},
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
        write_text(folder.path / "config.yaml", cli.dumped(folder.start))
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
        UnfoldedJPNCE.load(folder.best).save(folder.weights)
    elif finished or not folder.weights.exists():
        cli.model.estimator.save(folder.weights)


def _report(cli: _CommandLine, stopped_by: signal.Signals | None) -> None:
    folder, weights = cli.folder.path, cli.folder.weights
    if stopped_by is not None:
        print(
            f"{stopped_by.name} stopped the training after {cli.trainer.global_step} steps: it is not "
            f"finished. The best weights so far are in {weights}. Run the same command again to go on.",
            file=sys.stderr,
        )
        return
    if cli.config.report_frames:
        _compare(cli, weights)
    print(
        f"Took {cli.trainer.global_step} steps and skipped {cli.model.skipped_steps} that were not finite.\n"
        f"The best weights are in {weights}. To use them:\n"
        f"  unfolded-jpnce evaluate --checkpoint {weights}\n"
        f"  unfolded-jpnce estimate FILE --checkpoint {weights} --max-delay 12 --max-doppler 3 "
        "--phase-noise-variance 1e-3\n"
        f"  UnfoldedJPNCE.load({str(weights)!r}, phase_noise_variance=1e-3)\n"
        f"  tensorboard --logdir {folder}"
    )


def _compare(cli: _CommandLine, weights: Path) -> None:
    """Evaluate the new weights beside the classical estimator, on the link that they were trained on."""
    data = json.loads(cli.parser.dump(cli.config, format="json"))["data"]
    settings = {name: data[name] for name in ("frame", "channel") if data.get(name) is not None}
    settings.update(
        name="comparison",
        estimators=["classical", "unfolded", "bound"],
        checkpoint=str(weights),
        frames=cli.config.report_frames,
        output=str(cli.folder.path),
    )
    flags = [
        f"--{name}={value if isinstance(value, str) else json.dumps(value)}"
        for name, value in settings.items()
    ]
    evaluate.finish(*evaluate.prepare(flags, Workers()))
