"""The settings that can change while the service runs, keyed and checked as Python's keywords."""

import json
from collections.abc import Mapping
from typing import Any

import click

from ded_stream.errors import DedStreamError
from ded_stream.estimation.fitting import check_estimator
from ded_stream.estimation.settings import EstimateSettings
from ded_stream.options.estimation import count_options, estimate_options
from ded_stream.options.keywords import convert_keywords, options_by_key
from ded_stream.options.reading import read_options
from ded_stream.service.settings import EVERY_S
from ded_stream.units import format_time

_ALL = options_by_key([count_options(EVERY_S), estimate_options, read_options])

WINDOW_KEYS = ("window", "every")
ESTIMATION_KEYS = tuple(
    key
    for key, option in options_by_key([estimate_options]).items()
    if not isinstance(option.type, click.Path)
)
OPTIONS = {key: _ALL[key] for key in (*WINDOW_KEYS, *ESTIMATION_KEYS)}


def check_changes(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """The values as the flags would give them. Raises DedStreamError, and opens no file."""
    for key in sorted(keywords.keys() & _ALL.keys() - OPTIONS.keys()):
        is_file = isinstance(_ALL[key].type, click.Path)
        reason = "names a file, which HTTP may not do" if is_file else "is fixed for a whole run"
        raise DedStreamError(f"{key} {reason}: restart the service with {_ALL[key].opts[0]}")
    try:
        changes = convert_keywords(OPTIONS, keywords)
    except OverflowError:
        raise DedStreamError("a number is too large") from None
    if "estimator" in changes:
        check_estimator(changes["estimator"])
    return changes


def estimation_values(settings: EstimateSettings) -> dict[str, Any]:
    """Plain values, which `EstimateSettings` takes back."""
    return {key: getattr(settings, key) for key in ESTIMATION_KEYS}


def spell(key: str, value: Any) -> str:
    """A value, for the log."""
    if key in WINDOW_KEYS:
        return "all" if value is None else format_time(value)
    if key == "exclude":
        return " and ".join(":".join(map(format_time, each)) for each in value) or "nothing"
    return json.dumps(value)
