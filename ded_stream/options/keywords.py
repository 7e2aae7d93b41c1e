"""Settings from Python keywords or JSON, checked by the same rules as the flags."""

import difflib
import os
from collections.abc import Iterable, Mapping
from typing import Any

import click

from ded_stream.errors import DedStreamError
from ded_stream.options.types import OptionGroup, Parsed, key_of


def options_by_key(groups: Iterable[OptionGroup]) -> dict[str, click.Option]:
    return {key_of(option): option for group in groups for option in group.options}


def nearest_hint(key: str, known: Iterable[str], cutoff: float = 0.6) -> str:
    """A sentence that names the known key which is most like `key`, if any is."""
    nearest = difflib.get_close_matches(key, sorted(known), 1, cutoff)
    return "".join(f" Did you mean {name}?" for name in nearest)


def convert_keywords(
    options: Mapping[str, click.Option], keywords: Mapping[str, Any]
) -> dict[str, Any]:
    """The values as the flags would give them, by the options' names. None means the default.

    Raises DedStreamError on an unknown key or a bad value.
    """
    for key in keywords.keys() - options.keys():
        raise DedStreamError(f"there is no setting {key!r}.{nearest_hint(key, options, 0.0)}")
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
            return tuple(_convert_one(option, item) for item in _items(value))
        return _convert_one(option, value)
    except click.BadParameter as error:
        raise DedStreamError(f"bad {key_of(option)}: {error.message}") from None


def _default(option: click.Option) -> Any:
    if option.multiple or option.is_flag:
        return () if option.multiple else False
    is_set = isinstance(option.default, str | int | float)  # Click marks "unset" in its own ways.
    return option.type.convert(option.default, option, None) if is_set else None


def _items(value: Any) -> list[Any]:
    """One item may stand alone. A pair of plain times, such as (0, "2ns"), is one interval."""
    items = [value] if isinstance(value, str) or not isinstance(value, Iterable) else list(value)
    is_pair = len(items) == 2 and not any(
        ":" in item if isinstance(item, str) else isinstance(item, Iterable) for item in items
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
