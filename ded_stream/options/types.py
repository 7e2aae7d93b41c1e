"""Kinds of flag value, and a way to gather several flags into one argument."""

from collections.abc import Callable, Sequence
from functools import partial, wraps
from numbers import Real
from pathlib import Path
from typing import Any

import click

from ded_stream.errors import DedStreamError
from ded_stream.units import parse_length, parse_time

Command = Callable[..., Any]

EXISTING_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
NEW_FILE = click.Path(dir_okay=False, path_type=Path)


class Parsed(click.ParamType):  # type: ignore[type-arg]
    """A value read from text by a function that raises DedStreamError.

    `spell` writes a Python keyword's value, such as a number of seconds, as the flag's text.
    """

    def __init__(
        self, name: str, parse: Callable[[str], Any], spell: Callable[[Any], str] = str
    ) -> None:
        self.name = name
        self.spell = spell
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
    if not colon or _parse_delay(start) >= _parse_delay(end):
        raise DedStreamError(f"{text!r} is not two rising times, such as 8ns:64ns")
    return _parse_delay(start), _parse_delay(end)


def _parse_delay(text: str) -> float:
    """A histogram's time axis may start below zero."""
    text = text.strip()
    return -parse_time(text[1:]) if text.startswith("-") else parse_time(text)


def spell_time(value: Any) -> str:
    is_seconds = isinstance(value, Real) and not isinstance(value, bool)
    return f"{float(value)!r}s" if is_seconds else str(value)


def spell_list(separator: str, spell: Callable[[Any], str], value: Any) -> str:
    """Text stays as it is. The items of a tuple, a list or an array are joined."""
    is_list = isinstance(value, list | tuple) or getattr(value, "ndim", 0) == 1
    return separator.join(map(spell, value)) if is_list else str(value)


TIME = Parsed("time", parse_time, spell_time)
DURATION = Parsed("time", parse_duration, spell_time)
LENGTH = Parsed("length", parse_length)
DISTANCE = Parsed("metres", partial(parse_length, bare_is_metres=True))
INTERVAL = Parsed("from:to", parse_interval, partial(spell_list, ":", spell_time))


def key_of(option: click.Option) -> str:
    """The long flag in snake case: its name in a settings file, and as a Python keyword."""
    return max(option.opts, key=len).lstrip("-").replace("-", "_")


class OptionGroup:
    """Flags that make one object. As a decorator, it passes that to a command as `argument`.

    `build` takes the options' values by name. It also gets the objects that `reads` names, which
    earlier groups made, or None.
    """

    def __init__(
        self,
        argument: str,
        build: Callable[..., Any],
        *options: click.Option,
        reads: Sequence[str] = (),
    ) -> None:
        self.argument = argument
        self.options = options
        self._build = build
        self._reads = reads

    def build(self, values: dict[str, Any]) -> Any:
        """The object, from converted values by name."""
        own = {str(option.name): values[str(option.name)] for option in self.options}
        return self._build(**own, **{name: values.get(name) for name in self._reads})

    def __call__(self, function: Command) -> Command:
        @wraps(function)
        def gathered(**values: Any) -> Any:
            own = {option.name for option in self.options}
            others = {name: value for name, value in values.items() if name not in own}
            return function(**others, **{self.argument: self.build(values)})

        # Where Click's own decorators leave a command's parameters, last first.
        vars(gathered).setdefault("__click_params__", []).extend(reversed(self.options))
        return gathered
