"""``--streams``: how ``evaluate`` and ``decode`` are told of several streams."""

from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import Any

from jsonargparse import ArgumentParser, Namespace

from unfolded_jpnce._core.checks import check_choice, check_integer, check_number
from unfolded_jpnce.cli.options import add_flag, as_flag_value
from unfolded_jpnce.link.frame import Frame
from unfolded_jpnce.link.stream_frames import MOST_STREAMS

PILOT_KEYS = ("pilot_indices", "pilot_values", "pilot_amplitude", "guard_indices")
# Each with the argument of Link that it goes into.
LINK_KEYS = {"gain_db": "stream_gains_db", "delay": "stream_delays", "frequency_offset": "stream_offsets"}

Entry = Mapping[str, Any]


def add_stream_arguments(parser: ArgumentParser, keys: Sequence[str]) -> None:
    text = f"1 to 4, sent at once: their number, or a list with each one's own {', '.join(keys)}."
    add_flag(parser, "streams", int | list | None, text)
    add_flag(parser, "shared_oscillator", bool, "The streams are of one transmitter, and not users.", False)


def listed_streams(options: Namespace, keys: Sequence[str]) -> list[Entry]:
    """An entry for each stream, or none without ``--streams``."""
    if (given := options.streams) is None:
        if options.shared_oscillator:
            raise ValueError("--shared-oscillator needs --streams")
        return []
    count = check_integer(
        "the number of streams", given if isinstance(given, int) else len(given), 1, MOST_STREAMS
    )
    # A bare dash in YAML is an entry with no keys.
    entries: list[Entry] = [
        {} if entry is None else entry for entry in ([None] * count if isinstance(given, int) else given)
    ]
    for index, entry in enumerate(entries):
        if not isinstance(entry, Mapping):
            raise ValueError(f"stream {index} must be 'key: value' pairs, or {{}} for none; got {entry!r}")
        for key in entry:
            check_choice(f"a key of stream {index}", key, keys)
    return entries


def link_arguments(streams: Sequence[Entry]) -> dict[str, Any]:
    """The streams' gains, delays and offsets."""
    for index, entry in enumerate(streams):
        check_number(f"gain_db of stream {index}", entry.get("gain_db", 0))
        check_integer(f"delay of stream {index}", entry.get("delay", 0), 0)
        check_number(f"frequency_offset of stream {index}", entry.get("frequency_offset", 0))
    return {name: [entry.get(key, 0) for entry in streams] for key, name in LINK_KEYS.items()}


def frames_with_own_pilots(frame: Frame, streams: Sequence[Entry]) -> list[Frame]:
    if len(streams) > 1 and not any(map(_own_pilots, streams)):
        raise ValueError(
            "streams need pilots that differ: give pilot_share to have their frames designed, or give each "
            "its own pilot_values or pilot_indices"
        )
    frames = []
    for index, own in enumerate(map(_own_pilots, streams)):
        for key in own.keys() - {"pilot_amplitude"}:
            if not isinstance(own[key], list):
                raise ValueError(f"{key} of stream {index} must be a list, got {own[key]!r}")
        try:
            if "pilot_values" in own:
                own["pilot_values"] = [complex(str(value).replace(" ", "")) for value in own["pilot_values"]]
            frames.append(replace(frame, **own))
        except (TypeError, ValueError) as error:
            raise ValueError(f"the pilots of stream {index}: {error}") from None
    return frames


def built_for_design(
    parser: ArgumentParser, options: Namespace, streams: Sequence[Entry]
) -> tuple[Namespace, int, dict[str, Any]]:
    """The instantiated options, N, and the other fields of the frame that differ from their defaults."""
    if any(map(_own_pilots, streams)):
        raise ValueError("pilot_share designs the streams' pilots; leave it out to give your own")
    # The default pilots need not fit the frame that is to be designed.
    usual, without_frame = Namespace(**{item.name: item.default for item in fields(Frame)}), options.clone()
    without_frame.frame = usual.clone()
    changed = {
        name: options.frame[name]
        for name in vars(usual)
        if as_flag_value(options.frame[name]) != as_flag_value(usual[name])
    }
    without_frame.frame.waveform = options.frame.waveform
    built = parser.instantiate(without_frame)
    size = changed.pop("num_subcarriers", usual.num_subcarriers)
    return built, size, {**changed, "waveform": built.frame.waveform}


def _own_pilots(stream: Entry) -> dict[str, Any]:
    return {key: stream[key] for key in PILOT_KEYS if key in stream}
