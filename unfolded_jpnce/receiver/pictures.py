"""Pictures of decoded frames. Importing this loads matplotlib, so ``plot`` methods import it late."""

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from unfolded_jpnce._core.batching import in_chunks, map_tensors, select
from unfolded_jpnce._core.numerics import energy
from unfolded_jpnce._core.summarised import share
from unfolded_jpnce.link.channel import Channel
from unfolded_jpnce.link.pictures import BLUE, ORANGE, canvas, draw_shades, edges_around, from_peak
from unfolded_jpnce.link.qam import BPSK, axis_alphabet
from unfolded_jpnce.receiver.result import RELIABLE_BER, Detection

# More would only paint the clouds solid.
MOST_PLOTTED_SYMBOLS = 20_000
# Far under one wrong bit in any frame; the log axis needs an end.
_LEAST_PLOTTED_BER = 1e-8
# Channels at a time: a spread has a thousand paths.
_BLOCK = 8


def detection_figure(
    detection: Detection, channel: Channel | None, figure: Figure | None, heading: str = ""
) -> Figure:
    """The constellation, each frame's expected errors and, if it is given, each frame's delay profile."""
    count = detection.llr.shape[:-1].numel()
    if count == 0:
        raise ValueError("there is no frame to plot")
    figure = canvas(figure, 7.5 if channel is None else 11)
    panels = figure.subplots(1, 2 if channel is None else 3)
    order = 2 ** (detection.bits.shape[-1] // detection.symbols.shape[-1])
    draw_constellation(panels[0], detection.equalized.detach().flatten(), order)
    _draw_expected_errors(panels[1], detection)
    if channel is not None:
        _draw_profiles(panels[2], channel, count)
    for axes in panels[1:]:
        axes.set_xlabel("Frame")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    figure.suptitle(f"{heading}{share(detection.reliable)} frames reliable")
    return figure


def draw_constellation(axes: Axes, equalized: Tensor, order: int) -> None:
    # A frame that could not be used has zeros.
    symbols = equalized[equalized != 0]
    symbols = symbols[:: 1 + (len(symbols) - 1) // MOST_PLOTTED_SYMBOLS or 1].cpu()
    axes.plot(symbols.real, symbols.imag, ".", markersize=2, alpha=0.4, color=BLUE, rasterized=True)
    levels, _ = axis_alphabet(order, symbols)
    axes.plot(*torch.cartesian_prod(levels, levels * (order != BPSK)).T, "+", color=ORANGE)
    limits = (-1.8, 1.8)
    axes.set(xlim=limits, ylim=limits, aspect="equal", xlabel="I", ylabel="Q", title="Equalised symbols")


def _draw_expected_errors(axes: Axes, detection: Detection) -> None:
    rates = detection.expected_ber.clamp_min(_LEAST_PLOTTED_BER).flatten().numpy(force=True)
    frames, reliable = np.arange(len(rates)), detection.reliable.flatten().numpy(force=True)
    axes.plot(frames[reliable], rates[reliable], "o", color=BLUE, markersize=4)
    axes.plot(frames[~reliable], rates[~reliable], "x", color=ORANGE)
    axes.axhline(RELIABLE_BER, color=ORANGE, linestyle=":", label="Unreliable above")
    # The legend goes above every rate, so that it hides no lost frame.
    axes.set(yscale="log", ylim=(_LEAST_PLOTTED_BER / 3, 30), title="Expected bit error rate")
    axes.set_yticks([_LEAST_PLOTTED_BER, 1e-6, 1e-4, 1e-2, 1], ["≤ 1e-8", "1e-6", "1e-4", "1e-2", "1"])
    axes.minorticks_off()
    axes.grid(alpha=0.3)
    axes.legend(loc="upper right", fontsize=8)


def _draw_profiles(axes: Axes, channel: Channel, count: int) -> None:
    """The antennas of a frame are summed."""
    rank, rows = channel.phase.ndim - 1, channel.phase.shape[:-1].numel()
    flat = map_tensors(lambda part: part.detach().reshape((rows, *part.shape[rank:])), channel)
    profiles = in_chunks(lambda part: energy(select(flat, part).propagation_taps()), rows, _BLOCK)
    levels = from_peak(profiles.unflatten(0, (count, -1)).sum(1).cpu()).T
    lags = np.arange(channel.lags[0], channel.lags[1] + 1)
    draw_shades(axes, edges_around(np.arange(count)), edges_around(lags), levels, "Power [dB]")
    axes.set(ylabel="Delay [samples]", title="Channel")
    axes.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
