"""What sets a link's streams apart besides their fading: each one's gain, delay and carrier offset."""

import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch.nn.functional import pad

from unfolded_jpnce._core.checks import check_integer, check_number
from unfolded_jpnce._core.limits import LOWEST_SNR_DB
from unfolded_jpnce.linalg.doppler import doppler_phasors
from unfolded_jpnce.link.channel import Channel, TapChannel


def _check_gain_db(name: str, value: Any) -> float:
    is_silent = isinstance(value, numbers.Real) and value == -math.inf
    return -math.inf if is_silent else check_number(name, value, LOWEST_SNR_DB, -LOWEST_SNR_DB)


STREAM_SETTINGS: dict[str, Callable[[str, Any], float]] = {
    "stream_gains_db": _check_gain_db,
    "stream_delays": lambda name, value: check_integer(name, value, 0),
    "stream_offsets": check_number,
}


def for_each_stream(name: str, given: Any, num_streams: int) -> tuple[float, ...]:
    """A user's values of one of those settings, which may be none. A lone frame has 0 streams."""
    values = given.tolist() if hasattr(given, "tolist") else given
    if not isinstance(values, list | tuple):
        raise TypeError(f"{name} must list a number for each stream, got {given!r}")
    if values and len(values) != num_streams:
        count = f"{num_streams} streams" if num_streams else "no list of frames"
        raise ValueError(f"{name} has {len(values)} values, one for each stream, but the link has {count}")
    return tuple(STREAM_SETTINGS[name](name, value) for value in values)


def staggered(
    channel: Channel, gains_db: Sequence[float], delays: Sequence[int], turns: Sequence[float]
) -> TapChannel:
    """``channel (B, U, ...)`` with these. An offset is given by its ``turns`` over the channel's length."""
    length, zeros, latest = channel.phase.shape[-1], (0,) * channel.phase.shape[1], max(delays, default=0)
    each, streams = (gains_db or zeros, delays or zeros, turns or zeros), []
    for taps, gain_db, delay, offset in zip(channel.propagation_taps().unbind(1), *each, strict=True):
        factor = 10 ** (gain_db / 20) * doppler_phasors(channel.phase.new_tensor(offset), length)
        streams.append(pad(taps * factor, (0, 0, delay, latest - delay)))
    return TapChannel(values=torch.stack(streams, 1), first_lag=channel.lags[0], phase=channel.phase)
