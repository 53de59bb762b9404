"""The short help of each command, and the long one."""

import re
import shlex

import pytest

from tests.release.interface import printed_by
from unfolded_jpnce.cli.main import COMMANDS

HELPS = [*COMMANDS, "train --task receiver", "train --task unfolded_receiver", "train --data.file frames.npz"]


@pytest.fixture(autouse=True)
def narrow_terminal(monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")


def examples_of(command):
    return re.findall(
        rf"(?m)^  unfolded-jpnce ({command.split()[0]}\b.*)", printed_by(*command.split(), "--help")
    )


@pytest.mark.parametrize("command", HELPS)
def test_it_fits_two_screens_and_has_an_example(command):
    lines = printed_by(*command.split(), "--help").splitlines()
    assert len(lines) <= 48
    assert max(map(len, lines)) <= 80
    assert examples_of(command)


@pytest.mark.parametrize("command", HELPS)
def test_it_names_every_option(command):
    brief, whole = (printed_by(*command.split(), flag).replace("_", "-") for flag in ("--help", "--help-all"))
    named = {*re.findall(r"--[\w-]+", brief), "--help", "--help-all"}
    assert set(re.findall(r"(?m)^  (?:-\w(?: \w+)?, )?(--[\w-]+)", whole)) - named == set()


@pytest.mark.parametrize("command", HELPS)
def test_the_other_options_are_flags(command):
    listed = printed_by(*command.split(), "--help").partition("--help-all explains:")[2]
    assert [word for word in listed.split() if not re.fullmatch(r"--[\w-]+(\.\*)?,?", word)] == []


@pytest.mark.parametrize("command", HELPS)
def test_a_wrong_flag_is_named_within_a_screen(cli, command):
    message = cli.error(*command.split(), "--unheard")
    assert "error: " in message
    assert len(message.splitlines()) <= 24


@pytest.mark.parametrize(
    "command", ["send", "receive", "estimate", "decode", "simulate", "evaluate", "train"]
)
def test_the_examples_parse(command):
    for example in examples_of(command):
        assert ": " in printed_by(*shlex.split(example), "--print_config"), example
