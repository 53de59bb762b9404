"""The delay-Doppler map of a burst. Importing this loads matplotlib, so ``plot`` imports it late."""

from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from torch import Tensor
from torch.nn.functional import max_pool1d

from unfolded_jpnce.link.pictures import BLUE, ORANGE, canvas, edges_around
from unfolded_jpnce.link.units import Units

# The shades run from the noise to this far above it, so that weak targets show beside any strong one [dB].
_SHADED_DB = 40
# With more Dopplers than a picture has pixels, a peak could fall between two.
_MOST_ROWS = 320


class Shown(NamedTuple):
    """One burst's ``maps (D, V)`` by their titles, and the delays and Dopplers of its targets."""

    maps: dict[str, Tensor]
    extent: tuple[float, float]
    found: tuple[Tensor, Tensor]
    truth: tuple[Tensor, Tensor] | None


def targets_figure(shown: Shown, units: Units | None, two_way: bool, figure: Figure | None) -> Figure:
    across, up, x_label, y_label = 1.0, 1.0, "Delay [samples]", "Doppler [subcarrier spacings]"
    if units is not None:
        across, x_label = units.range_from_delay(1.0, two_way), "Range [m]" if two_way else "Path length [m]"
        up, y_label = units.hz_from_doppler(1.0), "Doppler [Hz]"
        if units.carrier_frequency is not None:
            up, y_label = units.speed_from_doppler(1.0, two_way), "Speed of approach [m/s]"
    figure, (last_delay, last_doppler) = canvas(figure, 1.5 + 4.2 * len(shown.maps)), shown.extent
    panels = figure.subplots(1, len(shown.maps), sharey=True, squeeze=False)[0]
    for axes, (title, powers) in zip(panels, shown.maps.items(), strict=True):
        x = _edges(0, last_delay, len(powers)) * across
        y, levels = _pooled(_edges(-last_doppler, last_doppler, powers.shape[1]) * up, powers)
        mesh = axes.pcolormesh(x, y, levels, cmap="Greys", vmin=0, vmax=_SHADED_DB, rasterized=True)
        if shown.truth is not None:
            delays, dopplers = shown.truth
            axes.scatter(delays * across, dopplers * up, 25, ORANGE, marker="x", linewidths=1, label="Truth")
        delays, dopplers = shown.found
        axes.scatter(delays * across, dopplers * up, 130, facecolors="none", edgecolors=BLUE, label="Found")
        axes.set(xlabel=x_label, title=title)
    panels[0].set_ylabel(y_label)
    figure.colorbar(mesh, ax=panels, label="Power over noise [dB]", extend="max")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    return figure


def _edges(first: float, last: float, count: int) -> np.ndarray:
    return edges_around(np.linspace(first, last, count), (last - first) / (count - 1) if count > 1 else 1)


def _pooled(edges: np.ndarray, powers: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """In dB, with the largest of each few Dopplers."""
    step = -(-powers.shape[-1] // _MOST_ROWS)
    levels = 10 * max_pool1d(powers.nan_to_num(), step, ceil_mode=True).clamp_min(1e-3).log10()
    return np.append(edges[:-1:step], edges[-1]), levels.T.numpy()
