"""Pictures of decoded frames. Importing this loads matplotlib, so ``plot`` methods import it late."""

from collections.abc import Sequence
from typing import NamedTuple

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

# More would only paint the clouds solid.
MOST_PLOTTED_SYMBOLS = 20_000
# Far under one wrong bit in any frame; the log axis needs an end.
_LEAST_PLOTTED_BER = 1e-8
# Channels at a time: a diffuse one has a thousand paths.
_BLOCK = 8


class Shown(NamedTuple):
    """Decoded frames. ``limit`` is the error rate under which they are ``reliable``, if they have no code."""

    equalized: Tensor
    qam_order: int
    expected_ber: Tensor
    reliable: Tensor
    limit: float | None
    channel: Channel | None


def detection_figure(streams: Sequence[Shown], figure: Figure | None, heading: str) -> Figure:
    """A row for each stream: the constellation, each frame's expected errors and any delay profile."""
    count, has_channel = streams[0].reliable.numel(), streams[0].channel is not None
    if count == 0:
        raise ValueError("there is no frame to plot")
    figure = canvas(figure, 11 if has_channel else 7.5, len(streams))
    rows = figure.subplots(len(streams), 2 + has_channel, squeeze=False)
    for index, (shown, panels) in enumerate(zip(streams, rows, strict=True)):
        draw_constellation(panels[0], shown.equalized.detach().flatten(), shown.qam_order)
        if len(streams) > 1:
            panels[0].set_title(f"Stream {index}: equalised symbols")
        _draw_expected_errors(panels[1], shown)
        if shown.channel is not None:
            _draw_profiles(panels[2], shown.channel, count)
        for axes in panels[1:]:
            axes.set_xlabel("Frame")
            axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    figure.suptitle(f"{heading}{' / '.join(share(shown.reliable) for shown in streams)} frames reliable")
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


def _draw_expected_errors(axes: Axes, detection: Shown) -> None:
    rates = detection.expected_ber.clamp_min(_LEAST_PLOTTED_BER).flatten().numpy(force=True)
    frames, reliable = np.arange(len(rates)), detection.reliable.flatten().numpy(force=True)
    axes.plot(frames[reliable], rates[reliable], "o", color=BLUE, markersize=4)
    axes.plot(frames[~reliable], rates[~reliable], "x", color=ORANGE)
    if detection.limit is None:
        axes.plot([], [], "x", color=ORANGE, label="A parity check fails")
    else:
        axes.axhline(detection.limit, color=ORANGE, linestyle=":", label="Unreliable above")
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
