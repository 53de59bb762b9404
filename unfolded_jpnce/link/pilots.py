"""Pilot layouts for frames other than the default."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from unfolded_jpnce._core.checks import check_integer, check_number
from unfolded_jpnce._core.limits import check_iterations
from unfolded_jpnce._core.numerics import power
from unfolded_jpnce.linalg.doppler import doppler_phasors
from unfolded_jpnce.link.ambiguity import reference_ambiguity
from unfolded_jpnce.link.frame import Frame
from unfolded_jpnce.link.transform import lagged_copies
from unfolded_jpnce.link.waveforms import divisors

# Just over a sinc's first sidelobe, which every frame has in Doppler.
_COMB_CORRELATION = 0.45
# A comb needs about a pilot for each delay, or for each Doppler. This many times as many are tried.
_MOST_COMB_EXCESS = 3
# Of a pilot's power.
_FAINTEST_ECHO = 0.05
# Each layout that is tried takes an FFT of the frame for each delay. A search of more samples takes minutes.
_LONGEST_DESIGNED, _MOST_SEARCHED = 2**18, 2**31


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

    Args:
        num_subcarriers: N, the samples of a frame.
        max_delay: The largest delay [samples].
        max_doppler: The largest Doppler [subcarrier spacings].
        num_pilots: How many bins carry one.
        trials: The layouts that the search tries.
        fields: The rest of the :class:`Frame`. Unless they say otherwise, ``c1`` gives each delay its own
            band of Dopplers and the prefix is ``max_delay`` long.

    Example:
        >>> import unfolded_jpnce as uj
        >>> frame = uj.choose_pilots(128, max_delay=20, max_doppler=2)
        >>> uj.reference_ambiguity(frame.pilot_signal(), 20, 2, frame.c1).correlation < 0.45
        True
    """
    frame = base_frame(num_subcarriers, max_delay, max_doppler, fields)
    free = sorted({*range(num_subcarriers)} - {*frame.guard_indices})
    check_integer("num_pilots", num_pilots, 1, len(free))
    searched = check_iterations("trials", trials) * num_subcarriers * (max_delay + num_pilots)
    if searched > _MOST_SEARCHED:
        raise ValueError(
            f"trials × num_subcarriers × (max_delay + num_pilots) is {searched:,}, over the limit of "
            f"{_MOST_SEARCHED:,}; give fewer trials"
        )
    generator = torch.Generator().manual_seed(check_integer("seed", seed, 0, 2**64 - 1))

    def scored(bins: list[int]) -> tuple[float, list[int]]:
        signal = frame.carriers(bins, torch.complex64, None).sum(0)
        return largest_correlation(signal, frame, max_delay, max_doppler), bins

    best = (math.inf, free[:num_pilots])
    for trial in range(trials):
        drawn = [free[index] for index in torch.randperm(len(free), generator=generator)[: num_pilots + 1]]
        # Fresh draws find a good region; after that one pilot moves at a time.
        kept = [] if trial < trials // 4 else [b for i, b in enumerate(best[1]) if i != trial % num_pilots]
        best = min(best, scored(sorted([*kept, *(b for b in drawn if b not in kept)][:num_pilots])))
    return replace(frame, pilot_indices=best[1])


def guarded_frame(num_subcarriers: int, max_delay: int, max_doppler: float, **fields: Any) -> Frame:
    """One pilot at bin 0, with enough empty bins on both sides that its echoes meet no data's.

    A waveform for which one pilot is not enough, such as OFDM, gets a comb of them.

    Args:
        num_subcarriers: N, the samples of a frame.
        max_delay: The largest delay [samples].
        max_doppler: The largest Doppler [subcarrier spacings].
        fields: The rest of the :class:`Frame`.

    Example:
        >>> import unfolded_jpnce as uj
        >>> len(uj.guarded_frame(256, max_delay=4, max_doppler=1).data_indices)
        207
    """
    frame = base_frame(num_subcarriers, max_delay, max_doppler, fields)
    if frame.waveform != "afdm":
        frame = with_comb(frame, max_delay, max_doppler)
        guards = echo_bins(frame, max_delay, doppler_band(max_doppler) - 1)
        if len(guards) + len(frame.pilot_indices) == num_subcarriers:
            raise ValueError(
                f"guards for max_delay={max_delay} and max_doppler={max_doppler} leave no bin for data; "
                "use more subcarriers, or design_frame() instead"
            )
        return replace(frame, guard_indices=guards)
    per_delay = abs(2 * num_subcarriers * frame.chirp_rates[0])
    width = math.ceil(per_delay * max_delay - 1e-9) + doppler_band(max_doppler) - 1
    if num_subcarriers < 2 * width + 2:
        raise ValueError(
            f"a guard for max_delay={max_delay} and max_doppler={max_doppler} takes {width} bins on each "
            f"side, so num_subcarriers must be at least {2 * width + 2}; use choose_pilots() instead"
        )
    return replace(frame, guard_indices=guards_around_zero(num_subcarriers, width))


def with_comb(frame: Frame, max_delay: int, max_doppler: float) -> Frame:
    """With the fewest evenly spaced pilots that tell the cells apart."""
    size = frame.num_subcarriers
    # A comb with a whole spacing has no sidelobes, so those come first unless they are far denser.
    counts = range(1, min(size // 2, _MOST_COMB_EXCESS * max(max_delay + 1, doppler_band(max_doppler))) + 1)
    for count in sorted(counts, key=lambda count: count * (2 if size % count else 1)):
        comb = replace(frame, pilot_indices=[index * size // count for index in range(count)])
        if largest_correlation(comb.pilot_signal(), comb, max_delay, max_doppler) <= _COMB_CORRELATION:
            return comb
    raise ValueError(
        f"no frame of {size} subcarriers can work: no comb of pilots tells delays up to {max_delay} and "
        f"Dopplers up to {max_doppler} apart. Use more subcarriers or narrower ranges"
    )


def largest_correlation(pilots: Tensor, frame: Frame, max_delay: int, max_doppler: float) -> float:
    """Between the echoes of ``pilots (..., N)`` from two cells."""
    return reference_ambiguity(
        pilots, max_delay, max_doppler, frame.c1, doppler_margin=0.5, oversampling=2
    ).correlation


def echo_bins(frame: Frame, max_delay: int, reach: int) -> tuple[int, ...]:
    """The bins that the pilots reach within ±``max_delay`` samples and ±``reach`` subcarrier spacings."""
    waveform, size = frame.transform, frame.num_subcarriers
    pilots = frame.pilot_signal(torch.complex128, "cpu")
    copies = lagged_copies(pilots, (-max_delay, max_delay), waveform.prefix_rate)
    tones = doppler_phasors(torch.arange(-reach, reach + 1, dtype=torch.float64, device="cpu"), size)
    echoes = torch.stack([power(waveform.demodulate(copies * tone)).amax(0) for tone in tones]).amax(0)
    hit = (echoes > _FAINTEST_ECHO * frame.pilot_amplitude**2).nonzero()[:, 0].tolist()
    return tuple(sorted({*hit} - {*frame.pilot_indices}))


def guards_around_zero(num_subcarriers: int, width: int) -> tuple[int, ...]:
    return *range(1, width + 1), *range(num_subcarriers - width, num_subcarriers)


def doppler_band(max_doppler: float) -> int:
    """The bins that one delay's Dopplers cover, with one more on each side for fractional ones."""
    return 2 * (math.ceil(check_number("max_doppler", max_doppler, 0)) + 1) + 1


def base_frame(num_subcarriers: int, max_delay: int, max_doppler: float, fields: dict[str, Any]) -> Frame:
    check_integer("num_subcarriers", num_subcarriers, 2, _LONGEST_DESIGNED)
    check_integer("max_delay", max_delay, 0, num_subcarriers - 1)
    check_number("max_doppler", max_doppler, 0, num_subcarriers)
    defaults = {"c1": doppler_band(max_doppler) / (2 * num_subcarriers), "prefix_length": max_delay}
    frame = Frame(num_subcarriers, **{**defaults, "pilot_indices": (0,), **fields})
    frame.check_prefix(max_delay)
    if frame.waveform == "otfs" and frame.doppler_bins is None:
        return replace(frame, doppler_bins=_doppler_bins(num_subcarriers, max_delay, max_doppler))
    return frame


def _doppler_bins(size: int, max_delay: int, max_doppler: float) -> int | None:
    """The fewest that hold the Dopplers, which makes guards cheapest; None if the delays then alias."""
    count = next((count for count in divisors(size) if count >= doppler_band(max_doppler)), size)
    return count if size // count > max_delay else None
