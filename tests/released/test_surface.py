"""Every released name, argument and flag still works as it did."""

import json
from importlib import import_module
from pathlib import Path

import pytest

from tests.released.surface import arguments, flags

RELEASED = json.loads(Path(__file__).with_name("surface.json").read_text())


def breaks(name, released):
    """Why a call that was right at the release would fail now, if it would."""
    module, path, *is_fields = name.split(":")
    value = import_module(module)
    for part in path.split("."):
        if not hasattr(value, part):
            return "is gone"
        value = getattr(value, part)
    if is_fields:
        return set(released) - set(value.model_fields)
    before, now = ([row.split() for row in rows] for rows in (released, arguments(value)))
    places = [[row[0] for row in rows if "POSITIONAL" in row[1]] for rows in (before, now)]
    if places[1][: len(places[0])] != places[0]:
        return f"took {places[0]}, and takes {places[1]}"
    required = [
        {row[0] for row in rows if row[2] == "required" and "VAR" not in row[1]}
        for rows in (before, now)
    ]
    return {row[0] for row in before} - {row[0] for row in now} or required[1] - required[0]


def test_names_keep_their_arguments():
    found = {name: breaks(name, released) for name, released in RELEASED["names"].items()}
    assert {name: why for name, why in found.items() if why} == {}


@pytest.mark.parametrize("command", RELEASED["flags"])
def test_commands_keep_their_flags(command):
    assert set(RELEASED["flags"][command]) <= set(flags()[command])


def test_a_break_would_be_noticed():
    assert breaks("ded_stream.pipeline:count_packets", ["source POSITIONAL_OR_KEYWORD required"])
    assert breaks("ded_stream.pipeline:count_packets", [])
    assert breaks("ded_stream.pipeline:nothing", [])
