"""The names, arguments and flags that programs may rely on, as plain values.

`python -m tests.released.surface` prints them. `surface.json` is that output at the last release.
"""

import inspect
import json
from importlib import import_module

import click

import ded_stream
from ded_stream.cli.main import cli

MODULES = [
    "errors",
    "pipeline",
    *(f"model.{name}" for name in ("rig", "pulse", "packet", "counts", "frame", "rates")),
    *(f"model.{name}" for name in ("bound", "gating", "likelihood", "smoothing")),
    "counting.settings",
    "estimation.settings",
    *(f"estimation.toolbox.{name}" for name in ("pilots", "refine", "compared")),
    *(f"simulation.{name}" for name in ("detector", "scenes", "binned")),
    *(f"files.{name}" for name in ("reading", "options", "results")),
    "service.vendors",
    "wire.tags.raster",
]


def arguments(function):
    """A row of (name, kind, whether it is required) for each."""
    try:
        parameters = inspect.signature(getattr(function, "py_func", function)).parameters.values()
    except (TypeError, ValueError):
        return []
    return [
        f"{each.name} {each.kind.name} {'required' if each.default is each.empty else 'optional'}"
        for each in parameters
    ]


def describe(name, value):
    """The value, and for a class its own public members too."""
    rows = {name: arguments(value)}
    if inspect.isclass(value):
        ours = [base for base in value.__mro__ if base.__module__.startswith("ded_stream")]
        members = {member for base in ours for member in vars(base)}
        for member in sorted(member for member in members if not member.startswith("_")):
            rows[f"{name}.{member}"] = arguments(getattr(value, member, None))
        if fields := getattr(value, "model_fields", None):
            rows[f"{name}:fields"] = list(fields)
    return rows


def names():
    rows = {}
    for name in ded_stream.__all__:
        rows |= describe(f"ded_stream:{name}", getattr(ded_stream, name))
    for path in MODULES:
        module = import_module(f"ded_stream.{path}")
        for name, value in vars(module).items():
            is_own = callable(value) and getattr(value, "__module__", None) == module.__name__
            if is_own and not name.startswith("_"):
                rows |= describe(f"{module.__name__}:{name}", value)
    return rows


def flags():
    return {
        name: sorted(
            flag for each in command.params if isinstance(each, click.Option) for flag in each.opts
        )
        for name, command in cli.commands.items()
    }


if __name__ == "__main__":
    parts = [
        f'"{title}": {{\n'
        + ",\n".join(f" {json.dumps(key)}: {json.dumps(row)}" for key, row in rows.items())
        + "\n}"
        for title, rows in (("names", names()), ("flags", flags()))
    ]
    print("{" + ",\n".join(parts) + "}")
