"""TensorBoard logs of a sweep. Each estimator is a run, and they share their charts."""

import math
import shutil
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import torch
from matplotlib.backends.backend_agg import FigureCanvasAgg
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter

from unfolded_jpnce._core.batching import map_tensors
from unfolded_jpnce.estimators.layered import LayeredEstimator
from unfolded_jpnce.estimators.stack import LayerStack
from unfolded_jpnce.evaluation.figures import example_figure, sweep_figure
from unfolded_jpnce.evaluation.methods import BOUND
from unfolded_jpnce.evaluation.provenance import AnyTrials
from unfolded_jpnce.evaluation.results import ERROR_RATES, RMSES, SHARES, Results, decibels, file_name
from unfolded_jpnce.evaluation.tally import Tally
from unfolded_jpnce.evaluation.trial import Trials
from unfolded_jpnce.layers.control import Control
from unfolded_jpnce.link.channel import nmse_db
from unfolded_jpnce.link.simulation import Transmission

_Scalar = tuple[str, float, int]


def write_dashboard(results: Results, trials: AnyTrials, folder: Path) -> None:
    """Replace the logs in ``folder``. TensorBoard's steps are whole, so SNRs are rounded."""
    shutil.rmtree(folder, ignore_errors=True)
    names: list[str] = []
    for curve in results.curves:
        name = file_name(curve.name)
        names.append(f"{name} {len(names)}" if name in [*names, "pictures"] else name)
        with SummaryWriter(str(folder / names[-1])) as writer:
            for tag, value, step in (*_against_snr(results, curve.name), *_against_layer(trials, curve.name)):
                writer.add_scalar(tag, value, step)
    pictures = [("sweep", sweep_figure(results, results.shown_metrics), 0)]
    for example in results.examples:
        tag = f"phase_track_and_delay_doppler_map/variance_{example['phase_noise_variance']:g}"
        pictures.append((tag, example_figure(results, example), round(example["snr_db"])))
    with SummaryWriter(str(folder / "pictures")) as writer:
        for tag, figure, step in pictures:
            canvas = FigureCanvasAgg(figure)
            canvas.draw()
            writer.add_image(tag, np.asarray(canvas.buffer_rgba())[..., :3], step, dataformats="HWC")


def _against_snr(results: Results, name: str) -> Iterator[_Scalar]:
    axis = {"symbol": "snr", "total": "total_snr"}.get(results.snr_axis, results.snr_axis)
    pilots = f"_pilot_share_{results.pilot_share:.3g}" if results.config["metric"] == "ber" else ""
    for row in results.rows:
        if row.estimator == name and row.metric in results.shown_metrics:
            chart, value = f"{row.metric}_db", decibels(row.value)
            if row.metric in (*ERROR_RATES, *RMSES):
                chart, value = f"log10_{row.metric}", decibels(row.value or row.high or 0) / 10
                chart += "_upper_limit" * (row.value == 0)
            elif row.metric in SHARES:
                chart, value = row.metric, row.value
            if not math.isfinite(value):
                continue
            speed = "" if row.speed is None else f"_speed_{row.speed:g}"
            yield (
                f"{chart}_vs_{axis}/variance_{row.phase_noise_variance:g}{pilots}{speed}",
                value,
                round(row.snr_db),
            )


@torch.no_grad()
def _against_layer(trials: AnyTrials, name: str) -> Iterator[_Scalar]:
    """On the first chunk of the middle point: the layered estimators by depth, the others as levels."""
    if not isinstance(trials, Trials) or trials.experiment.carries_data:
        return
    points = trials.experiment.points
    point = points[len(points) // 2]
    method = next(method for method in trials.methods if method.name == name)
    built = trials.built[name, point.phase_noise_variance]
    depth = max((e.num_layers for e in trials.built.values() if isinstance(e, LayerStack)), default=10)
    tag = f"nmse_db_vs_layer/variance_{point.phase_noise_variance:g}_snr_{point.snr_db:g}"
    sent = trials.frames(point, 0, trials.link_of(method))
    if isinstance(built, LayeredEstimator):
        channels = built.layer_channels(sent.received, sent.reference)
        # Those have the antennas in their batch.
        truth = map_tensors(lambda part: part.flatten(0, sent.received.ndim - 2), sent.channel)
        for layer, channel in zip(range(1, depth + 1), channels, strict=False):
            yield tag, nmse_db(channel, truth), layer
    elif method.class_path in (BOUND, "fast"):
        level = decibels(Tally(*trials.score(method, point, sent)[0][name]["tallies"]["nmse"]).ratio)
        yield from ((tag, level, layer) for layer in (1, depth))
    if isinstance(built, LayerStack):
        yield from _learned_values(built, sent)


def _learned_values(estimator: LayerStack, sent: Transmission) -> list[_Scalar]:
    """The median of each knob as it is used on these frames, by layer."""
    scalars: list[_Scalar] = []

    def recorder(layer: int) -> Callable[[Control, object, tuple[Tensor, ...]], None]:
        def record(control: Control, _: object, values: tuple[Tensor, ...]) -> None:
            for knob, value in zip(control.knobs, values, strict=True):
                scalars.append((f"values_by_layer/{knob.name}", float(value.median()), layer))

        return record

    hooks = [
        module.register_forward_hook(recorder(index))
        for index, layer in enumerate([estimator.initial, *estimator.layers])
        for module in layer.modules()
        if isinstance(module, Control)
    ]
    try:
        list(estimator.layer_channels(sent.received, sent.reference, last_only=True))
    finally:
        for hook in hooks:
            hook.remove()
    return scalars
