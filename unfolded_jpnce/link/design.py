"""A data frame for a link's ranges, its constellation and the energy that its pilots may have."""

import math
from dataclasses import replace
from typing import Any

from unfolded_jpnce._core.checks import check_choice, check_integer, check_number
from unfolded_jpnce.link.frame import Frame
from unfolded_jpnce.link.pilots import (
    base_frame,
    choose_pilots,
    doppler_band,
    echo_bins,
    guarded_frame,
    guards_around_zero,
    largest_correlation,
    with_comb,
)
from unfolded_jpnce.link.pulse import DEFAULT_TAIL
from unfolded_jpnce.link.qam import bits_per_symbol

_DESIGNED = ("pilot_indices", "pilot_amplitude", "guard_indices", "pilot_values")
# The default frame has 1.4 cells a sample, and then needs a sparse channel and strong pilots.
_MOST_CELLS_PER_SAMPLE = 2
# In Doppler bands. A faster chirp crosses more of the channel's fades, with little gain beyond this.
_FASTEST_CHIRP = 4
# The data disturb a first estimate by cells / pilot energy, and a constellation bears 1 / (order − 1).
# Above this ratio of the two, frames in a fade do not start without a guard.
_LOAD_WITHOUT_GUARD = 2.0
# The share of the delay range that a guard keeps clear. Most of a real channel's power comes early,
# and the receiver cancels the rest. 4-QAM loses fewer frames without a guard than a guard costs bins.
_GUARDED_SHARE = {2: 0, 4: 0, 16: 1 / 4, 64: 2 / 3, 256: 1}
# The share of the bins that guards take at most: unless the pilot is too weak without them, and then.
_USUAL_GUARD_BINS, _MOST_GUARD_BINS = 1 / 4, 1 / 2
# Where one pilot's echoes would overlap. With K pilots two cells correlate by 1/K at best.
_PILOT_COUNTS = (5, 8)
# Above this, data that are still unknown make a path look like another.
_LARGEST_CORRELATION = 0.6
# The search for pilots makes FFTs of about this many samples in all, which takes a second or two.
_SEARCH_SAMPLES = 500_000


def design_frame(
    num_subcarriers: int,
    max_delay: float,
    max_doppler: float,
    pilot_share: float = 0.2,
    qam_order: int = 4,
    *,
    guard: int | str | None = None,
    **fields: Any,
) -> Frame:
    """The chirp, pilots, guards, prefix and pilot amplitude with which :class:`JointReceiver` works.

    One pilot serves where the chirp can give every delay a band of its own, and otherwise several. Any other
    ``waveform`` gets the sparsest comb of pilots that tells the cells apart, which for OTFS is one pilot.

    Args:
        num_subcarriers: N, the samples of a frame.
        max_delay: The largest delay [samples].
        max_doppler: The largest Doppler [subcarrier spacings].
        pilot_share: The pilots' share of the frame's energy.
        qam_order: 4, 16, 64 or 256, or 2 for BPSK.
        guard: The empty bins on each side of a pilot; by default what suits a 3GPP channel.
            A few specular paths need none. Other waveforms put up to as many where the pilots' echoes fall.
            ``"full"`` keeps all of those clear, as :func:`guarded_frame` does.
        fields: Other fields of the :class:`Frame`, such as ``waveform``, ``prefix_length`` or ``c1``.

    Raises:
        ValueError: If no frame can work; the message says what to change.

    Example:
        >>> import unfolded_jpnce as uj
        >>> frames = [uj.design_frame(256, max_delay=10, max_doppler=1, qam_order=order) for order in (4, 16)]
        >>> [(len(frame.data_indices), round(frame.pilot_share, 3)) for frame in frames]
        [(255, 0.2), (225, 0.2)]
    """
    size, order = (check_integer("num_subcarriers", num_subcarriers, 4), 2 ** bits_per_symbol(qam_order))
    delays = math.ceil(check_number("max_delay", max_delay, 0))
    cells = (delays + 1) * (2 * check_number("max_doppler", max_doppler, 0) + 1)
    if not 0 < check_number("pilot_share", pilot_share) < 1:
        raise ValueError(f"pilot_share must lie between 0 and 1, as 0.2 for 20%; got {pilot_share}")
    if given := [name for name in _DESIGNED if name in fields]:
        raise ValueError(f"design_frame chooses {given[0]} itself; to set it, use Frame or choose_pilots")
    if delays >= size or 2 * max_doppler >= size or cells > _MOST_CELLS_PER_SAMPLE * size:
        raise ValueError(
            f"no frame of {size} subcarriers can work: max_delay={max_delay} and max_doppler={max_doppler} "
            f"span {cells:.0f} cells, more than its samples can tell apart. Use more subcarriers or "
            "narrower ranges; the ranges' units are samples and subcarrier spacings"
        )
    settings = {"prefix_length": delays, "qam_order": order, **fields}
    frame, ratio = base_frame(size, delays, max_doppler, settings), pilot_share / (1 - pilot_share)
    if isinstance(guard, str):
        check_choice("a guard that is not a number", guard, ("full",))
    elif guard is not None:
        check_integer("guard", guard, 0, size // 2 - 1)

    if isinstance(guard, str):
        frame, clear = guarded_frame(size, delays, max_doppler, **settings), True
    elif frame.waveform != "afdm":
        frame, clear = _with_guarded_comb(frame, delays, max_doppler, cells, pilot_share, guard, settings)
    elif not _resolves(frame, delays, max_doppler):
        if guard:
            raise ValueError(f"a guard needs a single pilot, whose echoes overlap in {size} subcarriers")
        frame, clear = _with_several_pilots(frame, delays, max_doppler, settings), False
    else:
        width = _guard_width(frame, delays, max_doppler, cells, ratio) if guard is None else guard
        clear = width >= _reach(frame, delays, max_doppler)
        frame = replace(frame, guard_indices=guards_around_zero(size, width))
        if width == 0 and "c1" not in fields:
            frame = replace(frame, c1=_fastest_chirp(size, delays, max_doppler) / (2 * size))

    num_symbols, least = len(frame.data_indices), 1 if clear else _least_pilot_energy(cells, order)
    if ratio * num_symbols < least:
        raise ValueError(
            f"no frame of {size} subcarriers can work with pilot_share={pilot_share}: under {order}-QAM data "
            f"the pilots would not show the channel. Raise pilot_share to "
            f"{math.ceil(1000 * least / (least + num_symbols)) / 1000} or more, or use more subcarriers"
        )
    return replace(frame, pilot_amplitude=math.sqrt(ratio * num_symbols / len(frame.pilot_indices)))


def partial_guards(
    frame: Frame, delays: int, max_doppler: float, num_streams: int, pilot_share: float
) -> tuple[int, ...]:
    """Around the pilots of ``frame``, as many as pay under the data of that many streams."""
    cells = num_streams * (delays + 1) * (2 * max_doppler + 1)
    share = _guarded_share(frame, cells, pilot_share / (1 - pilot_share))
    most = math.ceil(_USUAL_GUARD_BINS * frame.num_subcarriers) - 1 if share else 0
    return _widest_guards(frame, math.ceil(share * delays), round(2 * max_doppler), most)


def _least_pilot_energy(cells: float, order: int) -> float:
    """In data symbols. With less and no full guard, over half of the paper's three-path frames are lost."""
    return math.sqrt(order) * (math.log(cells) + 1)


def _reach(frame: Frame, delay: float, max_doppler: float) -> int:
    """The bins between two symbols whose echoes within ``delay`` samples of each other do not meet."""
    per_delay = abs(2 * frame.num_subcarriers * frame.chirp_rates[0])
    return math.ceil(per_delay * delay + 2 * max_doppler - 1e-9)


def _guarded_share(frame: Frame, cells: float, ratio: float) -> float:
    load = cells / (ratio * frame.num_subcarriers) * (frame.qam_order - 1)
    return _GUARDED_SHARE[frame.qam_order] if load > _LOAD_WITHOUT_GUARD else 0


def _with_guarded_comb(
    frame: Frame,
    delays: int,
    max_doppler: float,
    cells: float,
    pilot_share: float,
    guard: int | None,
    settings: dict[str, Any],
) -> tuple[Frame, bool]:
    """For any waveform, by AFDM's rules. Also says whether the guards clear all of the pilots' echoes."""
    size = frame.num_subcarriers
    try:
        frame = with_comb(frame, delays, max_doppler)
    except ValueError:
        if guard:
            raise
        return _with_several_pilots(frame, delays, max_doppler, settings), False
    reach = math.ceil(2 * max_doppler - 1e-9)
    full = echo_bins(frame, delays, reach)
    if guard is not None:
        guards = _widest_guards(frame, delays, reach, 2 * guard * len(frame.pilot_indices))
    else:
        guards = partial_guards(frame, delays, max_doppler, 1, pilot_share)
        energy = pilot_share / (1 - pilot_share) * (len(frame.data_indices) - len(guards))
        if energy < _least_pilot_energy(cells, frame.qam_order) and len(full) < _MOST_GUARD_BINS * size:
            guards = full
    return replace(frame, guard_indices=guards), guards == full


def _widest_guards(frame: Frame, delays: int, reach: int, most_bins: int) -> tuple[int, ...]:
    """They narrow in delay first, and then in Doppler, until they fit."""
    extents = [(delay, reach) for delay in range(delays, 0, -1)] + [(0, n) for n in range(reach, 0, -1)]
    choices = (echo_bins(frame, *extent) for extent in extents if most_bins)
    return next((bins for bins in choices if len(bins) <= most_bins), ())


def _guard_width(frame: Frame, delays: int, max_doppler: float, cells: float, ratio: float) -> int:
    size, order = frame.num_subcarriers, frame.qam_order
    full, width = _reach(frame, delays, max_doppler), 0
    if share := _guarded_share(frame, cells, ratio):
        width = min(_reach(frame, share * delays, max_doppler), int(_USUAL_GUARD_BINS * size / 2))
    too_weak = ratio * (size - 1 - 2 * width) < _least_pilot_energy(cells, order)
    return full if too_weak and 2 * full < _MOST_GUARD_BINS * size else width


def _fastest_chirp(size: int, delays: int, max_doppler: float) -> int:
    """``2N·c1``, odd, at which the pilot's echoes and a pulse's tails still have bins of their own."""
    band = doppler_band(max_doppler)
    fastest = min(size // (delays + 1 + 2 * DEFAULT_TAIL), _FASTEST_CHIRP * band + 1)
    return max(band, fastest - 1 + fastest % 2)


def _resolves(frame: Frame, delays: int, max_doppler: float) -> bool:
    return largest_correlation(frame.pilot_signal(), frame, delays, max_doppler) <= _LARGEST_CORRELATION


def _with_several_pilots(frame: Frame, delays: int, max_doppler: float, settings: dict[str, Any]) -> Frame:
    size = frame.num_subcarriers
    trials = min(600, max(8, _SEARCH_SAMPLES // (size * (delays + 1))))
    for count in _PILOT_COUNTS:
        frame = choose_pilots(size, delays, max_doppler, min(count, size // 2), trials=trials, **settings)
        if _resolves(frame, delays, max_doppler):
            return frame
    raise ValueError(
        f"no frame of {size} subcarriers can work: no pilots were found that tell delays up to {delays} and "
        f"Dopplers up to {max_doppler} apart. Use more subcarriers or narrower ranges"
    )
