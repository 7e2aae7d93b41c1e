"""The names that labs give their variables and columns."""

import re

import numpy as np

from ded_stream.errors import DedStreamError
from ded_stream.files.readers.variables import (
    PIECE,
    Numbers,
    Opaque,
    Stored,
    Value,
    Variables,
    long_axes,
    piece,
    whole,
)
from ded_stream.units import METRES_PER_SECOND_OF_DELAY, parse_length, parse_time

TICK = {"tick", "dtime", "nanotime", "microtime", "dettime", "phase", "delay", "tof"}
TIME = {"time", "t", "timestamp", "timetag", "tag", "tphoton", "photontime", "arrivaltime"}
PERIOD = {"framenum", "period", "periodindex", "sync", "nsync", "pulse", "cycle", "macrotime"}
PIXEL = {"pixel", "pixelnum", "pixelindex"}
ROW = {"row", "y"}
COLUMN = {"column", "col", "x"}
CHANNEL = {"channel", "channelnum", "chan", "ch", "detector"}
INDICES = {"period": PERIOD, "pixel": PIXEL, "row": ROW, "column": COLUMN, "channel": CHANNEL}
BIN = {"bin", "binindex", "binnumber", "binedge", "bincenter", "bincentre", "timebin", "timeaxis"}
CURVE = re.compile(r"(?:curve|block)(\d{1,6})(?:\.histograms)?")
"""How the readers of vendors' files name each histogram, or block of them."""

_COUNTS = re.compile("hist|count|cube|transient", re.IGNORECASE)
_PULSE = re.compile("pulse|irf|waveform|reference|response", re.IGNORECASE)
_DISTANCE = re.compile(r"(?:range|dist|depth)[a-z]*[\W_]+(?:in )?([cm]?m)[\W_]*", re.IGNORECASE)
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


def is_time_name(name: str) -> bool:
    return has_role(name, TICK | TIME) or unit_of(name) is not None


def is_counts_name(name: str) -> bool:
    return bool(_COUNTS.search(leaf(name)))


def is_pulse_name(name: str) -> bool:
    return bool(_PULSE.search(leaf(name)))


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
        self._chosen = chosen

    def __contains__(self, name: str) -> bool:
        return name in self._all

    def vectors(self, *, with_chosen: bool = False, in_home: bool = False) -> dict[str, Numbers]:
        """The rows and columns of numbers, in the file's order."""
        return {
            name: value
            for name, value in self._all.items()
            if (with_chosen if name == self._chosen else name in self._home or not in_home)
            if isinstance(value, np.ndarray | Stored) and len(long_axes(value)) == 1
        }

    def has_index(self, length: int) -> bool:
        """Whether a column gives each of `length` rows its period, pixel or channel.

        One that numbers the rows themselves does not: PicoQuant calls a bin a channel.
        """
        return any(
            column.size == length and len(np.unique(piece(column, 0, PIECE))) < min(length, PIECE)
            if not has_role(name, PERIOD)
            else column.size == length
            for name, column in self.vectors(in_home=True).items()
            if any(has_role(name, role) for role in INDICES.values())
        )

    def unit_of(self, name: str) -> float | None:
        """Seconds, from a variable's name or its attribute `units`."""
        label = self._all.get(f"{name}.units", self._all.get(f"{name}.unit"))
        return unit_of(name) or (unit_of(f"time {label}") if isinstance(label, str) else None)

    def axis_unit(self, name: str) -> float | None:
        """The same, for an axis that may also be a distance."""
        distance = _DISTANCE.fullmatch(leaf(name)[:100])
        if distance:
            return parse_length(f"1{distance[1].lower()}") / METRES_PER_SECOND_OF_DELAY
        return self.unit_of(name)

    def time(self, role: set[str], longest_s: float) -> float | None:
        """Seconds, from a number with a unit, or one so small that it can only be seconds."""
        for name in self._all:
            if has_role(name, role) and (number := self.number(leaf(name))):
                seconds = number * (self.unit_of(name) or 1.0)
                return seconds if 0 < seconds < longest_s else None
        return None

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
