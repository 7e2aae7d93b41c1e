"""The names that labs give their variables and columns."""

import re

import numpy as np

from ded_stream.errors import DedStreamError
from ded_stream.files.readers.variables import Numbers, Opaque, Stored, Value, Variables, whole
from ded_stream.units import parse_time

TICK = {"tick", "dtime", "nanotime", "microtime", "dettime", "phase", "delay", "tof"}
TIME = {"time", "t", "timestamp", "timetag", "tag", "tphoton", "photontime", "arrivaltime"}
PERIOD = {"framenum", "period", "periodindex", "sync", "nsync", "pulse", "cycle", "macrotime"}
PIXEL = {"pixel", "pixelnum", "pixelindex"}
ROW = {"row", "y"}
COLUMN = {"column", "col", "x"}
CHANNEL = {"channel", "channelnum", "chan", "ch", "detector"}

_UNIT = re.compile(r"(.*?)(?:^|[\W_]+(?:in )?)([fpnuµμm]?s)(?:ec)?[\W_]*")


def leaf(name: str) -> str:
    return name.rpartition(".")[2]


def unit_of(name: str) -> float | None:
    """Seconds, if the name ends with a unit of time: `time_ps`, `Time (ns)`."""
    match = _UNIT.fullmatch(leaf(name)[:100].lower())
    return parse_time(f"1{match[2]}") if match and match[0] != "s" else None


def has_role(name: str, role: set[str]) -> bool:
    """Whatever its case, punctuation, plural or unit."""
    word = leaf(name)[:100].lower()
    match = _UNIT.fullmatch(word)
    word = re.sub(r"[\W_]", "", match[1] if match else word)
    return word in role or word.removesuffix("s") in role


class Neighbours:
    """The variables around a chosen one. Those in the same struct come first."""

    def __init__(self, variables: Variables, chosen: str) -> None:
        home = chosen.removesuffix(leaf(chosen))
        self._home = {
            name: value
            for name, value in variables.items()
            if name != chosen and name.removesuffix(leaf(name)) == home
        }
        self._all = variables

    def get(self, name: str) -> Value | None:
        for place in (self._home, self._all):
            if found := {full: value for full, value in place.items() if leaf(full) == name}:
                values = list(found.values())
                if not all(_same(value, values[0]) for value in values[1:]):
                    raise DedStreamError(f"{' and '.join(found)} disagree: keep one in the file")
                return values[0]
        return None

    def numbers(self, name: str, count: int) -> tuple[float, ...] | None:
        value = self.get(name)
        if not isinstance(value, np.ndarray | Stored) or value.size != count:
            return None
        values = whole(value).ravel()
        # By way of text, so that a single-precision 4e-11 is 4e-11.
        return tuple(map(float, map(str, values + 0))) if np.all(np.isfinite(values)) else None

    def number(self, name: str) -> float | None:
        return (self.numbers(name, 1) or (None,))[0]

    def column(self, role: set[str], length: int) -> Numbers | None:
        """The row or column that plays a role beside the chosen one."""
        for name, value in self._home.items():
            if isinstance(value, Opaque) and has_role(name, role):
                raise DedStreamError(f"{name} is {value.kind}: number it from 0, or rename it")
            if isinstance(value, np.ndarray | Stored) and has_role(name, role):
                if value.size == length and length in (0, *value.shape):
                    return value
                if value.size > 1 and value.size in value.shape and role in (PERIOD, PIXEL):
                    raise DedStreamError(
                        f"{name} has {value.size:,} values for {length:,} photons: "
                        "save the file again with one for each"
                    )
        return None


def _same(one: Value, other: Value) -> bool:
    if isinstance(one, np.ndarray) and isinstance(other, np.ndarray):
        return np.array_equal(one, other)
    return isinstance(one, str) and one == other
