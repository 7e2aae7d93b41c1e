"""Flags that name and shape result files."""

import os
import re
from functools import partial
from pathlib import Path

import click

from ded_stream.errors import DedStreamError
from ded_stream.options.types import NEW_FILE, OptionGroup, Parsed, spell_list

_ANGLE = r"(\d+\.?\d*|\.\d+)\s*(?:deg|°)?"
# The brackets are those of a list in a settings file.
_ANGLES = re.compile(rf"\[?{_ANGLE}(?:\s*(?:[x×:]|, )\s*{_ANGLE})?\]?")


def parse_field_of_view(text: str) -> tuple[float, float]:
    """(horizontal, vertical) degrees. One angle serves for both.

    >>> parse_field_of_view("30x20")
    (30.0, 20.0)
    """
    if match := _ANGLES.fullmatch(text.strip().lower()):
        angles = float(match[1]), float(match[2] or match[1])
        if all(0 < angle < 180 for angle in angles):
            return angles
    raise DedStreamError(
        f"{text!r} is not a field of view: write horizontal x vertical degrees, "
        "each between 0 and 180, such as 30x20"
    )


def output_option(help: str, *, required: bool = False) -> OptionGroup:
    """Passes `outputs`: the distinct paths of -o, which may be repeated."""
    option = click.Option(
        ["-o", "--output"],
        type=NEW_FILE,
        multiple=True,
        required=required,
        help=f"{help} May be repeated. An older file is kept under a backup name.",
    )
    return OptionGroup("outputs", _distinct, option)


def _distinct(output: tuple[Path, ...]) -> tuple[Path, ...]:
    return tuple({os.path.realpath(path): path for path in output}.values())


field_of_view_option = OptionGroup(
    "field_of_view",
    lambda field_of_view: field_of_view,
    click.Option(
        ["--field-of-view"],
        type=Parsed("HxV", parse_field_of_view, partial(spell_list, "x", str)),
        metavar="HxV",
        help="The image's width and height in degrees, such as 30x20. Point clouds need it.",
    ),
)
