"""Figures drawn from saved results. They use no pyplot, so they need no display."""

import math
import zlib
from collections.abc import Mapping, Sequence
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any, cast

import torch
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.transforms import offset_copy

from unfolded_jpnce._core.atomic import atomic_path
from unfolded_jpnce._core.numerics import detrended
from unfolded_jpnce.evaluation.methods import AFTER_WAVEFORM
from unfolded_jpnce.evaluation.results import ERROR_RATES, METRIC_LABELS, RMSES, SHARES, Results, Row, plotted
from unfolded_jpnce.link.pictures import BLUE, ORANGE, draw_paths, label_phase

_FAMILY_STYLES = {
    "classical": (BLUE, "o"),
    "unfolded": (ORANGE, "s"),
    "fast": ("#009E73", "D"),
    "joint": ("#009E73", "*"),
    "unfolded_receiver": (ORANGE, "*"),
    "newton_omp": ("#CC79A7", "^"),
    "off_grid_sbl": ("#E69F00", "v"),
    "grid_fission_sbl": ("#56B4E9", "P"),
    "on_grid_sbl": ("#999933", "<"),
    "bound": ("#000000", ""),
    "oracle_lmmse": ("#555555", "+"),
    "perfect_csi": ("#555555", "x"),
}
_FAMILY_STYLES |= {"radar": _FAMILY_STYLES["fast"], "matched_filter": _FAMILY_STYLES["newton_omp"]}
_CODED_STYLES = [
    _FAMILY_STYLES[name]
    for name in (
        "classical",
        "unfolded",
        "fast",
        "newton_omp",
        "perfect_csi",
        "off_grid_sbl",
        "grid_fission_sbl",
    )
]
_OTHER_COLOURS = ("#882255", "#332288", "#44AA99", "#AA4499", "#661100", "#117733")
_OTHER_MARKERS = (">", "h", "X", "p", "d")
_NO_ERRORS = "no errors: 95% upper limit"
_LIMIT_STYLE: dict[str, Any] = {
    "marker": r"$\downarrow$",
    "linestyle": "",
    "markersize": 10,
    "markeredgewidth": 0.3,
}
# Between the arrows of one SNR [points].
_LIMIT_SPACING = 4
_DASHES = ("-", "--", ":", "-.", (0, (6, 1, 1, 1, 1, 1)), (0, (9, 3)), (0, (1, 4)))


def curve_styles(results: Results) -> dict[str, dict[str, Any]]:
    """An estimator keeps its colour and marker in every figure; its variants differ in dashes.

    A coded sweep compares waveforms through one receiver, so there each curve has its own colour. With
    ``waveforms`` so has each variant, and an entry looks the same in all panels.
    """
    families = {_waveform_and_entry(results, curve.name)[1]: curve.family for curve in results.curves}
    listed, looks = list(families.values()), {}
    alone = [_FAMILY_STYLES[own][0] for own in listed if listed.count(own) == 1 and own in _FAMILY_STYLES]
    spare = [look for look in _CODED_STYLES if look[0] not in alone] or _CODED_STYLES
    for index, (entry, family) in enumerate(families.items()):
        code = zlib.crc32(family.encode())
        other = (_OTHER_COLOURS[code % len(_OTHER_COLOURS)], _OTHER_MARKERS[code % len(_OTHER_MARKERS)])
        colour, marker = _FAMILY_STYLES.get(family, other)
        variant = listed[:index].count(family)
        if results.config["metric"] == "bler":
            variant, place = divmod(index, len(_CODED_STYLES))
            colour, marker = _CODED_STYLES[place]
        elif results.config.get("waveforms") and listed.count(family) > 1:
            variant, place = divmod(sum(listed.count(own) > 1 for own in listed[:index]), len(spare))
            colour, marker = spare[place]
        looks[entry] = {
            "color": colour,
            "marker": marker,
            "linestyle": _DASHES[variant % len(_DASHES)],
            "markerfacecolor": "none" if variant else colour,
            "markersize": 5,
            "linewidth": 1.3,
        }
    return {curve.name: looks[_waveform_and_entry(results, curve.name)[1]] for curve in results.curves}


def _waveform_and_entry(results: Results, name: str) -> tuple[str, str]:
    """Of a curve. Without ``waveforms`` all curves share their panels."""
    waveform, _, entry = name.partition(AFTER_WAVEFORM)
    return (waveform, entry) if results.config.get("waveforms") else ("", name)


def save_figure(figure: Figure, path: Path) -> None:
    with atomic_path(path) as scratch, rc_context({"pdf.fonttype": 42}):
        figure.savefig(scratch, dpi=150)


def save_figures(results: Results, folder: Path) -> list[Path]:
    """The sweep's figure as PNG and PDF."""
    metric = results.config["metric"]
    if metric == "track":
        figure = example_figure(results, results.examples[-1], with_map=False)
    else:
        figure = sweep_figure(results, (metric,) if metric == "ber" else results.shown_metrics)
    paths = [folder / f"{metric}.{suffix}" for suffix in ("png", "pdf")]
    for path in paths:
        save_figure(figure, path)
    return paths


def sweep_figure(results: Results, metrics: Sequence[str]) -> Figure:
    """Metrics against SNR, with a column for each σ² and speed. With ``waveforms``, those are the columns.

    A radar's four metrics stand side by side.
    """
    styles = curve_styles(results)
    places = {name: _waveform_and_entry(results, name) for name in styles}
    waveforms = [*dict.fromkeys(waveform for waveform, _ in places.values())]
    cells = list(product(metrics, results.panels, waveforms))
    columns = len(waveforms) if len(waveforms) > 1 else len(results.panels)
    if by_metric := results.config["metric"] == "targets":
        cells = [(own, *rest) for rest in product(results.panels, waveforms) for own in metrics]
        columns = len(metrics)
    rows, entries = len(cells) // columns, {entry for _, entry in places.values()}
    # Beside several columns, a legend would be too small to read at a page's width.
    is_wide = columns > 1
    legend_height = 0.25 * math.ceil((len(entries) + 1) / columns) if is_wide else 0
    figure = Figure(
        (1.2 + (2.4 + 0.4 * by_metric) * columns if is_wide else 7.0, 1.3 + 3.1 * rows + legend_height),
        layout="constrained",
    )
    grid = figure.subplots(rows, columns, sharex=True, sharey="col" if by_metric else "row", squeeze=False)
    handles, has_limits = {}, False
    for index, ((metric, panel, waveform), axes) in enumerate(zip(cells, grid.flat, strict=True)):
        limits = []
        for name, (own_waveform, entry) in places.items():
            if own_waveform == waveform and (series := results.series(name, metric, *panel)):
                handles[entry] = _draw_curve(axes, series, styles[name])
                limits += [
                    (row, styles[name]["color"]) for row in series if metric in ERROR_RATES and not row.value
                ]
        _draw_limits(axes, limits)
        has_limits |= bool(limits)
        axes.set_yscale("log" if metric in (*ERROR_RATES, *RMSES) and axes.lines else "linear")
        axes.grid(alpha=0.3)
        if by_metric or index % columns == 0:
            axes.set_ylabel(METRIC_LABELS[metric].replace(", offset", ",\noffset"))
        if by_metric or metric == metrics[0]:
            conditions = results.conditions(*panel, narrow=is_wide)
            axes.set_title(
                f"{waveform}, {conditions}" if waveform else conditions, fontsize=10, parse_math=False
            )
    for bottom in grid[-1]:
        bottom.set_xlabel(f"{results.axis_label} [dB]\n{results.axis_meaning}", fontsize=9)
    if has_limits:
        handles[_NO_ERRORS] = Line2D([], [], color="black", **_LIMIT_STYLE)
    _legend(figure, handles, columns if is_wide else None)
    return figure


def _draw_curve(axes: Axes, series: Sequence[Row], style: Mapping[str, Any]) -> Line2D:
    """With its intervals, and without the points that had no errors."""
    scale = partial(plotted, series[0].metric)
    rows = [row for row in series if row.value > 0 or row.metric in SHARES]
    snrs = [row.snr_db for row in rows]
    (line,) = axes.plot(snrs, [scale(row.value) for row in rows], **style)
    lows, highs = (
        [scale(row.low or row.value) for row in rows],
        [scale(row.high or row.value) for row in rows],
    )
    axes.vlines(snrs, lows, highs, color=style["color"], linewidth=0.8, alpha=0.6)
    return line


def _draw_limits(axes: Axes, limits: Sequence[tuple[Row, str]]) -> None:
    """An arrow at the upper limit of each point without errors. Those of one SNR stand side by side."""
    for snr_db in {row.snr_db for row, _ in limits}:
        here = [(row, colour) for row, colour in limits if row.snr_db == snr_db]
        for place, (row, colour) in enumerate(here):
            (arrow,) = axes.plot([snr_db], [row.high or 1], color=colour, clip_on=False, **_LIMIT_STYLE)
            shift = _LIMIT_SPACING * (place - (len(here) - 1) / 2)
            arrow.set_transform(offset_copy(axes.transData, cast(Figure, axes.figure), shift, units="points"))


def example_figure(results: Results, example: Mapping[str, Any], with_map: bool = True) -> Figure:
    """One frame's phase track, and its paths, for the truth and every estimator."""
    figure = Figure((11, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2)
    styles = {"truth": {"color": "black", "marker": "x", "linewidth": 2.0}, **curve_styles(results)}
    handles = {}
    for name, found in {"truth": example["truth"], **example["estimates"]}.items():
        line = {**styles[name], "marker": ""}
        (handles[name],) = left.plot(found["phase"], **line)
        if not with_map:
            right.plot(detrended(torch.tensor(found["phase"], dtype=torch.float64)).numpy(), **line)
        elif "delays" in found:
            draw_paths(
                right,
                found["delays"],
                found["dopplers"],
                found["magnitudes"],
                line["color"],
                styles[name]["marker"],
            )
    conditions = results.conditions(example["phase_noise_variance"])
    label_phase(left, f"{conditions}, {results.axis_label} {example['snr_db']:g} dB")
    figure.suptitle(f"{results.axis_label}: {' '.join(results.axis_meaning.split())}", fontsize=9)
    if not with_map:
        label_phase(right, "Offset and slope removed")
    _legend(figure, handles, None if with_map else 4)
    return figure


def _legend(figure: Figure, handles: Mapping[str, Any], columns_below: int | None = None) -> None:
    place: dict[str, Any] = {"loc": "outside right upper", "fontsize": 8}
    if columns_below is not None:
        place = {"loc": "outside lower center", "fontsize": 10, "ncols": columns_below}
    legend = figure.legend(list(handles.values()), list(handles), handlelength=3.5, **place)
    for text in legend.get_texts():
        text.set_parse_math(False)
