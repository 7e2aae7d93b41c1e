"""Text from outside, and help with names that were mistyped."""

import difflib
from collections.abc import Iterable


def printable(text: str) -> str:
    """The text, with line breaks and terminal controls spelt out."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def nearest_name(name: str, known: Iterable[str], cutoff: float) -> str | None:
    """The known name that is most like `name`, if its likeness, from 0 to 1, reaches `cutoff`."""
    return next(iter(difflib.get_close_matches(name, sorted(known), 1, cutoff)), None)


def nearest_hint(name: str, known: Iterable[str], cutoff: float = 0.6) -> str:
    """A sentence to end a message with, or nothing."""
    nearest = nearest_name(name, known, cutoff)
    return f" Did you mean {nearest}?" if nearest else ""
