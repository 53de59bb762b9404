"""Pictures of one frame's channel. Importing this loads matplotlib, so ``plot`` methods import it late."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike, NDArray

from unfolded_jpnce._core.numerics import detrended, power
from unfolded_jpnce.link.ambiguity import doppler_spectrum

BLUE, ORANGE = "#0072B2", "#D55E00"
# Of a shaded map: a Hann window's sidelobes lie just below it.
_SHADED_DB = 30
_POINTS_A_CELL = 8
# More paths than this within 20 dB of the strongest are diffuse scattering, and their markers would overlap.
_MOST_MARKERS = 16


class Shown(NamedTuple):
    """One frame: its ``phase (N,)``, its ``taps (L, N)``, and any paths' delays, Dopplers and gains."""

    phase: torch.Tensor
    taps: torch.Tensor
    lags: tuple[int, int]
    paths: tuple[torch.Tensor, torch.Tensor, torch.Tensor] | None = None


def canvas(figure: Figure | None, width: float, rows: int = 1) -> Figure:
    """A new figure is pyplot's, so that ``plt.show()`` and notebooks display it."""
    if figure is not None:
        return figure
    from matplotlib import pyplot

    return pyplot.figure(figsize=(width, 3.6 * rows), layout="constrained")


def place_in_batch(index: int | Sequence[int] | None, batch: torch.Size) -> tuple[int, ...]:
    """Axes that ``index`` leaves out take their first entry."""
    given = () if index is None else tuple(torch.as_tensor(index).reshape(-1).tolist())
    place = (*given, *[0] * (len(batch) - len(given)))
    if len(place) > len(batch) or not all(
        type(at) is int and -size <= at < size for at, size in zip(place, batch, strict=True)
    ):
        raise IndexError(f"index {index} names no frame in a batch of shape {tuple(batch)}")
    return tuple(at % size for at, size in zip(place, batch, strict=True))


def channel_figure(channel: Shown, truth: Shown | None, figure: Figure | None) -> Figure:
    """The delay-Doppler map and the phase track."""
    figure = canvas(figure, 9.5)
    left, right = figure.subplots(1, 2)
    shown = [("Estimate", channel, BLUE, "o")]
    if truth is not None:
        shown.insert(0, ("Truth", truth, ORANGE, "x"))
    is_shaded = False
    for label, frame, colour, marker in shown:
        if frame.paths is not None and _are_few(frame.paths[2]):
            draw_paths(left, *frame.paths, colour, marker)
            left.plot([], [], marker, color=colour, markerfacecolor="none", label=label)
        else:
            _draw_scattering(left, frame, label if truth is not None else "Power", as_contours=is_shaded)
            is_shaded = True
        track = frame.phase if truth is None else detrended(frame.phase)
        right.plot(track.numpy(), color=colour, label=label)
    label_phase(right, "Phase track" if truth is None else "Phase track, offset and slope removed")
    if truth is not None:
        right.legend()
        if left.get_legend_handles_labels()[0]:
            left.legend(fontsize=8)
    return figure


def draw_paths(
    axes: Axes, delays: ArrayLike, dopplers: ArrayLike, magnitudes: ArrayLike, colour: str, marker: str = "o"
) -> None:
    """A delay-Doppler map in which a marker's area follows the gain."""
    size = np.asarray(magnitudes)
    size = size / (size.max(initial=0) or 1)
    paint: dict[str, Any] = (
        {"color": colour} if marker in "x+" else {"facecolors": "none", "edgecolors": colour}
    )
    axes.scatter(delays, dopplers, 260 * size, marker=marker, **paint)
    axes.margins(0.1)
    _label_map(axes)


def draw_shades(axes: Axes, x: ArrayLike, y: ArrayLike, levels: NDArray[Any], label: str) -> None:
    """``levels (y, x)`` are in dB from their peak, and lie between the edges ``x`` and ``y``."""
    mesh = axes.pcolormesh(x, y, levels, cmap="Greys", vmin=-_SHADED_DB, vmax=0, zorder=0, rasterized=True)
    axes.figure.colorbar(mesh, ax=axes, label=label)


def from_peak(powers: torch.Tensor) -> NDArray[Any]:
    """In dB, and no lower than is shaded. What is silent or not finite is that low."""
    powers = powers.nan_to_num(0, 0)
    return (10 * (powers / powers.max()).log10()).nan_to_num(-math.inf).clamp_min(-_SHADED_DB).numpy()


def _are_few(magnitudes: torch.Tensor) -> bool:
    return len(magnitudes) == 0 or int((magnitudes > 0.1 * magnitudes.max()).sum()) <= _MOST_MARKERS


def _draw_scattering(axes: Axes, frame: Shown, label: str, as_contours: bool) -> None:
    """The Doppler spectrum of each lag."""
    taps = frame.taps
    reach = _POINTS_A_CELL * taps.shape[-1] // 2
    window = torch.hann_window(taps.shape[-1], dtype=taps.real.dtype)
    levels = from_peak(power(doppler_spectrum(taps * window, reach, _POINTS_A_CELL))).T
    dopplers = np.arange(-reach, reach + 1) / _POINTS_A_CELL
    kept = np.abs(dopplers) <= np.abs(dopplers[levels.max(1) > -_SHADED_DB]).max(initial=1)
    dopplers, levels, (first, last) = dopplers[kept], levels[kept], frame.lags
    if as_contours:
        # A silent lag on each side closes them.
        levels = np.pad(levels, ((0, 0), (1, 1)), constant_values=-_SHADED_DB)
        axes.contour(
            np.arange(first - 1, last + 2), dopplers, levels, (-20, -10), colors=BLUE, linestyles="-"
        )
        axes.plot([], [], color=BLUE, label=f"{label}, −10 and −20 dB")
    else:
        edges = edges_around(np.arange(first, last + 1)), edges_around(dopplers, 1 / _POINTS_A_CELL)
        draw_shades(axes, *edges, levels, f"{label} [dB]")
    _label_map(axes)


def edges_around(centres: NDArray[Any], step: float = 1) -> NDArray[Any]:
    """Matplotlib would give a single centre no width."""
    return np.append(centres, centres[-1] + step) - step / 2


def _label_map(axes: Axes) -> None:
    axes.set(xlabel="Delay [samples]", ylabel="Doppler [subcarrier spacings]", title="Delay-Doppler map")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.grid(alpha=0.3)


def label_phase(axes: Axes, title: str) -> None:
    axes.set(xlabel="Sample", ylabel="Phase [rad]", title=title)
    axes.grid(alpha=0.3)
