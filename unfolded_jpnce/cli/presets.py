"""Defaults that come from ``--preset``, or from the settings that ``simulate`` stored in a SigMF file."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from jsonargparse import ArgumentParser, Namespace

from unfolded_jpnce._core.checks import check_choice, check_positive
from unfolded_jpnce.cli.options import check_values_given, with_configs_read
from unfolded_jpnce.link.frame import Frame
from unfolded_jpnce.link.pulse import DEFAULT_ROLLOFF
from unfolded_jpnce.radio.preset import LINK_RATE, radio_frame
from unfolded_jpnce.radio.transmitter import check_oversampling

_PRESETS = (None, "radio")
_FORMAT_VERSION = 1
_PRINT = "--print_config"


def add_radio_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--preset", type=str | None, help="radio: a frame and ranges for real radios. Flags override it."
    )
    add_pulse_arguments(parser)


def add_pulse_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--oversampling",
        type=float,
        default=1.0,
        help="The file's sample rate over the link's. Above 1, the pulse is a root raised cosine.",
    )
    parser.add_argument(
        "--rolloff", type=float, default=DEFAULT_ROLLOFF, help="Excess bandwidth of the raised cosine."
    )


def sample_rate(options: Namespace) -> float:
    """The radio's [Hz]."""
    given = options.sample_rate
    return check_positive("--sample-rate", LINK_RATE * options.oversampling if given is None else given)


def given_options(parser: ArgumentParser, arguments: Sequence[str]) -> Namespace:
    """Only what the flags and the configs state."""
    stated = [word for word in with_configs_read(arguments) if not word.startswith(_PRINT)]
    check_values_given(parser, parser.parse_args(stated))
    given = parser.parse_args(stated, defaults=False)
    check_choice("--preset", given.get("preset"), _PRESETS)
    return given


def frame_defaults(frame: Frame) -> dict[str, Any]:
    return {f"frame.{name}": value for name, value in vars(frame).items()}


def preset_frame(given: Namespace) -> Frame:
    stated = {
        name: value for name, value in vars(given.get("frame") or Namespace()).items() if value is not None
    }
    # A class is not built yet, and its flag will override the default.
    if not isinstance(stated.get("waveform", ""), str):
        del stated["waveform"]
    return radio_frame(**stated)


@dataclass(frozen=True)
class LinkSettings:
    """What a receiver must know of a waveform that was written at ``sample_rate``.

    A :class:`Waveform` object is stored by its name alone. It is read back as ``own_waveform``, which the
    frame then lacks.
    """

    frame: Frame
    preset: str | None
    oversampling: float
    rolloff: float
    sample_rate: float
    own_waveform: str | None = None

    def oversampling_at(self, sample_rate: float | None) -> float:
        """A recording of the waveform at another rate may carry a copy of its metadata."""
        if self.oversampling == 1:
            return 1.0
        return self.oversampling * ((sample_rate or self.sample_rate) / self.sample_rate)

    def as_json(self) -> dict[str, Any]:
        settings = {"format_version": _FORMAT_VERSION, **vars(self), "frame": dict(vars(self.frame))}
        if not isinstance(self.frame.waveform, str):
            settings["own_waveform"] = type(settings["frame"].pop("waveform")).__name__
        if self.frame.pilot_values is not None:
            settings["frame"]["pilot_values"] = [
                [value.real, value.imag] for value in self.frame.pilot_values
            ]
        return settings

    @classmethod
    def from_json(cls, stored: Any, source: object) -> "LinkSettings":
        try:
            if stored["format_version"] != _FORMAT_VERSION:
                raise ValueError(
                    f"they have format version {stored['format_version']!r}; upgrade unfolded-jpnce"
                )
            frame = dict(stored["frame"])
            if frame.get("pilot_values") is not None:
                frame["pilot_values"] = [complex(*pair) for pair in frame["pilot_values"]]
            names = ("preset", "oversampling", "rolloff", "sample_rate")
            settings = cls(
                Frame(**frame),
                **{name: stored[name] for name in names},
                own_waveform=stored.get("own_waveform"),
            )
            check_choice("preset", settings.preset, _PRESETS)
            check_oversampling(settings.oversampling, settings.rolloff)
            check_positive("sample_rate", settings.sample_rate)
        except (KeyError, TypeError, ValueError, OverflowError) as error:
            reason = f"{error} is missing" if isinstance(error, KeyError) else error
            raise ValueError(f"cannot use the link's settings in {source}: {reason}") from None
        return settings
