"""``unfolded-jpnce train``."""

import hashlib
import json
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from lightning import Trainer
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.loggers import TensorBoardLogger

from unfolded_jpnce._core.atomic import write_text
from unfolded_jpnce._core.checks import check_choice, check_integer
from unfolded_jpnce._core.weights_file import read_weights
from unfolded_jpnce.cli import evaluate
from unfolded_jpnce.cli.options import with_configs_read
from unfolded_jpnce.estimators.unfolded import UnfoldedJPNCE
from unfolded_jpnce.evaluation.workers import Workers
from unfolded_jpnce.io.config_file import config_text
from unfolded_jpnce.training.callbacks import AtomicCheckpointIO, ValidationYardsticks, checkpoint_callbacks
from unfolded_jpnce.training.data import SimulatedFrames
from unfolded_jpnce.training.module import UnfoldingModule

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
    """Gives each config a folder of its own, so that the same command finds its run again."""

    folder: Path

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument(
            "--ckpt_path", type=str | None, help="Resume from here, not from this run's last.ckpt."
        )
        parser.add_argument(
            "--report_frames",
            type=int,
            default=64,
            help="Frames a point in the closing comparison with the classical estimator; 0 skips it.",
        )
        parser.link_arguments("seed_everything", "data.seed", compute_fn=int)
        parser.link_arguments("data.grid", "model.grid", apply_on="instantiate")

    def dumped(self) -> str:
        config = self.config.clone()
        config.ckpt_path = None
        return config_text(self.parser.dump(config))

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        settings = self.config.trainer
        check_integer("report_frames", self.config.report_frames, 0)
        precision = str(settings.precision or 32).removesuffix("-true")
        check_choice("trainer.precision", precision, ("32", "64"))
        name = hashlib.sha256(self.dumped().encode()).hexdigest()[:8]
        self.folder = Path(settings.default_root_dir or ".") / name
        callbacks = [ValidationYardsticks(self.folder, self.datamodule)]
        if settings.enable_checkpointing is not False:
            callbacks += checkpoint_callbacks(self.folder)  # type: ignore[arg-type]
        self.trainer_defaults["callbacks"] = callbacks
        if settings.logger in (None, True):
            kwargs["logger"] = TensorBoardLogger(self.folder, "", "unfolded", default_hp_metric=False)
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
    trainer, folder = cli.trainer, cli.folder
    last = folder / "last.ckpt"
    resume = cli.config.ckpt_path or (last if last.exists() else None)
    if resume is not None:
        if Path(resume).suffix == ".safetensors":
            raise ValueError(f"{resume} holds weights alone; resume from a .ckpt file")
        read_weights(resume)
    if trainer.is_global_zero:
        write_text(folder / "config.yaml", cli.dumped())
        print(f"Resuming from {resume}." if resume else f"Training into {folder}.")
        print("If it is stopped, run the same command again to go on from the last epoch.", flush=True)
    trainer.fit(cli.model, datamodule=cli.datamodule, ckpt_path=resume, weights_only=True)
    if trainer.is_global_zero:
        _finish(cli)


def _finish(cli: _CommandLine) -> None:
    folder, weights = cli.folder, cli.folder / "unfolded.safetensors"
    best = folder / "best.ckpt"
    (UnfoldedJPNCE.load(best) if best.exists() else cli.model.estimator).save(weights)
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
        output=str(cli.folder),
    )
    flags = [
        f"--{name}={value if isinstance(value, str) else json.dumps(value)}"
        for name, value in settings.items()
    ]
    evaluate.finish(*evaluate.prepare(flags, Workers()))
