"""Every call that a release accepted is still accepted. Names and options may be added."""

import functools
import json
from pathlib import Path

import pytest

import pymc_slm as slm
from tests.release.interface import arguments

RELEASED = [
    (name, signature)
    for file in ("interface.json", "second_interface.json")
    for name, signature in json.loads(Path(__file__).with_name(file).read_text()).items()
]
BY_POSITION = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
LEFT_TO_THE_DATA = ("kind", "lag_intercept", "great_circle")


def test_released_names_are_still_exported():
    assert {name for name, _ in RELEASED if "." not in name} <= set(slm.__all__)


@pytest.mark.parametrize(("name", "released"), RELEASED, ids=[name for name, _ in RELEASED])
def test_released_calls_are_still_accepted(name, released):
    thing = functools.reduce(getattr, name.split("."), slm)
    if released is None:
        return
    current = arguments(thing)
    by_name = {argument: (kind, default) for argument, kind, default in current}
    for position, (argument, kind, default) in enumerate(released):
        if kind.startswith("VAR_"):
            assert kind in [kind for _, kind, _ in current]
            continue
        assert argument in by_name
        assert by_name[argument][0] in (kind, "POSITIONAL_OR_KEYWORD")
        if kind in BY_POSITION:
            assert current[position][0] == argument
        if default is not None and argument not in LEFT_TO_THE_DATA:
            assert by_name[argument][1] == default
    added = set(by_name) - {argument for argument, _, _ in released}
    assert all(by_name[new][1] is not None or by_name[new][0].startswith("VAR_") for new in added)
