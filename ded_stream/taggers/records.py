"""The 32-bit records of PicoQuant's and Becker & Hickl's taggers.

ptufile cannot do this part: it restarts its overflow count at each block, needs a file, and reports
T2 syncs as photons of channel 0.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ded_stream.compiled import inlined, kernel
from ded_stream.errors import DedStreamError
from ded_stream.model.arrays import Column, Integers, read_only
from ded_stream.taggers.values import GAP, INVALID_PHOTON, MARKER, SYNC, Bytes, Tags, new_columns

BLOCK = 2**17
"""Records to decode at once: few enough to stay in the cache."""

_RUN = 16
_MAX_CLOCK = 2**62
_PICOHARP, _HYDRAHARP_1, _HYDRAHARP_2, _SPC = range(4)


class Layout(NamedTuple):
    """One type of record."""

    name: str
    family: int
    wrap: int
    """The counts that one overflow stands for."""
    fine_ticks: int
    """How many ticks after a count a record can reach. 0 in T2 mode, whose clock is the tick."""

    @property
    def routed(self) -> bool:
        """Whether all inputs pass through one timing circuit, and share its dead time."""
        return self.family in (_PICOHARP, _SPC)


PICOQUANT = {
    0x00010303: Layout("PicoHarp 300 T3", _PICOHARP, 2**16, 2**12),
    0x00010203: Layout("PicoHarp 300 T2", _PICOHARP, 210_698_240, 0),
    0x00010304: Layout("HydraHarp v1 T3", _HYDRAHARP_1, 2**10, 2**15),
    0x00010204: Layout("HydraHarp v1 T2", _HYDRAHARP_1, 33_552_000, 0),
    0x01010304: Layout("HydraHarp v2 T3", _HYDRAHARP_2, 2**10, 2**15),
    0x01010204: Layout("HydraHarp v2 T2", _HYDRAHARP_2, 2**25, 0),
    0x00010305: Layout("TimeHarp 260 N T3", _HYDRAHARP_2, 2**10, 2**15),
    0x00010205: Layout("TimeHarp 260 N T2", _HYDRAHARP_2, 2**25, 0),
    0x00010306: Layout("TimeHarp 260 P T3", _HYDRAHARP_2, 2**10, 2**15),
    0x00010206: Layout("TimeHarp 260 P T2", _HYDRAHARP_2, 2**25, 0),
    0x00010307: Layout("MultiHarp T3", _HYDRAHARP_2, 2**10, 2**15),
    0x00010207: Layout("MultiHarp T2", _HYDRAHARP_2, 2**25, 0),
}
"""By the code in a PTU header. The PicoHarp 330 writes the MultiHarp's records."""

SPC = Layout("SPC FIFO", _SPC, 2**12, 2**12)


def picoquant_layout(record_type: int | str) -> Layout:
    """The layout with this name or PTU code. Raises DedStreamError if there is none."""
    for code, layout in PICOQUANT.items():
        if record_type in (code, layout.name):
            return layout
    shown = f"{record_type:#010x}" if isinstance(record_type, int) else repr(record_type)
    known = ", ".join(layout.name for layout in PICOQUANT.values())
    raise DedStreamError(f"unknown PicoQuant record type {shown}. The known ones: {known}")


class Unwrapper:
    """Turns successive blocks of records into tags, carrying the overflow count between them."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._state = np.zeros(2, np.int64)  # The clock at the last overflow, and the last record.

    def tags(self, block: ArrayLike) -> Tags:
        """The block's tags, in new arrays. Raises DedStreamError if it is not of this layout."""
        layout = self._layout
        records = read_only(np.ascontiguousarray(block, np.uint32))
        room = len(records) * (2 if layout.family == _SPC else 1)
        columns = new_columns(room)
        if layout.family == _SPC:
            count, bad = _spc(records, self._state, *columns)
        elif layout.family == _PICOHARP:
            count, bad = _picoharp(
                records, layout.fine_ticks > 0, layout.wrap, self._state, *columns
            )
        else:
            time_bits = 10 if layout.fine_ticks else 25
            counted = layout.family == _HYDRAHARP_2
            count, bad = _hydraharp(records, time_bits, counted, layout.wrap, self._state, *columns)
        if bad > max(4, len(records) // 100) or self._state[0] >= _MAX_CLOCK:
            raise DedStreamError(
                f"these are not {layout.name} records: the data is damaged, or of another type"
            )
        time, fine, kind = columns
        return Tags(time[:count], fine[:count], kind[:count], int(self._state[1]))

    def skip(self, counts: int) -> None:
        """Move the clock on by at least `counts`, past records that were lost."""
        self._state[0] += (counts // self._layout.wrap + 2) * self._layout.wrap


@kernel
def count_kinds(kind: Bytes, counts: Integers) -> None:
    """Add to the count of each kind of tag."""
    for each in kind:
        counts[each] += 1


@kernel
def _hydraharp(
    records: Column,
    time_bits: int,
    counted: bool,
    wrap: int,
    state: Integers,
    time: Integers,
    fine: Column,
    kind: Bytes,
) -> tuple[int, int]:
    """From the top: a special flag, 6 bits of channel, in T3 15 of fine time, then the clock."""
    base, now = state[0], state[1]
    count = bad = 0
    clock_mask = (1 << time_bits) - 1
    unknown = np.uint32(64 if time_bits == 10 else 127)
    start = 0
    while start < len(records):
        # Photons, syncs and markers come in long stretches, whose loop vectorises.
        end = _next_rare(records, start, unknown)
        plain = records[start:end]
        times, fines, kinds = time[count:], fine[count:], kind[count:]
        for index in range(len(plain)):
            times[index] = base + (plain[index] & clock_mask)
            fines[index], kinds[index] = _fine_and_kind(plain[index], time_bits)
        count += len(plain)
        now = time[count - 1] if len(plain) else now
        start = end + 1
        if end == len(records):
            break
        word = np.int64(records[end])
        if word >> 25 == 127:
            overflows = max(int(word & clock_mask), 1) if counted else 1
            now = base = min(base + wrap * overflows, _MAX_CLOCK)
        elif word:
            bad += 1
        elif not end or records[end - 1]:  # One zero is a photon, but a crash can leave many.
            now = time[count] = base
            fine[count] = kind[count] = 0
            count += 1
    state[0], state[1] = base, now
    return count, bad


@inlined
def _next_rare(records: Column, start: int, unknown: np.uint32) -> int:
    """The place of the next overflow, zero or record of no known kind, or else the end."""
    while start + _RUN <= len(records):
        found = False
        for offset in range(_RUN):
            found |= _is_rare(records[np.uint64(start + offset)], unknown)
        if found:
            break
        start += _RUN
    while start < len(records) and not _is_rare(records[np.uint64(start)], unknown):
        start += 1
    return start


@inlined
def _is_rare(word: np.uint32, unknown: np.uint32) -> bool:
    top = np.uint32(word >> np.uint32(25))
    return bool((top >= np.uint32(80)) | (top == unknown) | (word == np.uint32(0)))


@inlined
def _fine_and_kind(word: np.int64, time_bits: int) -> tuple[np.int64, np.int64]:
    """Above the 64 inputs come the sync, then the markers' bits."""
    top = word >> 25
    fine = (word & 0x1FFFFFF) >> time_bits if top < 64 else top - 64
    return fine, min(top + (top >> 6), np.int64(MARKER))


@kernel
def _picoharp(
    records: Column, t3: bool, wrap: int, state: Integers, time: Integers, fine: Column, kind: Bytes
) -> tuple[int, int]:
    """From the top: 4 bits of channel, in T3 12 of fine time, then the clock."""
    base, now = state[0], state[1]
    count = bad = 0
    for index in range(len(records)):
        word = np.int64(records[index])
        channel = word >> 28
        low, ticks = (word & 0xFFFF, (word >> 16) & 0xFFF) if t3 else (word & 0xFFFFFFF, word & 15)
        if channel == 15 and ticks == 0:
            base += wrap
            now = base
        elif 4 < channel < 15 or (t3 and channel == 0):
            bad += word != 0  # A crash can leave zeros.
        else:
            now = time[count] = base + low
            if channel == 15:
                fine[count], kind[count] = ticks & 15, MARKER
            elif t3:
                fine[count], kind[count] = ticks, channel - 1
            else:
                fine[count], kind[count] = 0, SYNC if channel == 0 else channel
            count += 1
    state[0], state[1] = base, now
    return count, bad


@kernel
def _spc(
    records: Column, state: Integers, time: Integers, fine: Column, kind: Bytes
) -> tuple[int, int]:
    """From the top: invalid, overflow, gap and marker flags, 12 bits of ADC, 4 of route, clock.

    A marker is usually flagged invalid too, but not by every program.
    """
    base, now = state[0], state[1]
    count = 0
    for index in range(len(records)):
        word = np.int64(records[index])
        invalid, overflow, gap, marker = word >> 31, word >> 30 & 1, word >> 29 & 1, word >> 28 & 1
        if invalid and overflow and not marker:
            base = min(base + ((word & 0xFFFFFFF) << 12), _MAX_CLOCK)
            now = base
        elif word:
            base += overflow << 12
            now = base + (word & 0xFFF)
            if gap:
                time[count], fine[count], kind[count] = now, 0, GAP
                count += 1
            time[count], route = now, word >> 12 & 15
            if marker:
                fine[count], kind[count] = route, MARKER
            else:  # The ADC runs from the photon to the sync.
                fine[count] = 0xFFF - (word >> 16 & 0xFFF)
                kind[count] = INVALID_PHOTON if invalid else route
            count += 1
    state[0], state[1] = base, now
    return count, 0
