"""Time tags, cut into packets."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ded_stream.errors import DedStreamError
from ded_stream.files.readers.layouts.dwells import MAX_SPAN
from ded_stream.model.arrays import Array, Integers
from ded_stream.model.packet import NO_EVENTS, Packet
from ded_stream.model.rig import Rig

EVENTS_PER_PACKET = 2**16
JUMP_BACK = (
    "the photons' times jump back, as if a counter had wrapped or two runs were joined: "
    "unwrap or split them"
)

_HELD_BACK = 2**12  # Events that wait for the next piece, in case it has earlier ones.
_MAX_EVENTS_PER_PERIOD = 2**22


class PhotonRows(NamedTuple):
    """A column each. `pixel` and `channel` are zeros where the rig has only one."""

    period: Integers
    tick: Integers
    pixel: Integers
    channel: Integers

    def take(self, index: slice | Array) -> "PhotonRows":
        return PhotonRows(*(column[index] for column in self))


def cut_into_packets(
    pieces: Iterable[PhotonRows], rig: Rig, end: int, dwells: Integers | None
) -> Iterator[Packet]:
    """Packets that cover periods [0, end), from tags that are in order or nearly so.

    A scan's `dwells` are rows of (pixel, first period, end period) over the whole run.
    """
    held = PhotonRows(*np.empty((4, 0), np.int64))
    start = 0
    for piece in pieces:
        if piece.period.min(initial=start) < start:
            raise DedStreamError(JUMP_BACK)
        held = _in_order(PhotonRows(*map(np.concatenate, zip(held, piece, strict=True))), rig)
        while len(held.period) > _HELD_BACK:
            stop = int(held.period[min(EVENTS_PER_PACKET, len(held.period) - _HELD_BACK)])
            stop = max(stop, int(held.period[0]) + 1)
            count = int(np.searchsorted(held.period, stop))
            if count > _MAX_EVENTS_PER_PERIOD:
                raise DedStreamError(f"one period has over {_MAX_EVENTS_PER_PERIOD:,} photons")
            if count > len(held.period) - _HELD_BACK:
                break
            yield from _packets(held.take(slice(count)), rig, (start, stop), dwells)
            held = held.take(slice(count, None))
            start = stop
    yield from _packets(held, rig, (start, end), dwells)


def _in_order(tags: PhotonRows, rig: Rig) -> PhotonRows:
    phase = rig.ticks - 1 - tags.tick if rig.reversed else tags.tick
    steps = np.diff(tags.period)
    if not np.any((steps < 0) | ((steps == 0) & (np.diff(phase) < 0))):
        return tags
    periods = tags.period - tags.period.min()
    if int(periods.max()) * rig.ticks < 2**62:  # One key sorts faster than two.
        return tags.take(np.argsort(periods * rig.ticks + phase, kind="stable"))
    return tags.take(np.lexsort((phase, periods)))


def _packets(
    tags: PhotonRows, rig: Rig, span: tuple[int, int], dwells: Integers | None
) -> Iterator[Packet]:
    """One packet, unless the span is too long for 32-bit periods."""
    for start in range(*span, MAX_SPAN):
        stop = min(start + MAX_SPAN, span[1])
        own = tags.take(slice(*np.searchsorted(tags.period, [start, stop])))
        yield Packet(
            rig,
            (start, stop),
            (own.period - start).astype(np.uint32),
            own.tick.astype(np.uint32),
            own.pixel.astype(np.uint32) if rig.pixels > 1 and dwells is None else NO_EVENTS,
            channel=own.channel.astype(np.uint32) if rig.channels > 1 else NO_EVENTS,
            dwells=None if dwells is None else _dwells_within(dwells, start, stop),
        )


def _dwells_within(dwells: Integers, start: int, stop: int) -> Array:
    first = np.searchsorted(dwells[:, 2], start, side="right")
    own = dwells[first : np.searchsorted(dwells[:, 1], stop)].copy()
    own[:, 1:] = own[:, 1:].clip(start, stop) - start
    return own.astype(np.uint64)
