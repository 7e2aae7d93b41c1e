"""Tags to packets: whole periods, in order, with lost time left out."""

import logging
import math
from collections import deque
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from ded_stream.compiled import kernel
from ded_stream.errors import DedStreamError
from ded_stream.model.arrays import Column, Integers
from ded_stream.model.packet import NO_EVENTS, Packet
from ded_stream.model.rig import Rig
from ded_stream.taggers.blinding import Blinding
from ded_stream.taggers.raster import Raster, Scanner
from ded_stream.taggers.timing import Timing
from ded_stream.taggers.values import (
    BLINDING,
    IGNORED,
    INPUTS,
    INVALID_PHOTON,
    KINDS,
    STRAY,
    Bytes,
    Tags,
    new_columns,
)

log = logging.getLogger(__name__)

_DISORDER_S = 1e-6  # How far out of order a tagger's inputs may come.
_PACKET_S = 0.05  # Short enough for a replay to look live.
_MAX_PACKETS = 256  # For one block, unless its spans would be too long.
_MAX_SPAN = 2**31
_MAX_HELD = 2**20
_MAX_LEAP_S = 7 * 86_400


class Packer:
    """Makes a rig's packets from its tags. The latest periods are held until they are complete.

    `detectors` lists the tagger's inputs behind each of the rig's detectors, pixel by pixel in an
    array. Of the other inputs, the `ignored` ones are left out in silence. With a router, give
    `blinding`: those that are left out, but share the detectors' dead time.
    """

    def __init__(
        self,
        rig: Rig,
        timing: Timing,
        *,
        detectors: Sequence[Sequence[int]],
        ignored: Iterable[int] = (),
        blinding: Iterable[int] | None = None,
        raster: Raster | None = None,
    ) -> None:
        if rig.scan != (raster is not None):
            raise DedStreamError("a rig with scan=True needs a raster, and no other rig takes one")
        if rig.reversed or not rig.period_index:
            raise DedStreamError("a tagger's rig has a period index, and ticks that run forwards")
        self._rig = rig
        self._timing = timing
        self._detectors = _detector_table(rig, detectors, ignored, blinding)
        self._scanner = Scanner(raster, rig) if raster else None
        self._blinding = None if blinding is None else Blinding(rig)
        self._held = new_columns(0)
        self._lost: deque[tuple[int, int]] = deque()
        self._sent = 0
        self._until = -1
        self._warned: set[str] = set()

    def pack(self, tags: Tags) -> list[Packet]:
        """The packets that these tags complete."""
        events = self._timing.place(tags, self._detectors, self._held)
        leap = events.until - self._until
        if leap * self._rig.cycle_s > _MAX_LEAP_S or leap > 2**48:
            raise DedStreamError("the clock leaps by days: the data is damaged, or its unit wrong")
        if events.strays:
            self._warn("Photons on an unexpected channel were left out. Pick it with --channel.")
        for period, end, bits in events.marks.tolist():
            if end > period:
                self._lost.append((period, end))
                self._warn("The tagger lost data or its sync. That time is left out.")
            if self._scanner and (bits or end > period):
                self._scanner.mark(period, bits)
        period, tick, detector = events[:3]
        if _falls(period):
            order = np.argsort(period, kind="stable")
            period, tick, detector = period[order], tick[order], detector[order]
        if len(period) and period[0] < self._sent:
            self._warn("Photons far out of order were left out.")
        self._held, self._until = (period, tick, detector), events.until
        packets = self._release(self._until - math.ceil(_DISORDER_S / self._rig.cycle_s))
        if len(self._held[0]) > _MAX_HELD:
            raise DedStreamError("photons come but the clock stands still: the data is damaged")
        return packets

    def finish(self) -> list[Packet]:
        """The packets that were held back."""
        return self._release(int(self._held[0].max(initial=self._until)) + 1)

    def _release(self, end: int) -> list[Packet]:
        packets = [self._packet(span) for span in self._spans(end)]
        period, tick, detector = self._held
        kept = np.searchsorted(period, self._sent)
        self._held = period[kept:], tick[kept:], detector[kept:]
        return packets

    def _spans(self, end: int) -> Iterator[tuple[int, int]]:
        usual = max(math.ceil(_PACKET_S / self._rig.cycle_s), (end - self._sent) // _MAX_PACKETS)
        while self._sent < end:
            first = self._sent
            if self._lost and self._lost[0][0] <= first:
                self._sent = max(first, self._lost.popleft()[1])
            else:
                recorded = min(end, self._lost[0][0]) if self._lost else end
                self._sent = min(recorded, first + min(usual, _MAX_SPAN))
                yield first, self._sent

    def _packet(self, span: tuple[int, int]) -> Packet:
        rig, within = self._rig, slice(*np.searchsorted(self._held[0], span))
        period, tick, detector = (column[within] for column in self._held)
        gates = None
        if self._blinding:
            other = detector == BLINDING
            gates = self._blinding.gates(period[other], tick[other], span)
            if other.any():
                period, tick, detector = period[~other], tick[~other], detector[~other]
        pixel = channel = NO_EVENTS
        if rig.pixels > 1 and not rig.scan:
            pixel, channel = np.divmod(detector, np.uint32(rig.channels))
        elif rig.channels > 1:
            channel = detector.astype(np.uint32)
        since_start = np.empty(len(period), np.uint32)
        _subtract(period, span[0], since_start)
        return Packet(
            rig,
            span,
            since_start,
            tick,
            pixel,
            channel=channel if rig.channels > 1 else NO_EVENTS,
            dwells=self._scanner.dwells(*span) if self._scanner else None,
            gates=gates,
        )

    def _warn(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            log.warning(message)


@kernel
def _falls(period: Integers) -> bool:
    later = period[1:]
    steps = 0
    for index in range(len(later)):
        steps |= later[index] - period[index]
    return steps < 0


@kernel
def _subtract(period: Integers, start: int, out: Column) -> None:
    """NumPy takes three times as long, since it narrows the type in a second pass."""
    for index in range(len(period)):
        out[index] = period[index] - start


def _detector_table(
    rig: Rig,
    detectors: Sequence[Sequence[int]],
    ignored: Iterable[int],
    blinding: Iterable[int] | None,
) -> Bytes:
    """For each kind of tag, the detector that it belongs to."""
    inputs = [number for group in detectors for number in group]
    if len(set(inputs)) < len(inputs) or not all(0 <= number < INPUTS for number in inputs):
        raise DedStreamError(f"channels must differ, and lie in 0 to {INPUTS - 1}: not {inputs}")
    wanted = rig.channels * (1 if rig.scan else rig.pixels)
    if not inputs or wanted != len(detectors):
        raise DedStreamError(
            f"the rig's shape and channels call for {wanted} detectors, but the tagger has "
            f"{'one on each of' if blinding is None else 'one dead time for'} the inputs {inputs}"
        )
    table = np.full(KINDS, IGNORED, np.uint8)
    table[:INPUTS] = STRAY
    table[list(ignored)] = IGNORED
    if blinding is not None:
        table[[*blinding, INVALID_PHOTON]] = BLINDING
    for detector, group in enumerate(detectors):
        table[list(group)] = detector
    return table
