"""Argument handling that several commands share."""

import copy
import json
import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from jsonargparse import ArgumentParser, Namespace

from unfolded_jpnce.io.config_file import Migration, read_config
from unfolded_jpnce.link.fading import ChannelModel
from unfolded_jpnce.link.frame import Frame
from unfolded_jpnce.link.oscillator import Oscillator
from unfolded_jpnce.link.simulation import Link

PRECISIONS = {32: torch.complex64, 64: torch.complex128}


def with_configs_read(arguments: Sequence[str], from_version_1: Migration | None = None) -> list[str]:
    """Ready arguments for jsonargparse.

    Config files are decoded here and put first, so that flags override them wherever they stand.
    Hyphens in a flag's name count as underscores.
    """
    # So that a class_path may name a module in the working folder, as it can under `python`.
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    configs: list[str] = []
    flags: list[str] = []
    remaining = iter(arguments)
    for argument in remaining:
        name, _, value = argument.partition("=")
        if name in ("--config", "-c"):
            if not (source := value or next(remaining, "")):
                raise ValueError("--config needs the name of a YAML file")
            configs += ["--config", as_flag_value(read_config(source, from_version_1))]
        else:
            flags.append(re.sub(r"^--([^=]+)", lambda flag: "--" + flag[1].replace("-", "_"), argument))
    return configs + flags


def as_flag_value(value: object) -> str:
    """JSON with YAML's escapes: jsonargparse reads it as YAML, which refuses JSON's surrogate pairs."""
    text = json.dumps(value, default=str, ensure_ascii=False)
    joined = text.encode("utf-16", "surrogatepass").decode("utf-16", "replace")
    return joined.encode("ascii", "backslashreplace").decode()


def parse(parser: ArgumentParser, arguments: Sequence[str]) -> Namespace:
    options = parser.parse_args(with_configs_read(arguments))
    check_values_given(parser, options)
    return options


def check_values_given(parser: ArgumentParser, options: Namespace) -> None:
    """Name a key that was left empty; jsonargparse would pass it on as ``None``, whatever its type."""
    for key, default in parser.get_defaults().items():
        if default is None or isinstance(default, bool):
            continue  # An empty switch is off.
        parts = key.split(".")
        # Lightning and the classes of a class_path have their own use for None, or their own message.
        depth = 1 if parts[0] == "trainer" or "init_args" in parts else len(parts)
        for name in (".".join(parts[: end + 1]) for end in range(depth)):
            if name in options and options[name] is None:
                raise ValueError(f"{name} has no value; give it one, or remove the key to keep its default")


def usable_device(name: str) -> torch.device:
    try:
        device = torch.device(name)
    except RuntimeError:
        raise ValueError(f"--device must be cpu, cuda or cuda:INDEX, got {name!r}") from None
    if device.type not in ("cpu", "cuda"):
        raise ValueError(f"--device must be cpu, cuda or cuda:INDEX, got {name!r}")
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise ValueError(
            f"--device {name} is not available: torch sees {torch.cuda.device_count()} CUDA devices"
        )
    return device


class _Parser(ArgumentParser):
    def get_defaults(self, *args: Any, **kwargs: Any) -> Namespace:
        """Without the default channel's own defaults, which any other class of channel would inherit."""
        defaults = super().get_defaults(*args, **kwargs)
        for action in self._actions:
            if action.dest == "channel" and action.default is not None:
                defaults.channel = copy.deepcopy(action.default)
        return defaults


def new_parser(command: str, description: str) -> ArgumentParser:
    parser = _Parser(
        prog=f"unfolded-jpnce {command}", description=description, usage="%(prog)s [options]", add_help=False
    )
    parser.add_argument("--config", action="config", help="A YAML file of these options.")
    return parser


def spellings(name: str) -> list[str]:
    """A flag with hyphens in its name too, for the help."""
    return [*dict.fromkeys((f"--{name}", f"--{name.replace('_', '-')}"))]


def add_flag(parser: ArgumentParser, name: str, kind: Any, text: str, default: Any = None) -> None:
    parser.add_argument(*spellings(name), type=kind, default=default, help=text)


def add_link_arguments(parser: ArgumentParser) -> None:
    parser.add_class_arguments(Frame, "frame")
    parser.add_argument(
        "--channel",
        type=ChannelModel,
        default={"class_path": "unfolded_jpnce.JakesChannel"},
        help="JakesChannel, DelayProfileChannel or SionnaChannel, with its arguments as --channel.NAME.",
    )
    parser.add_argument(
        "--oscillator",
        type=Oscillator | None,
        help="StandardOscillator, PoleZeroOscillator or TabulatedOscillator, beside any Wiener phase noise.",
    )
    add_flag(parser, "phase_noise_at", str, "receiver or transmitter.", "receiver")
    add_flag(parser, "frequency_offset", float, "Carrier offset [subcarrier spacings].", 0.0)
    add_flag(parser, "num_antennas", int, "Receive antennas on one oscillator, up to 8.", 1)


def link_from(built: Namespace) -> Link:
    """The link of options that :func:`add_link_arguments` declared and the parser instantiated."""
    return Link(
        built.frame,
        built.channel,
        built.oscillator,
        built.phase_noise_at,
        built.frequency_offset,
        built.num_antennas,
    )
