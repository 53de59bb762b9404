"""A test must not depend on those that ran before it."""

import importlib

from hypothesis import given, settings
from hypothesis import strategies as st


def test_property_tests_draw_the_same_examples_whatever_is_imported(plug_in):
    def drawn():
        values = []

        @settings(max_examples=300)
        @given(st.integers(0, 10_000))
        def draw(value):
            values.append(value)

        draw()
        return values

    before = drawn()
    plug_in("many_constants", f"VALUES = {list(range(5001, 5500))}")
    importlib.import_module("many_constants")
    assert drawn() == before
