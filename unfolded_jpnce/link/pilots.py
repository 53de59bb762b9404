"""Pilot layouts for frames other than the default."""

import math
from dataclasses import replace
from typing import Any

import torch

from unfolded_jpnce._core.checks import check_integer, check_number
from unfolded_jpnce.link.ambiguity import reference_ambiguity
from unfolded_jpnce.link.frame import Frame


def choose_pilots(
    num_subcarriers: int,
    max_delay: int,
    max_doppler: float,
    num_pilots: int = 5,
    *,
    trials: int = 600,
    seed: int = 0,
    **fields: Any,
) -> Frame:
    """A frame whose pilots tell the delay-Doppler cells apart as well as a seeded search can make them.

    ``fields`` set the rest of the :class:`Frame`. Unless they say otherwise, ``c1`` gives each delay
    its own band of Dopplers and the prefix is ``max_delay`` long.

    Example:
        >>> frame = choose_pilots(128, max_delay=20, max_doppler=2)
        >>> reference_ambiguity(frame.pilot_signal(), 20, 2, frame.c1).correlation < 0.45
        True
    """
    frame = _base_frame(num_subcarriers, max_delay, max_doppler, fields)
    free = sorted({*range(num_subcarriers)} - {*frame.guard_indices})
    check_integer("num_pilots", num_pilots, 1, len(free))
    generator = torch.Generator().manual_seed(check_integer("seed", seed, 0))

    def scored(bins: list[int]) -> tuple[float, list[int]]:
        signal = frame.carriers(bins, torch.complex64, None).sum(0)
        return reference_ambiguity(
            signal, max_delay, max_doppler, frame.c1, doppler_margin=0.5, oversampling=2
        ).correlation, bins

    best = (math.inf, free[:num_pilots])
    for trial in range(check_integer("trials", trials, 1)):
        drawn = [free[index] for index in torch.randperm(len(free), generator=generator)[: num_pilots + 1]]
        # Fresh draws find a good region; after that one pilot moves at a time.
        kept = [] if trial < trials // 4 else [b for i, b in enumerate(best[1]) if i != trial % num_pilots]
        best = min(best, scored(sorted([*kept, *(b for b in drawn if b not in kept)][:num_pilots])))
    return replace(frame, pilot_indices=best[1])


def guarded_frame(num_subcarriers: int, max_delay: int, max_doppler: float, **fields: Any) -> Frame:
    """One pilot at bin 0, with enough empty bins on both sides that its echoes meet no data's.

    Example:
        >>> len(guarded_frame(256, max_delay=4, max_doppler=1).data_indices)
        207
    """
    frame = _base_frame(num_subcarriers, max_delay, max_doppler, fields)
    per_delay = abs(2 * num_subcarriers * frame.chirp_rates[0])
    width = math.ceil(per_delay * max_delay - 1e-9) + doppler_band(max_doppler) - 1
    if num_subcarriers < 2 * width + 2:
        raise ValueError(
            f"a guard for max_delay={max_delay} and max_doppler={max_doppler} takes {width} bins on each "
            f"side, so num_subcarriers must be at least {2 * width + 2}; use choose_pilots() instead"
        )
    return replace(frame, guard_indices=guards_around_zero(num_subcarriers, width))


def guards_around_zero(num_subcarriers: int, width: int) -> tuple[int, ...]:
    return *range(1, width + 1), *range(num_subcarriers - width, num_subcarriers)


def doppler_band(max_doppler: float) -> int:
    """The bins that one delay's Dopplers cover, with one more on each side for fractional ones."""
    return 2 * (math.ceil(check_number("max_doppler", max_doppler, 0)) + 1) + 1


def _base_frame(num_subcarriers: int, max_delay: int, max_doppler: float, fields: dict[str, Any]) -> Frame:
    check_integer("max_delay", max_delay, 0, check_integer("num_subcarriers", num_subcarriers, 2) - 1)
    defaults = {"c1": doppler_band(max_doppler) / (2 * num_subcarriers), "prefix_length": max_delay}
    frame = Frame(num_subcarriers, **{**defaults, "pilot_indices": (0,), **fields})
    frame.check_prefix(max_delay)
    return frame
