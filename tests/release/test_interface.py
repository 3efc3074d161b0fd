"""Every name, keyword, default, flag and JSON key of each release is still there."""

import json
from pathlib import Path

import pytest

from tests.release import interface

RELEASES = {
    path.parent.name: json.loads(path.read_text())
    for path in Path(__file__).parent.glob("*/interface.json")
}


def broken(old, new, place=""):
    """What `new` lacks or has changed. It may add anything, and may stop requiring something."""
    if not isinstance(old, dict) or not isinstance(new, dict):
        return [] if old == new else [f"{place} was {old!r} and is {new!r}"]
    faults = []
    for key, inner in old.items():
        if key in new:
            faults += broken(inner, new[key], f"{place}/{key}")
        elif (key, inner) != ("required", True):
            faults.append(f"{place}/{key} is gone")
    for key, inner in new.items():
        demanded = isinstance(inner, dict) and inner.get("required") is True
        if demanded and not old.get(key, {}).get("required"):
            faults.append(f"{place}/{key} is now required")
    return faults


def test_the_comparison_notices_each_kind_of_break():
    old = {"f": {"a": {"required": True}, "b": {"default": "1"}, "c": {}}}
    assert broken(old, {"f": {**old["f"], "a": {"default": "0"}, "d": {}}, "g": None}) == []
    new = {"f": {"a": {"required": True}, "b": {"default": "2"}, "d": {"required": True}}}
    assert broken(old, new) == [
        "/f/b/default was '1' and is '2'",
        "/f/c is gone",
        "/f/d is now required",
    ]
    assert "0.1.0" in RELEASES


@pytest.mark.parametrize("release", RELEASES)
@pytest.mark.parametrize(
    ("part", "describe"),
    [
        ("python", interface.python_names),
        ("stage_defaults", interface.stage_defaults),
        ("flags", interface.flags),
    ],
)
def test_names_keywords_and_flags(release, part, describe):
    assert broken(RELEASES[release][part], describe()) == []


@pytest.mark.parametrize("release", RELEASES)
def test_json_keys(release, tmp_path):
    assert broken(RELEASES[release]["json"], interface.json_keys(tmp_path)) == []
