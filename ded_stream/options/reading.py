"""Flags that fill in or override what a file says about the rig."""

import re
from functools import partial
from typing import Any

import click
from click.core import ParameterSource

from ded_stream.errors import DedStreamError
from ded_stream.files.options import COLUMN_NAMES, LAYOUTS, ReadOptions
from ded_stream.options.types import (
    DURATION,
    EXISTING_FILE,
    INTERVAL,
    TIME,
    OptionGroup,
    Parsed,
    spell_list,
)

# The brackets and the comma are those of a list in a settings file.
_SHAPE = re.compile(r"\[?([1-9]\d{0,8})\s*[x×,]\s*([1-9]\d{0,8})\]?")


def _parse_shape(text: str) -> tuple[int, int]:
    if match := _SHAPE.fullmatch(text.strip().lower()):
        return int(match[1]), int(match[2])
    raise DedStreamError(f"{text!r} is not rows x columns, such as 64x128")


def _parse_columns(text: str) -> tuple[str, ...]:
    names = tuple(name.strip("[]'\" ").lower() for name in text.split(","))
    for name in names:
        if name not in COLUMN_NAMES:
            raise DedStreamError(f"{name!r} is not one of {', '.join(COLUMN_NAMES)}")
        if name != "-" and names.count(name) > 1:
            raise DedStreamError(f"{name} is named twice: skip one of them with -")
    if ("time" in names) == ("tick" in names):
        raise DedStreamError("name one column time, or one tick")
    if "pixel" in names and {"row", "column"} & set(names):
        raise DedStreamError("name either pixel, or row and column")
    return names


SHAPE = Parsed("rowsxcolumns", _parse_shape, partial(spell_list, "x", str))
_COLUMNS = Parsed("name,…", _parse_columns, partial(spell_list, ",", str))

RIG_FLAGS: dict[str, dict[str, Any]] = {
    "--period": {"type": DURATION, "help": "The laser's period."},
    "--tick": {"type": DURATION, "help": "The unit of the timestamps."},
    "--dead-time": {"type": TIME, "help": "The detector's dead time."},
    "--electronics-dead-time": {"type": TIME, "help": "The timing electronics' dead time."},
    "--gating": {
        "type": click.Choice(["free-running", "synchronous"]),
        "help": "When the detector is armed again: at once, or at the start of a period.",
    },
    "--pulses": {"type": click.IntRange(1), "metavar": "N", "help": "Periods for each pixel."},
    "--pulse-sigma": {"type": DURATION, "help": "The σ of a Gaussian pulse."},
    "--pulse": {"type": EXISTING_FILE, "help": "A file that holds the measured pulse."},
    "--pulse-step": {"type": DURATION, "help": "The time between the measured pulse's samples."},
    "--jitter": {
        "type": TIME,
        "help": "The σ of timing noise added after detection. The pulse's width includes it.",
    },
    "--range-gate": {"type": INTERVAL, "help": "The part of each period to use."},
    "--variable": {
        "metavar": "NAME",
        "help": "The variable that holds the photons. In a packet recording, a stream or a run.",
    },
    "--layout": {
        "type": click.Choice(LAYOUTS),
        "help": "What an array holds: counts per bin, each pixel's photon times along the last "
        "axis, a camera's time codes as (frame, row, column), or a row per photon.",
    },
    "--no-photon": {
        "type": float,
        "metavar": "VALUE",
        "help": "The filler in photon times and frames. NaN always is one.",
    },
    "--bin-axis": {
        "type": click.IntRange(0, 2),
        "metavar": "N",
        "help": "The axis of an array along which its bins, photons or frames run, from 0.",
    },
    "--shape": {"type": SHAPE, "help": "The image that a flat list of pixels forms."},
    "--pixel-order": {
        "type": click.Choice(["row", "column"]),
        "help": "Whether that list goes row by row, or column by column as in MATLAB. "
        "Default: row.",
    },
    "--columns": {
        "type": _COLUMNS,
        "help": f"A table's columns in order: {', '.join(COLUMN_NAMES[:-1])}, or - to skip one.",
    },
    "--channel": {
        "type": click.IntRange(0),
        "metavar": "N",
        "help": "Use only this channel, curve or block.",
    },
    "--sync-channel": {
        "type": int,
        "metavar": "N",
        "help": "The channel that carries the laser's sync, which may be divided.",
    },
}


def _read_options(**values: Any) -> ReadOptions:
    context = click.get_current_context(silent=True)
    source = context.get_parameter_source("shape") if context else None
    is_shared = source in (ParameterSource.DEFAULT_MAP, ParameterSource.ENVIRONMENT)
    return ReadOptions(**values, shape_is_default=is_shared)


read_options = OptionGroup(
    "reading", _read_options, *(click.Option([flag], **spec) for flag, spec in RIG_FLAGS.items())
)
