"""Samples that are stored as a magnitude and a phase, in the units that their names give."""

import math
import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from unfolded_jpnce.io.stored import Stored

_POWER = {"power", "pow", "pwr"}
_DECIBELS = {"db", "dbm", "dbfs", "dbv", "dbmv", "dbuv", "dbµv", "dbw"}
_MAGNITUDE = {"magnitude", "mag", "amplitude", "ampl", "amp", "abs", "modulus", "envelope", "level", "rho"}
_DEGREES, _RADIANS = {"deg", "degree", "degrees", "°"}, {"rad", "radian", "radians"}
_PHASE = {"phase", "angle", "ang", "arg", "theta", "phi", "φ", "θ"}
# A unit that is not named is judged on about this many values.
_JUDGED_VALUES = 2**16
# For phases that were rounded as they were written.
_ROUNDING = 1.01
# So many phases of a signal that go round the circle come within this share of both its ends.
_LEAST_PHASES, _TURN_MARGIN = 256, 0.03


def polar_pairs(names: list[str]) -> list[list[str]]:
    """Each magnitude with each phase, such as ``Mag (dB)`` and ``Phase (deg)``."""
    # "In-phase" names I.
    words = {name: found for name in names if "in" not in (found := _words(name)) or found & _MAGNITUDE}
    phases = [name for name in words if words[name] & (_PHASE | _DEGREES | _RADIANS)]
    sizes = [name for name in words if words[name] & (_MAGNITUDE | _POWER | _DECIBELS) and name not in phases]
    return [[size, phase] for size in sizes for phase in phases]


def from_polar(path: Path, names: list[str], size: Stored, phase: Stored) -> Stored:
    if size.shape != phase.shape or "c" in (size.dtype.kind, phase.dtype.kind):
        raise ValueError(f"{' and '.join(names)} in {path} must be real, and of one shape")
    words, turn = _words(names[0]), _whole_turn(path, names[1], phase)

    def read(index: tuple[Any, ...]) -> NDArray[Any]:
        values = size.read(index).astype(float)
        if words & _DECIBELS:
            values = 10 ** (values / 20)
        elif (values < 0).any():
            raise ValueError(
                f"{names[0]!r} in {path} has negative values, so it is no magnitude; if it is in decibels, "
                "put dB in its name"
            )
        elif words & _POWER:
            values = np.sqrt(values)
        return np.asarray(values * np.exp(2j * np.pi / turn * phase.read(index).astype(float)))

    return Stored(size.shape, np.dtype(complex), read)


def looks_polar(first: NDArray[Any], second: NDArray[Any]) -> bool:
    """Whether one fills a whole turn and no more, while the other keeps its sign."""
    return len(first) >= _LEAST_PHASES and any(
        (size.min() >= 0 or size.max() <= 0)
        and abs(np.ptp(phase) / turn - 1) < _TURN_MARGIN
        and min(abs(phase.min()), abs(phase.min() + turn / 2)) < _TURN_MARGIN * turn
        and abs(np.ptp(size) / turn - 1) >= _TURN_MARGIN
        for size, phase in ((first, second), (second, first))
        for turn in (2 * math.pi, 360)
    )


def _words(name: str) -> set[str]:
    """``rxPhase_dB`` has three."""
    return set(re.findall(r"[^\W\d_]+|°", re.sub(r"(?<=[a-z])(?=[A-Z][a-z]{2}|dB)", " ", name).lower()))


def _whole_turn(path: Path, name: str, phase: Stored) -> float:
    if units := _words(name) & (_DEGREES | _RADIANS):
        return 360 if units <= _DEGREES else 2 * math.pi
    rows = max(1, _JUDGED_VALUES // max(1, math.prod(phase.shape[1:])))
    values = phase.read((slice(rows), *[slice(None)] * (len(phase.shape) - 1))).astype(float).ravel()
    values = values[np.isfinite(values)]
    largest, step = (np.abs(part).max(initial=0) / _ROUNDING for part in (values, np.diff(values)))
    # Radians are wrapped, or else unwrapped, so that no step passes half a turn.
    if largest <= 2 * math.pi or step <= math.pi and largest > 360:
        return 2 * math.pi
    if step > 2 * math.pi and (largest <= 360 or step <= 180):
        return 360
    raise ValueError(f"cannot tell the unit of {name!r} in {path}; put deg or rad in its name")
