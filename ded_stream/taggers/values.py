"""The two forms that a tagger's data takes on its way to a packet."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ded_stream.model.arrays import Array, Column, Integers

Bytes = NDArray[np.uint8]

INPUTS = 64
"""A tag's kind is its input's number, if below this. The other kinds follow."""
INVALID_PHOTON = 64
"""It made the electronics dead, but they did not accept its time."""
SYNC = 65
MARKER = 66
GAP = 67
"""Tags are missing just before this one."""
LOSS_BEGIN = 68
LOSS_END = 69
KINDS = 70

BLINDING, STRAY, IGNORED = 253, 254, 255
"""In place of a detector's number: an input that shares the dead time of those in use, one that
nobody expected, and one that was left out on purpose."""


class Tags(NamedTuple):
    """Records of any make, in the order they came, with overflows unwrapped."""

    time: Integers
    """Counts of the tagger's clock, which in T3 mode is the sync."""
    fine: Column
    """A photon's ticks after that count, or a marker's bits."""
    kind: Bytes
    until: int
    """The clock at the last record, which may have been an overflow."""


class Events(NamedTuple):
    """Photons and markers placed in laser periods."""

    period: Integers
    tick: Column
    detector: Bytes
    marks: Integers
    """Rows of (period, end period, bits): a marker or, with no bits, periods that were lost."""
    until: int
    """The period that the tagger has reached."""
    strays: int
    """How many photons came on inputs that nobody expected."""


Columns = tuple[Array, Array, Array]
"""The first three fields of either form."""


def new_columns(length: int) -> Columns:
    return np.empty(length, np.int64), np.empty(length, np.uint32), np.empty(length, np.uint8)


def with_room(columns: Columns, room: int) -> Columns:
    """A copy, followed by `room` rows that are not yet set."""
    longer = new_columns(len(columns[0]) + room)
    for new, old in zip(longer, columns, strict=True):
        new[: len(old)] = old
    return longer


def part_of(columns: Columns, start: int, end: int) -> Columns:
    return columns[0][start:end], columns[1][start:end], columns[2][start:end]


def joined(earlier: Columns, later: Columns) -> Columns:
    first, second, third = (np.concatenate(pair) for pair in zip(earlier, later, strict=True))
    return first, second, third
