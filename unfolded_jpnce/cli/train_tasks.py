"""The things that ``train`` can do, and how each of them ends."""

import json
import math
from pathlib import Path
from typing import Any

from torch.utils.tensorboard import SummaryWriter

from unfolded_jpnce._core.weights_file import ESTIMATOR
from unfolded_jpnce.cli import evaluate
from unfolded_jpnce.estimators.unfolded import UnfoldedJPNCE
from unfolded_jpnce.evaluation.workers import Workers
from unfolded_jpnce.io.training_file import read_training_file
from unfolded_jpnce.link.pulse import DEFAULT_ROLLOFF
from unfolded_jpnce.receiver.propagation.learned_schedule import KIND as SCHEDULE
from unfolded_jpnce.receiver.propagation.learned_schedule import LearnedSchedule
from unfolded_jpnce.receiver.unfolded.weights import KIND as RECEIVER
from unfolded_jpnce.receiver.unfolded.weights import load_layer
from unfolded_jpnce.training.captures import CapturedFrames
from unfolded_jpnce.training.coded_frames import CodedFrames
from unfolded_jpnce.training.links import DataFrames
from unfolded_jpnce.training.module import UnfoldingModule
from unfolded_jpnce.training.rivals import lost_by_layer
from unfolded_jpnce.training.schedule_module import ber_by_iteration


class FileFrames(CapturedFrames):
    """Your own frames. The last of them are kept for validation.

    Args:
        file: An .npz or .mat file with received and reference, and taps if the channels are known.
        max_delay: The largest delay [samples].
        max_doppler: The largest Doppler [subcarrier spacings].
        pulse: sinc, periodic or raised_cosine for delays between the samples, as any real channel has.
        lags: The first and last lag of the pulse [samples].
        rolloff: Excess bandwidth of the raised cosine.
        phase_noise_variance: σ² [rad²]; by default it is estimated.
        layout: rows or columns, where the shapes do not tell which of them are the frames.
        use_channels: false leaves the file's taps unread.
        validation_share: The share of the frames that is not trained on; at most 1,024 of them.
        batch_size: Frames in a step, on each process.
        steps_per_epoch: Steps between one validation and checkpoint and the next.
        seed: Seeds the order of the frames.
    """

    def __init__(
        self,
        file: str,
        max_delay: float,
        max_doppler: float,
        pulse: str | None = None,
        lags: tuple[int, int] | None = None,
        rolloff: float = DEFAULT_ROLLOFF,
        phase_noise_variance: float | None = None,
        layout: str | None = None,
        use_channels: bool = True,
        validation_share: float = 0.1,
        batch_size: int = 32,
        steps_per_epoch: int = 50,
        seed: int = 0,
    ) -> None:
        found = read_training_file(Path(file), layout, use_channels)
        grid: dict[str, Any] = {"max_delay": max_delay, "max_doppler": max_doppler, "c1": found.c1}
        if pulse is not None or lags is not None:
            grid.update(pulse=pulse, lags=lags, rolloff=rolloff)
        steps = validation_share, batch_size, steps_per_epoch, seed
        super().__init__(found.received, found.reference, found.channel, grid, phase_noise_variance, *steps)


def compare_on_link(data: dict[str, Any], weights: Path, frames: int) -> None:
    """Sweep the new weights beside their rivals, on the link that they were trained on."""
    settings = {name: data[name] for name in ("frame", "channel") if data.get(name) is not None}
    trained = UnfoldedJPNCE.load(weights)
    classical = {"class_path": "classical", "init_args": trained.classical_settings()}
    # The bound is that of a sum of paths.
    rivals = [classical, "unfolded", "fast", *([] if "Sionna" in json.dumps(settings) else ["bound"])]
    settings.update(
        name="comparison",
        estimators=rivals,
        checkpoint=str(weights),
        frames=frames,
        output=str(weights.parent),
    )
    flags = [
        f"--{name}={value if isinstance(value, str) else json.dumps(value)}"
        for name, value in settings.items()
    ]
    evaluate.finish(*evaluate.prepare(flags, Workers()))


def compare_on_file(data: CapturedFrames, weights: Path, before: float) -> None:
    """Say what the training gained on the validation frames."""
    after = UnfoldingModule(data.grid, weights=str(weights)).mean_error_db(data.validation_batches())
    measure = "error on held-out samples" if data.channel is None else "NMSE"
    print(
        f"On {len(data.received) - data.num_training} validation frames the {measure} went from "
        f"{before:.2f} to {after:.2f} dB."
    )
    if after >= before:
        print("That is no gain: keep the weights that you began with, or lower --model.learning_rate.")


def compare_schedules(data: DataFrames, weights: Path) -> None:
    """Log and print the first trial's BER against the iteration, for the fixed schedule and the new one."""
    batches = data.validation_batches()
    print("BER of the first trial on the validation frames, by iteration:")
    schedules: dict[str, LearnedSchedule | str] = {"fixed": "fixed", "learned": LearnedSchedule.load(weights)}
    for name, schedule in schedules.items():
        rates = ber_by_iteration(schedule, data.links, batches).tolist()
        print(f"  {name:8}", *(f"{rate:.1e}" for rate in rates))
        with SummaryWriter(str(weights.parent / name), purge_step=0) as writer:
            for number, rate in enumerate(rates, 1):
                if rate > 0:
                    writer.add_scalar("log10_ber_vs_round/validation", math.log10(rate), number)


def compare_receivers(data: CodedFrames, weights: Path, frames: int) -> None:
    """Log and print the block errors against the layer, beside those of the rivals, which have no layers."""
    print(f"Share of {frames} validation frames that are lost, by layer:")
    for name, shares in lost_by_layer(data, load_layer(weights)[0], frames).items():
        print(f"  {name:20}", *(f"{share:.2f}" for share in (shares if "unfolded" in name else shares[:1])))
        with SummaryWriter(str(weights.parent / name)) as writer:
            for number, share in enumerate(shares, 1):
                writer.add_scalar("block_errors_vs_layer/validation", share, number)


def estimator_usage(weights: Path) -> list[str]:
    settings = UnfoldedJPNCE.load(weights).settings()
    ranges = f"--max-delay {settings['max_delay']:g} --max-doppler {settings['max_doppler']:.3g}"
    return [
        f"unfolded-jpnce evaluate --checkpoint {weights}",
        f"unfolded-jpnce estimate FILE --checkpoint {weights} {ranges}",
        f"UnfoldedJPNCE.load({str(weights)!r})",
    ]


def schedule_usage(weights: Path) -> list[str]:
    return [
        f"unfolded-jpnce decode FILE --schedule {weights}",
        f"JointReceiver(frame, max_delay, max_doppler, schedule={str(weights)!r})",
    ]


def receiver_usage(weights: Path) -> list[str]:
    return [
        f"unfolded-jpnce decode FILE --receiver unfolded --weights {weights}",
        f"UnfoldedReceiver(frame, max_delay, max_doppler, code=code, weights={str(weights)!r})",
    ]


USAGES = {ESTIMATOR: estimator_usage, SCHEDULE: schedule_usage, RECEIVER: receiver_usage}
