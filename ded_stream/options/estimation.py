"""Flags for counting and estimating, the same with and without sockets."""

from functools import partial
from pathlib import Path
from typing import Any

import click

from ded_stream.counting.settings import CountSettings
from ded_stream.estimation.settings import MAX_POOL, MAX_RETURNS, EstimateSettings
from ded_stream.files.options import ReadOptions
from ded_stream.options.types import (
    DURATION,
    EXISTING_FILE,
    INTERVAL,
    OptionGroup,
    Parsed,
    parse_duration,
    spell_time,
)
from ded_stream.units import format_time

_WINDOW = Parsed(
    "time|all", lambda text: None if text == "all" else parse_duration(text), spell_time
)


def count_options(default_every: float | None) -> OptionGroup:
    """Passes `counting`. `default_every` holds where neither --every nor --window is given."""
    otherwise = format_time(default_every) if default_every else "one frame in all"
    return OptionGroup(
        "counting",
        partial(_count_settings, default_every),
        click.Option(
            ["--bin-width"], type=DURATION, help="The width of a bin. Default: from the pulse."
        ),
        click.Option(
            ["--every"],
            type=DURATION,
            help=f"How often to make a frame. Default: once a window, or else {otherwise}.",
        ),
        click.Option(["--window"], type=_WINDOW, help="How far back a frame looks. Default: all."),
    )


def _count_settings(
    default_every: float | None, bin_width: float | None, every: float | None, window: float | None
) -> CountSettings:
    return CountSettings(bin_width, every or window or default_every, window)


def _estimate_settings(
    estimator: str,
    corrections: Path | None,
    background: Path | None,
    reading: ReadOptions | None,
    **others: Any,
) -> EstimateSettings:
    from ded_stream.estimation.fitting import check_estimator

    check_estimator(estimator)
    if corrections is not None:
        from ded_stream.files.calibration import read_corrections

        others["corrections"] = read_corrections(corrections)
    if background is not None:
        from ded_stream.offline.background import read_background

        others["background"] = read_background(background, reading or ReadOptions())
    return EstimateSettings(estimator, **others)


estimate_options = OptionGroup(
    "estimation",
    _estimate_settings,
    click.Option(
        ["--estimator"],
        default="default",
        metavar="NAME",
        help="default, or one of the paper's, such as robust-one-step.",
    ),
    click.Option(
        ["--corrections"],
        type=EXISTING_FILE,
        help="Time zero, pixel offsets and hot pixels, from `calibrate`.",
    ),
    click.Option(
        ["--background"],
        type=EXISTING_FILE,
        help="A recording with no target, which gives the background's shape in time.",
    ),
    click.Option(
        ["--reconstruct"], is_flag=True, help="Estimate every pixel with its neighbours' help."
    ),
    click.Option(
        ["--returns"],
        type=click.IntRange(1, MAX_RETURNS),
        default=1,
        metavar="N",
        help="Find up to N surfaces in each pixel, nearest first.",
    ),
    click.Option(
        ["--pool"],
        type=click.IntRange(0, MAX_POOL),
        default=0,
        metavar="RADIUS",
        help="Let a pixel that cannot decide borrow from those within RADIUS pixels.",
    ),
    click.Option(
        ["--exclude"],
        type=INTERVAL,
        multiple=True,
        help="Ignore this part of each period, such as 0ns:2ns. May be repeated.",
    ),
    click.Option(["--misfit"], is_flag=True, help="Add a field: how badly the model fits a pixel."),
    click.Option(
        ["--sandwich"], is_flag=True, help="Widen the error bars where the model is wrong."
    ),
    reads=["reading"],
)
