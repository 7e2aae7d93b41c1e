"""The refusal of a file that can be read in more than one way."""

from collections.abc import Sequence
from typing import NamedTuple

from ded_stream.errors import DedStreamError
from ded_stream.text import printable


class Reading(NamedTuple):
    """One way to read a file, and the flags that choose it."""

    flags: str
    meaning: str


class AmbiguousFile(DedStreamError):
    """The message gives the cause, and then a line for each reading, the likeliest first."""

    def __init__(self, cause: str, readings: Sequence[Reading] = ()) -> None:
        lines = (f"\n  {printable(flags)}: {printable(meaning)}" for flags, meaning in readings)
        super().__init__(f"{printable(cause)}. Choose a reading:{''.join(lines)}")
        self.cause = cause
        self.readings = readings

    def __reduce__(self) -> tuple[type, tuple[str, Sequence[Reading]]]:
        return type(self), (self.cause, self.readings)
