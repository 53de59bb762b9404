"""The interface of whichever ``unfolded_jpnce`` is imported, as plain data."""

import contextlib
import dataclasses
import enum
import inspect
import io
import re

import yaml

import unfolded_jpnce as uj
from unfolded_jpnce.cli.main import COMMANDS, main

# What a command needs before it will print its config.
REQUIRED = {
    "estimate": ["in.npz", "--max_delay=1", "--max_doppler=1"],
    "decode": ["in.npz"],
    "simulate": ["out.npy"],
    "evaluate": [],
    "train": [],
}


def parameters(function):
    """``name``, ``name=default``, ``*args`` and ``**options``, with ``*`` before keyword-only ones."""
    listed = []
    for parameter in inspect.signature(function).parameters.values():
        if parameter.kind is parameter.KEYWORD_ONLY and not any(text[0] == "*" for text in listed):
            listed.append("*")
        listed.append(str(parameter.replace(annotation=parameter.empty)))
    return [re.sub(r"<function .*>", "<function>", text) for text in listed]


def members(kind):
    """A class's own public methods with their parameters; its fields and properties have ``None``."""
    if issubclass(kind, enum.Enum):
        return {member.name: member.value for member in kind}
    found = {field.name: None for field in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else {}
    for base in reversed(kind.__mro__):
        if base.__module__.startswith("unfolded_jpnce"):
            for name in vars(base):
                if not name.startswith("_") or name in ("__init__", "__call__"):
                    value = getattr(kind, name)
                    found[name] = parameters(value) if inspect.isroutine(value) else None
    return dict(sorted(found.items()))


def exported_names():
    values = {name: getattr(uj, name) for name in uj.__all__}
    return {
        name: members(value) if inspect.isclass(value) else parameters(value) if callable(value) else None
        for name, value in values.items()
    }


def printed_by(*arguments):
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        main(arguments)
    return text.getvalue()


def flags(command):
    """Lightning's own ``--trainer`` flags change with its version, so they are left out."""
    options = re.findall(r"^  (-.*?)(?:  |$)", printed_by(command, "--help-all"), re.MULTILINE)
    found = {flag for line in options for flag in re.findall(r"--[\w.-]+", line)}
    return sorted(flag for flag in found if not flag.startswith("--trainer"))


def config_defaults(command):
    """Each config key, dotted, with its default."""

    def flattened(prefix, value):
        if not isinstance(value, dict):
            return {prefix[1:]: value}
        return {k: v for key, part in value.items() for k, v in flattened(f"{prefix}.{key}", part).items()}

    return flattened("", yaml.safe_load(printed_by(command, *REQUIRED[command], "--print_config")))


def describe():
    return {
        "names": exported_names(),
        "flags": {command: flags(command) for command in COMMANDS},
        "defaults": {command: config_defaults(command) for command in REQUIRED},
    }
