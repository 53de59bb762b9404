"""A frame that a real radio can send."""

import math
from dataclasses import replace
from typing import Any

from unfolded_jpnce._core.checks import check_choice, check_integer
from unfolded_jpnce._core.limits import MOST_SUBCARRIERS
from unfolded_jpnce.link.frame import Frame

# Samples a second, unless a user says otherwise: those of the paper's 64 subcarriers, 15 kHz apart.
LINK_RATE = 960e3
MAX_DELAY, MAX_DOPPLER = 8, 1
# Offsets of ±8 lie inside it, whatever the Doppler.
MAX_FREQUENCY_OFFSET = 9
_LENGTH, PILOT_SHARE = 256, 0.2
# The delays, and as much again for the tails of the pulse.
_PREFIX = 2 * MAX_DELAY
PERIOD = _LENGTH + _PREFIX
# A chirp that is late looks like one that is off in frequency. These bins tell the two apart: within
# 16 samples and 20 subcarriers, the pilots' strongest false match is 13 dB down.
_PILOT_BINS = (0, 19, 61, 87, 126, 150, 197, 199)
# The pilots' phases, in quarter turns. Each QAM order has its own, which match the others at −6.5 dB at
# most: 16-QAM would otherwise pass for noisy 4-QAM, and give wrong bits that look right.
_QUARTER_TURNS = {
    2: (0, 0, 0, 3, 3, 0, 3, 0),
    4: (0, 0, 3, 3, 0, 3, 0, 2),
    16: (0, 0, 2, 0, 2, 2, 0, 3),
    64: (0, 2, 3, 3, 3, 1, 2, 1),
    256: (0, 2, 0, 1, 3, 3, 3, 1),
}
QAM_ORDERS = tuple(_QUARTER_TURNS)


def radio_frame(**fields: Any) -> Frame:
    """The frame of ``--preset radio``: N = 256, 4-QAM, and eight pilots with a fifth of the energy.

    It has room for delays up to 8 samples and Dopplers up to 1 subcarrier spacing, and needs no preamble.

    Args:
        fields: Those of :class:`Frame`, to override. The others follow them.

    Example:
        >>> import unfolded_jpnce as uj
        >>> frame = uj.radio_frame(qam_order=16)
        >>> frame.num_subcarriers, frame.prefix_length, frame.num_bits, round(frame.pilot_share, 2)
        (256, 16, 992, 0.2)
    """
    length = check_integer("num_subcarriers", fields.get("num_subcarriers", _LENGTH), 2, MOST_SUBCARRIERS)
    order = fields.get("qam_order", 4)
    check_choice("qam_order", order, _QUARTER_TURNS)
    chosen: dict[str, Any] = {"num_subcarriers": length, "prefix_length": min(_PREFIX, length)}
    if "pilot_indices" not in fields:
        bins = (round(index * length / _LENGTH) % length for index in _PILOT_BINS)
        pilots = dict(zip(bins, _QUARTER_TURNS[order], strict=True))
        chosen.update(pilot_indices=tuple(pilots), pilot_values=[1j**turns for turns in pilots.values()])
    frame = Frame(**{"pilot_amplitude": 1.0, **chosen, **fields})
    if "pilot_amplitude" in fields or not frame.num_bits:
        return frame
    return with_pilot_share(frame, PILOT_SHARE)


def with_pilot_share(frame: Frame, share: float) -> Frame:
    odds = share / (1 - share) * (1 - frame.pilot_share) / frame.pilot_share
    return replace(frame, pilot_amplitude=frame.pilot_amplitude * math.sqrt(odds))
