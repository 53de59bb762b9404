"""Which of a file's arrays holds the samples, and how."""

import math
import re
from pathlib import Path

from unfolded_jpnce._core.checks import check_number, check_positive
from unfolded_jpnce.io.arrays import read_variables
from unfolded_jpnce.io.pipes import is_pipe, read_pipe
from unfolded_jpnce.io.polar import from_polar, polar_pairs
from unfolded_jpnce.io.samples import SampleType
from unfolded_jpnce.io.stored import Capture, Stored

_RECEIVED, _REFERENCE = "received", "reference"
# Arrays with another meaning here.
_RESERVED = (_REFERENCE, "taps")
_RATE_NAMES = ("fs", "samplerate", "samprate", "samplingrate", "samplingfrequency")
_PART_NAMES = (("i", "q"), ("re", "im"), ("real", "imag"), ("real", "imaginary"), ("inphase", "quadrature"))
_MOST_LISTED = 20


def open_variables(path: Path, variable: str | None) -> Capture:
    """``variable`` is a name, or two with a comma for I and Q."""
    chosen = [name.strip() for name in (variable or _RECEIVED).split(",")]
    beside = (_REFERENCE, "sample_rate", "c1", "fs", "Fs", "FS", "samp_rate", "SampleRate", "sampleRate")
    found, names = read_variables(path, (*chosen, *(name.split(".")[0] for name in chosen), *beside))
    if variable is None and _RECEIVED not in found:
        found, names = read_variables(path)
    return named_capture(path, found, names, variable)


def named_capture(path: Path, found: dict[str, Stored], names: list[str], variable: str | None) -> Capture:
    parts = _chosen(path, found, names, variable)
    if len(parts) == 1:
        received = as_complex(path, parts[0] or _RECEIVED, _numbers(path, parts[0], found, names))
    else:
        received = from_parts(path, parts, [_numbers(path, name, found, names) for name in parts])
    # What goes with the samples is in their struct, or at the top.
    scope = parts[0].rpartition(".")[0] + "."
    near = {**found, **{name.removeprefix(scope): array for name, array in found.items()}}
    reference = _numbers(path, _REFERENCE, near, names) if _REFERENCE in near else None
    rate, c1 = (scalar_in(path, name, near.get(name)) for name in ("sample_rate", "c1"))
    inferred = variable is None and parts not in ([_RECEIVED], [""])
    taken_from = " and ".join(parts) if inferred else None
    rate = _other_rate(path, near) if rate is None else rate
    return Capture(received, [path], reference, rate, c1, names, taken_from)


def open_reference(path: Path) -> Stored:
    """It may be real: MATLAB drops an imaginary part that is all zero."""
    if is_pipe(path):
        return read_pipe(path, lambda copy: Capture(open_reference(copy), [])).received
    if not path.is_file():
        raise FileNotFoundError(f"no reference file at {path}")
    found, names = read_variables(path, (_REFERENCE,))
    return _numbers(path, "" if "" in found else _REFERENCE, found, names)


def scalar_in(path: Path, name: str, array: Stored | None) -> float | None:
    if array is None:
        return None
    if math.prod(array.shape) != 1 or array.dtype.kind not in "fiu":
        raise ValueError(f"{name} in {path} must be one real number")
    return check_number(f"{name} in {path}", array.whole().item())


def as_complex(path: Path, name: str, array: Stored) -> Stored:
    """Real values are taken as I and Q if their last or first axis has two."""
    if array.dtype.kind == "c":
        return array
    if (axis := _pair_axis(array)) is None:
        raise ValueError(
            f"{name} in {path} is real-valued ({array.dtype}); complex IQ samples are needed, or I and Q "
            "as two columns or as two variables (--variable I,Q)"
        )
    return paired(path, array.at(axis, 0), array.at(axis, 1))


def from_parts(path: Path, names: list[str], parts: list[Stored]) -> Stored:
    """I and Q, unless their names say that they are a magnitude and a phase."""
    if name_pairs(names) or not (polar := polar_pairs(names)):
        return paired(path, *parts)
    return from_polar(path, polar[0], *(parts[names.index(name)] for name in polar[0]))


def paired(path: Path, in_phase: Stored, quadrature: Stored) -> Stored:
    kinds = {SampleType(part.dtype) for part in (in_phase, quadrature)}
    floats = in_phase.dtype.kind == quadrature.dtype.kind == "f"
    if in_phase.shape != quadrature.shape or in_phase.dtype.kind == "c" or not (floats or len(kinds) == 1):
        raise ValueError(
            f"I and Q in {path} must be real, and of one type and shape; got {in_phase.dtype} "
            f"{in_phase.shape} and {quadrature.dtype} {quadrature.shape}"
        )
    kind = max(kinds, key=lambda kind: kind.size)
    return Stored(
        in_phase.shape,
        kind.complex_type,
        lambda index: kind.join(in_phase.read(index), quadrature.read(index)),
    )


def name_pairs(names: list[str]) -> list[list[str]]:
    """Those that differ only in saying I or Q, such as ``rx_I`` and ``rx_Q``, or ``Re`` and ``Im``."""
    plain = {re.sub(r"[-_ ]", "", name.lower()): name for name in names}
    pairs = []
    for key, name in plain.items():
        partners = {
            key[: match.start()] + second + key[match.end() :]
            for first, second in _PART_NAMES
            for match in re.finditer(first, key)
        }
        pairs += [[name, plain[partner]] for partner in sorted(partners) if partner in plain]
    return pairs


def listed(names: list[str]) -> str:
    shown = (repr(name) if not name.isprintable() else name for name in names[:_MOST_LISTED])
    return ", ".join(shown) + ", ..." * (len(names) > _MOST_LISTED) or "nothing"


def _pair_axis(array: Stored) -> int | None:
    axes = (len(array.shape) - 1, 0) if len(array.shape) > 1 else ()
    return next((axis for axis in axes if array.shape[axis] == 2), None)


def _chosen(path: Path, found: dict[str, Stored], names: list[str], variable: str | None) -> list[str]:
    parts = [name.strip() for name in (variable or _RECEIVED).split(",")]
    if len(parts) > 2:
        raise ValueError(f"--variable takes one name, or two for I and Q; got {variable!r}")
    if len(parts) == 2 or parts[0] in found:
        return parts
    if "" in found and variable is None:
        return [""]
    inside = [name for name in found if name.startswith(f"{parts[0]}.")]
    arrays = {
        name: found[name]
        for name in (inside if inside or variable else found)
        if found[name].dtype.kind in "fiuc"
        and math.prod(found[name].shape) > 4
        and name.rpartition(".")[2] not in _RESERVED
    }
    options = [
        [name] for name, array in arrays.items() if array.dtype.kind == "c" or _pair_axis(array) is not None
    ]
    real = [name for name, array in arrays.items() if array.dtype.kind != "c"]
    options = options + name_pairs(real) or polar_pairs(real)
    options = [option for option in options if option[0].endswith(f".{_RECEIVED}")] or options
    if len(options) > 1:
        choices = [",".join(option) for option in options]
        raise ValueError(
            f"it is ambiguous which variable of {path} holds the received samples; settle it with "
            f"--variable {choices[0]}, or another of: {listed(choices[1:])}"
        )
    if not options and variable is None:
        raise ValueError(
            f"{path} has no variable {_RECEIVED!r}, and no other with complex samples; it holds: "
            f"{listed(names)}. --variable I,Q names two that hold their parts"
        )
    return options[0] if options else parts


def _numbers(path: Path, name: str, found: dict[str, Stored], names: list[str]) -> Stored:
    if name not in found:
        raise ValueError(f"{path} has no variable {name!r}; it holds: {listed(names)}")
    array = found[name]
    if array.dtype.kind not in "fiuc" or not array.shape:
        raise ValueError(
            f"{name or 'the array'} in {path} must be an array of complex numbers, "
            f"got {array.dtype} {array.shape}"
        )
    return array


def _other_rate(path: Path, found: dict[str, Stored]) -> float | None:
    for name, array in found.items():
        is_number = math.prod(array.shape) == 1 and array.dtype.kind in "fiu"
        if is_number and name.lower().replace("_", "") in _RATE_NAMES and 0 < array.whole().item() < math.inf:
            return check_positive(f"{name} in {path}", array.whole().item())
    return None
