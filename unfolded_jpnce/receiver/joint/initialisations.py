"""The trials that a receiver makes, pass by pass, until two of them agree.

They differ in the ways that lead to different mistakes. Each saves a tenth of the errors on some link.
"""

from dataclasses import replace

from unfolded_jpnce.link.frame import Frame
from unfolded_jpnce.link.qam import BPSK
from unfolded_jpnce.receiver.propagation.schedule import AsDiffuse, AsSpecular, FromUnfolded, Schedule, Start

# Enough for most frames.
_QUICK = Schedule(rounds=15, damping=0.85, softness=0.3, soft_rounds=11)
# Frames in a fade need the channel and the symbols to grow clear together. A noise level that is learned
# from uncertain symbols can hold itself up, so these keep it down.
_SLOW = Schedule(rounds=50, damping=0.9, softness=0.8, soft_rounds=40, noise_bias=0.7)
_STEADY = Schedule(rounds=24, damping=0.75, softness=0.6, soft_rounds=20, noise_bias=0.7)
# A tree search needs a fair channel, and sites that are still wide.
_BEFORE_SEARCH = Schedule(rounds=8, damping=0.75, softness=0.6, soft_rounds=12)
_AFTER_SEARCH = Schedule(rounds=8, damping=0.75, softness=0.1, soft_rounds=6, noise_rate=0.7)

FIRST = Start(_QUICK)
# One for each sweep over a burst. Trials from the same guides must differ for their agreement to mean much.
GUIDED = tuple(Start(schedule, learning=0.5) for schedule in (_QUICK, _STEADY, _SLOW))
CARRIED_PATHS = Start(_QUICK, 0.1, resume=True)

_SEARCH = Start(_BEFORE_SEARCH, 0.05, profile_fall=2, after_search=_AFTER_SEARCH)
_RESUMED_SEARCH = replace(_SEARCH, resume=True)
_SHORT = (
    (_SEARCH, FromUnfolded(_STEADY, profile_fall=0, learning=0.4, num_paths=1, relief=7)),
    (
        Start(_STEADY, profile_fall=9, num_paths=3, relief=4),
        _RESUMED_SEARCH,
        replace(_SEARCH, noise_share=0.4, profile_fall=14, num_paths=5, relief=4),
        replace(_SEARCH, noise_share=0.01, profile_fall=5, num_paths=2, relief=5.5),
    ),
)
_SEARCHES_ALONE = ((_SEARCH, replace(_SEARCH, noise_share=0.4, num_paths=1, relief=7)), (_RESUMED_SEARCH,))
_LONG = (
    (FromUnfolded(_SLOW, learning=0.2, num_paths=3, relief=4),),
    (Start(_STEADY, 0.03, profile_fall=3, num_paths=1, relief=6), Start(_SLOW, learning=0, resume=True)),
)
# Wrong bits hide that a channel is a few paths, so a frame that is lost as diffuse tries them too.
_FEW_PATHS = AsSpecular(replace(_STEADY, noise_bias=1), num_paths=3, relief=4)
# Real delay profiles fall, and so do those of the other trials. They miss scattering whose power comes late.
_FLAT_PROFILE = AsDiffuse(_SLOW, profile_fall=0, learning=0)
# Pilots with this share of the energy show a few paths, and 4-QAM hides little of the phase from them.
_STRONG_PILOTS = 0.9


def later_passes(frame: Frame, short: bool, diffuse_first: bool) -> tuple[tuple[Start, ...], ...]:
    """The trials of the second and third passes. Only ``short`` frames are within a tree search's reach."""
    second: tuple[Start, ...]
    third: tuple[Start, ...]
    # The search takes I and Q alike.
    if not short or frame.qam_order == BPSK:
        second, third = _LONG
    elif frame.qam_order == 4 and frame.pilot_share > _STRONG_PILOTS and not diffuse_first:
        second, third = _SEARCHES_ALONE
    else:
        second, third = _SHORT
    if diffuse_first:
        second = (*second, _FEW_PATHS)
    return second, (_FLAT_PROFILE, *third)
