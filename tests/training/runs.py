"""A training run of a few seconds."""

from pathlib import Path

TINY = (
    "--model.num_layers=2",
    "--data.batch_size=2",
    "--data.steps_per_epoch=3",
    "--data.validation_frames=1",
    "--trainer.accelerator=cpu",
    "--trainer.enable_progress_bar=false",
    "--report_frames=0",
)


def run_folder(root="runs/train"):
    (found,) = Path(root).iterdir()
    return found
