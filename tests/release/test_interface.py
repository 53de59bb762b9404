"""A program written against a release keeps working."""

import functools
from itertools import takewhile

import pytest
import yaml

from tests.release.interface import describe

today = functools.cache(describe)
# Each gives the released result wherever the released default gave one. Their own tests show it.
WIDENED_DEFAULTS = {("uj.SionnaChannel.__init__", "lags=(-6, 6)"): "lags=None"}


@pytest.fixture
def released(release):
    return yaml.safe_load((release / "interface.yaml").read_text())


def takes_every_call(new, old):
    """Whether the parameters ``new`` accept whatever ``old`` did, with the same defaults."""

    def positional(parameters):
        return list(takewhile(lambda text: text[0] != "*", parameters))

    def kept(text):
        return text == "*" or text in new or "=" not in text and any(t.startswith(f"{text}=") for t in new)

    names = [text.split("=")[0] for text in positional(new)]
    in_order = names[: len(positional(old))] == [text.split("=")[0] for text in positional(old)]
    return in_order and all(map(kept, old)) and all(t in old or "=" in t or t[0] == "*" for t in new)


@pytest.mark.parametrize(
    ("new", "compatible"),
    [
        (["a", "b=1", "*", "c=2"], True),
        (["a=0", "b=1", "d=3", "*", "c=2", "e=4", "**options"], True),
        (["a", "d=3", "b=1", "*", "c=2"], False),
        (["a", "b=5", "*", "c=2"], False),
        (["a", "*", "b=1", "c=2"], False),
        (["a", "b=1"], False),
        (["a", "b=1", "*", "c=2", "e"], False),
    ],
)
def test_the_comparison_notices_a_break(new, compatible):
    assert takes_every_call(new, ["a", "b=1", "*", "c=2"]) == compatible


def test_names_methods_and_arguments(released):
    def broken(path, old, new):
        if isinstance(old, dict):
            for name, member in old.items():
                yield from broken(f"{path}.{name}", member, new[name]) if name in new else [f"{path}.{name}"]
        elif isinstance(old, list):
            if not takes_every_call(new, [WIDENED_DEFAULTS.get((path, text), text) for text in old]):
                yield f"{path}{new}"
        elif old != new:
            yield path

    assert list(broken("uj", released["names"], today()["names"])) == []


def test_flags(released):
    for command, flags in released["flags"].items():
        assert set(flags) - set(today()["flags"][command]) == set(), command


def test_config_keys_and_their_defaults(released):
    for command, defaults in released["defaults"].items():
        assert {key: today()["defaults"][command].get(key, "gone") for key in defaults} == defaults
