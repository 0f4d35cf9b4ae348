"""A program written against the release keeps working."""

import json
from pathlib import Path

import pytest

from tests.api import surface

RELEASED = json.loads(Path(__file__).with_name("released.json").read_text())
# Its default is now None, which still means zero, so that a zero that was given can be told apart.
RELEASED["lsm.analyze"] = [
    each.replace("terminal_utility keyword_only 0.0", "terminal_utility keyword_only None")
    for each in RELEASED["lsm.analyze"]
]
RELEASED["analyze --terminal-utility"]["default"] = "None"


def accepts_the_same_calls(old, new):
    """Old arguments keep their places and defaults, and new ones are optional."""
    # An argument that was required, or whose default was an object, may now default to None.
    loose = {
        " ".join([*e.split()[:2], "None"]): e for e in old if e.split()[2:] in ([], ["required"])
    }
    new = [loose.get(each, each) for each in new]
    placed = [each for each in old if "positional" in each]
    added = [each for each in new if each not in old]
    needed = [each for each in added if each.endswith("required") and " var_" not in each]
    return new[: len(placed)] == placed and set(old) <= set(new) and not needed


def test_every_released_name_keeps_its_arguments():
    names = surface.names()
    released = {name: old for name, old in RELEASED.items() if name.startswith("lsm.")}
    assert len(released) > 200 and released.keys() - names.keys() == set()
    changed = [
        n for n, old in released.items() if old and not accepts_the_same_calls(old, names[n])
    ]
    assert changed == []


def test_every_released_flag_keeps_its_meaning():
    flags = surface.flags()
    released = {name: old for name, old in RELEASED.items() if not name.startswith("lsm.")}
    assert len(released) > 100 and released.keys() - flags.keys() == set()
    for name, new in flags.items():
        old = released.get(name)
        if old is None:
            assert not new["required"] or f"{name.split()[0]} 0" not in released, name
            continue
        assert new["required"] <= old["required"] and new["repeatable"] >= old["repeatable"], name
        assert old["required"] or new["default"] == old["default"], name
        assert set(old["choices"]) <= set(new["choices"]), name


@pytest.mark.parametrize(
    "new",
    [
        ["a positional_or_keyword required"],
        ["a positional_or_keyword required", "b keyword_only 2"],
        ["c positional_or_keyword 0", "a positional_or_keyword required", "b keyword_only 1"],
        ["a positional_or_keyword required", "b keyword_only 1", "c keyword_only required"],
    ],
)
def test_a_breaking_change_is_noticed(new):
    old = ["a positional_or_keyword required", "b keyword_only 1"]
    assert accepts_the_same_calls(old, [*old, "c keyword_only None"])
    assert not accepts_the_same_calls(old, new)
