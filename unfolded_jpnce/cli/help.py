"""``--help``, which fits two screens, and ``--help-all``."""

import argparse
import shutil
import textwrap
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

_ALL = "--help-all"
_HELP_COLUMN = 28


def add_help(
    parser: argparse.ArgumentParser,
    examples: Sequence[str],
    usual: str,
    texts: Mapping[str, str] | None = None,
) -> None:
    """For a parser with ``add_help=False``.

    ``usual`` names the flags that ``--help`` explains, in their order and with spaces between them. ``texts``
    replaces the explanations of some.
    """
    brief = partial(_brief_help, parser, examples, usual.split(), texts or {})

    class BriefHelp(argparse.Action):
        def __call__(self, *_: Any, **__: Any) -> None:
            print(brief(), end="")
            parser.exit()

    unset: dict[str, Any] = {"dest": argparse.SUPPRESS, "default": argparse.SUPPRESS}
    parser.add_argument("-h", "--help", action=BriefHelp, nargs=0, help="Show the usual options.", **unset)
    parser.add_argument("--help_all", _ALL, action="help", help="Show this.")


def _brief_help(
    parser: argparse.ArgumentParser, examples: Sequence[str], usual: list[str], texts: Mapping[str, str]
) -> str:
    width = max(shutil.get_terminal_size().columns - 2, _HELP_COLUMN)
    by_flag = {flag: action for action in parser._actions for flag in action.option_strings}
    shown = argparse.ArgumentParser(
        parser.prog,
        parser.usage or "%(prog)s [options]",
        textwrap.fill(parser.description or "", width)
        + "\n\nexamples:"
        + "".join(f"\n  {parser.prog} {example}".rstrip() for example in examples),
        formatter_class=partial(argparse.RawDescriptionHelpFormatter, max_help_position=_HELP_COLUMN),
        add_help=False,
    )
    arguments, options = map(shown.add_argument_group, ("arguments", "usual options"))
    for action in parser._actions:
        if not action.option_strings:
            arguments.add_argument(str(action.metavar or action.dest.upper()), help=action.help)
    for flag in usual:
        action = by_flag[flag]
        value: dict[str, Any] = {"action": "store_true"} if action.nargs == 0 else {"metavar": _value(action)}
        options.add_argument(flag, help=texts.get(flag) or _explanation(action), **value)
    explained = [by_flag[flag] for flag in (*usual, "--help", _ALL)]
    rest = [action for action in by_flag.values() if action not in explained]
    if others := _names([action for action in rest if action.help != argparse.SUPPRESS]):
        listed = textwrap.wrap(", ".join(others), width - 2, break_on_hyphens=False)
        shown.epilog = "\n  ".join((f"other options, which {_ALL} explains:", *listed))
    return shown.format_help()


def _value(action: argparse.Action) -> str:
    return {"?": "[X]", "+": "X ..."}.get(str(action.nargs), "X")


def _explanation(action: argparse.Action) -> str:
    default = action.default
    if action.nargs == 0 or not isinstance(default, str | float | int | Sequence):
        return action.help or ""
    if not isinstance(default, str) and isinstance(default, Sequence):
        default = " ".join(map(str, default)) if action.nargs == "+" else list(default)
    return f"{action.help} Default: {default}."


def _names(actions: Sequence[argparse.Action]) -> list[str]:
    """One spelling of each flag, and one name for all that share a prefix, such as ``--frame.*``."""
    flags = [[flag for flag in action.option_strings if flag[-1] != "+"][-1] for action in actions]
    # jsonargparse lists an argument that another one sets, such as the data's seed, without dashes.
    flags = [flag.split(":")[0] for flag in flags if flag.startswith("-")]
    groups = {flag.split(".")[0] for flag in flags if "." in flag}
    heads = dict.fromkeys(flag.split(".")[0] for flag in flags)
    return [f"{head}.*" if head in groups else head for head in heads]
