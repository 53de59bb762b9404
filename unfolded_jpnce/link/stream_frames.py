"""The frames of streams that are sent at once: checking them, and designing them together."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch

from unfolded_jpnce._core.checks import check_integer, check_number
from unfolded_jpnce._core.numerics import add_diagonal, power
from unfolded_jpnce.linalg.doppler import doppler_phasors
from unfolded_jpnce.link.design import design_frame, partial_guards
from unfolded_jpnce.link.frame import Frame
from unfolded_jpnce.link.transform import lagged_copies

MOST_STREAMS = 4
_ALIKE = ("num_subcarriers", "qam_order", "prefix_length")
# Pilots are judged at 20 dB for each cell. Two cells with one echo then each keep half of their power as
# error, and two whose echoes correlate by 0.99 keep this much.
_NOISE, _AMBIGUOUS = 0.01, 0.25
# Between one stream's last delay and the next one's first, for a pulse's tails [samples].
_TAILS = 2
# Of the strongest bin's power. Rounding leaves less than this in the bins of no pilot.
_EMPTY = 1e-9


def stream_frames(frame: Frame | Sequence[Frame]) -> tuple[Frame, ...]:
    """A user's frame, or one for each stream. Those must be alike but for their pilots and guards."""
    frames = tuple(frame) if isinstance(frame, list | tuple) else (frame,)
    if not 1 <= len(frames) <= MOST_STREAMS:
        raise ValueError(
            f"frame must list 1 to {MOST_STREAMS} frames, one for each stream; got {len(frames)}"
        )
    checked: list[Frame] = []
    for own in frames:
        if not isinstance(own, Frame):
            raise TypeError(f"frame must be a Frame, or a list of them for streams; got {type(own).__name__}")
        checked.append(own)
    first, *others = checked
    for stream, own in enumerate(others, 1):
        for name in _ALIKE:
            if getattr(own, name) != getattr(first, name):
                raise ValueError(
                    f"the streams' frames must be alike but for their pilots; stream {stream} has the "
                    f"{name} {getattr(own, name)!r}, and stream 0 {getattr(first, name)!r}"
                )
        # By what it does, since two objects of a user's own waveform need not compare as equal.
        probe = torch.arange(first.num_subcarriers, dtype=torch.float64, device="cpu").sqrt() + 1j
        if not torch.allclose(own.transform.modulate(probe), first.transform.modulate(probe), atol=1e-6):
            raise ValueError(
                f"the streams' frames must have one waveform; stream {stream} has {own.transform!r}, and "
                f"stream 0 {first.transform!r}"
            )
        if own.num_bits != first.num_bits:
            raise ValueError(
                f"the streams' frames must carry equally many bits; stream {stream} has {own.num_bits}, and "
                f"stream 0 {first.num_bits}. Give them as many pilots and guards in all"
            )
    return tuple(checked)


def check_pilots_apart(
    frames: Sequence[Frame], max_delay: float, max_doppler: float, remedy: str = "design_streams, "
) -> None:
    """Refuse pilots under which a path of one stream could be paths of the others.

    The measure is what the other streams add to the error of each delay-Doppler cell's LMMSE estimate.
    """
    if len(frames) == 1:
        return
    steps = math.floor(2 * max_doppler)
    dopplers = torch.arange(steps + 1, dtype=torch.float64, device="cpu") - steps / 2
    pilots = torch.stack([frame.detach().pilot_signal(torch.complex128, "cpu") for frame in frames])
    delayed = lagged_copies(pilots, (0, math.ceil(max_delay)), frames[0].transform.prefix_rate)
    echoes = (delayed.unsqueeze(2) * doppler_phasors(dopplers, pilots.shape[-1])).flatten(1, 2)
    echoes = echoes / echoes.norm(dim=-1, keepdim=True)
    alone, together = (
        add_diagonal(part @ part.mH / _NOISE, 1).inverse() for part in (echoes, echoes.flatten(0, 1))
    )
    added = (together.diagonal() - alone.diagonal(0, -2, -1).flatten()).real
    if added.max() < _AMBIGUOUS:
        return
    worst = int(added.argmax())
    stream, cell = divmod(worst, echoes.shape[1])
    overlaps = power(together[worst]).view(len(frames), -1).sum(-1)
    overlaps[stream] = 0
    raise ValueError(
        f"the pilots of streams {stream} and {int(overlaps.argmax())} cannot be told apart over "
        f"max_delay={max_delay:g} and max_doppler={max_doppler:g}: the echo of stream {stream} at delay "
        f"{cell // len(dopplers)} and Doppler {float(dopplers[cell % len(dopplers)]):g} could be the "
        f"other's. Use {remedy}narrower ranges or more subcarriers"
    )


def design_streams(
    num_streams: int,
    num_subcarriers: int,
    max_delay: float,
    max_doppler: float,
    pilot_share: float = 0.2,
    qam_order: int = 4,
    **fields: Any,
) -> list[Frame]:
    """A frame for each stream, with pilots that can be told apart over the ranges.

    Each stream's pilots are those of the one before it, cyclically delayed by more than ``max_delay``. The
    streams then sound like one channel with that many times the delays, and :func:`design_frame` lays the
    pilots out for it. No stream sends data on another's pilots.

    Args:
        num_streams: 1 to 4.
        num_subcarriers: N, the samples of a frame.
        max_delay: The largest delay of any stream, its late arrival included [samples].
        max_doppler: The largest Doppler, carrier offsets included [subcarrier spacings].
        pilot_share: The pilots' share of each frame's energy.
        qam_order: 4, 16, 64 or 256.
        fields: Other fields of the :class:`Frame`, such as ``waveform`` or ``prefix_length``.

    Raises:
        ValueError: If no frames can work; the message says what to change.

    Example:
        >>> import unfolded_jpnce as uj
        >>> [(frame.pilot_indices, frame.guard_indices) for frame in uj.design_streams(2, 256, 4, 1)]
        [((0,), (193,)), ((193,), (0,))]
    """
    if check_integer("num_streams", num_streams, 1, MOST_STREAMS) == 1:
        return [design_frame(num_subcarriers, max_delay, max_doppler, pilot_share, qam_order, **fields)]
    if "guard" in fields:
        raise ValueError("design_streams chooses the guards itself; to set them, give each Frame its own")
    delays = math.ceil(check_number("max_delay", max_delay, 0))
    prefix, shift = fields.pop("prefix_length", delays), delays + 1 + _TAILS
    span = (num_streams - 1) * shift + delays
    try:
        wide = design_frame(num_subcarriers, span, max_doppler, pilot_share, qam_order, guard=0, **fields)
    except ValueError as error:
        raise ValueError(
            f"{num_streams} streams need the pilots of one with max_delay={span}, and {error}"
        ) from None
    wide = replace(wide, prefix_length=prefix, guard_indices=())
    wide.check_prefix(delays)
    frames = [_with_pilots_delayed(wide, stream * shift) for stream in range(num_streams)]
    pilots = {index for frame in frames for index in frame.pilot_indices}
    if 2 * len(pilots) > num_subcarriers:
        raise ValueError(
            f"the pilots of {num_streams} streams would take {len(pilots)} of {num_subcarriers} bins; use "
            "more subcarriers or narrower ranges"
        )
    union = replace(wide, pilot_indices=sorted(pilots))
    taken = {*pilots, *partial_guards(union, delays, max_doppler, num_streams, pilot_share)}
    energy = pilot_share / (1 - pilot_share) * (num_subcarriers - len(taken))
    frames = [
        replace(
            frame,
            guard_indices=sorted(taken - {*frame.pilot_indices}),
            pilot_amplitude=math.sqrt(energy / len(wide.pilot_indices)),
        )
        for frame in frames
    ]
    check_pilots_apart(frames, max_delay, max_doppler, "fewer streams, ")
    return frames


def streams_like(
    frame: Frame, num_streams: int, max_delay: float, max_doppler: float, **changes: Any
) -> list[Frame]:
    """Designed ones, with the size, constellation, prefix, waveform and pilots' share of ``frame``."""
    kept = {name: getattr(frame, name) for name in (*_ALIKE, "waveform", "pilot_share")}
    return design_streams(num_streams, max_delay=max_delay, max_doppler=max_doppler, **(kept | changes))


def _with_pilots_delayed(frame: Frame, delay: int) -> Frame:
    pilots = frame.pilot_signal(torch.complex128, "cpu") / frame.pilot_amplitude
    bins = frame.transform.demodulate(lagged_copies(pilots, (delay, delay), frame.transform.prefix_rate)[0])
    (places,) = (power(bins) > _EMPTY * power(bins).max()).nonzero(as_tuple=True)
    return replace(frame, pilot_indices=places.tolist(), pilot_values=bins[places].tolist())
