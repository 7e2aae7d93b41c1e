"""Settings from Python keywords or JSON, checked by the same rules as the flags."""

import os
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import click

from ded_stream.errors import DedStreamError
from ded_stream.options.types import INTERVAL, OptionGroup, Parsed, key_of
from ded_stream.text import nearest_hint


def options_by_key(groups: Iterable[OptionGroup]) -> dict[str, click.Option]:
    return {key_of(option): option for group in groups for option in group.options}


def check_keys(keys: Iterable[str], known: Collection[str]) -> None:
    """Raises DedStreamError on an unknown key, and names the nearest known one."""
    for key in keys:
        if key not in known:
            raise DedStreamError(f"there is no setting {key!r}.{nearest_hint(key, known, 0.0)}")


def convert_keywords(
    options: Mapping[str, click.Option], keywords: Mapping[str, Any]
) -> dict[str, Any]:
    """The values as the flags would give them, by the options' names. None means the default.

    Raises DedStreamError on an unknown key or a bad value.
    """
    check_keys(keywords, options)
    return {str(options[key].name): _convert(options[key], keywords[key]) for key in keywords}


def build_groups(groups: list[OptionGroup], keywords: Mapping[str, Any]) -> list[Any]:
    """Each group's object. Settings that `keywords` leaves out have their defaults."""
    options = options_by_key(groups)
    values = convert_keywords(options, dict.fromkeys(options) | dict(keywords))
    for group in groups:
        values[group.argument] = group.build(values)
    return [values[group.argument] for group in groups]


def _convert(option: click.Option, value: Any) -> Any:
    if value is None:
        return _default(option)
    try:
        if option.multiple:
            return tuple(_convert_one(option, item) for item in _items(option, value))
        return _convert_one(option, value)
    except click.BadParameter as error:
        raise DedStreamError(f"bad {key_of(option)}: {error.message}") from None


def _default(option: click.Option) -> Any:
    if option.multiple or option.is_flag:
        return () if option.multiple else False
    is_set = isinstance(option.default, str | int | float)  # Click marks "unset" in its own ways.
    return option.type.convert(option.default, option, None) if is_set else None


def _items(option: click.Option, value: Any) -> list[Any]:
    """One item may stand alone. A pair of plain times, such as (0, "2ns"), is one interval."""
    items = [value] if isinstance(value, str) or not isinstance(value, Iterable) else list(value)
    is_pair = (
        option.type is INTERVAL
        and len(items) == 2
        and not any(
            ":" in each if isinstance(each, str) else isinstance(each, Iterable) for each in items
        )
    )
    return [items] if is_pair else items


def _convert_one(option: click.Option, value: Any) -> Any:
    kind = option.type
    if isinstance(kind, Parsed):
        return kind.convert(kind.spell(value), option, None)
    if isinstance(kind, click.Path) and not isinstance(value, str | os.PathLike):
        raise click.BadParameter(f"it takes a file's path, not a {type(value).__name__}")
    if isinstance(value, float) and value.is_integer():
        value = int(value)  # Such as pulses=1e6.
    text = os.fspath(value) if isinstance(value, os.PathLike) else str(value)
    return kind.convert(text, option, None)
