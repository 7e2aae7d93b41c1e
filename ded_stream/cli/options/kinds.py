"""Kinds of flag value, and a way to gather several flags into one argument."""

from collections.abc import Callable
from functools import partial, wraps
from pathlib import Path
from typing import Any

import click

from ded_stream.errors import DedStreamError
from ded_stream.units import parse_length, parse_time

Command = Callable[..., Any]

EXISTING_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
NEW_FILE = click.Path(dir_okay=False, path_type=Path)


class Parsed(click.ParamType):  # type: ignore[type-arg]
    """A value read from text by a function that raises DedStreamError."""

    def __init__(self, name: str, parse: Callable[[str], Any]) -> None:
        self.name = name
        self._parse = parse

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return self._parse(str(value))
        except DedStreamError as error:
            self.fail(str(error), param, ctx)


def parse_duration(text: str) -> float:
    seconds = parse_time(text)
    if seconds == 0:
        raise DedStreamError("it must be longer than zero")
    return seconds


def parse_interval(text: str) -> tuple[float, float]:
    start, colon, end = text.partition(":")
    if not colon or parse_time(start) >= parse_time(end):
        raise DedStreamError(f"{text!r} is not two rising times, such as 8ns:64ns")
    return parse_time(start), parse_time(end)


TIME = Parsed("time", parse_time)
DURATION = Parsed("time", parse_duration)
LENGTH = Parsed("length", parse_length)
DISTANCE = Parsed("metres", partial(parse_length, bare_is_metres=True))
INTERVAL = Parsed("from:to", parse_interval)


def option_group(
    argument: str, build: Callable[..., Any], *options: click.Option
) -> Callable[[Command], Command]:
    """A decorator that adds `options` to a command, and passes `build(**values)` as `argument`."""

    def decorate(function: Command) -> Command:
        @wraps(function)
        def gathered(**values: Any) -> Any:
            own = {str(option.name): values.pop(str(option.name)) for option in options}
            return function(**values, **{argument: build(**own)})

        # Where Click's own decorators leave a command's parameters, last first.
        vars(gathered).setdefault("__click_params__", []).extend(reversed(options))
        return gathered

    return decorate
