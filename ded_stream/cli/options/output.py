"""Flags that shape a result file."""

import re

import click

from ded_stream.errors import DedStreamError
from ded_stream.options.types import Parsed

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


field_of_view_option = click.option(
    "--field-of-view",
    type=Parsed("HxV", parse_field_of_view),
    metavar="HxV",
    help="The image's width and height in degrees, such as 30x20. Point clouds need it.",
)
