"""What a vendor's library hands over, to packets."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ded_stream.errors import DedStreamError
from ded_stream.model.arrays import Array
from ded_stream.model.packet import Packet
from ded_stream.model.rig import Rig
from ded_stream.taggers.packer import Packer
from ded_stream.taggers.raster import Raster
from ded_stream.taggers.record_check import RecordCheck
from ded_stream.taggers.records import BLOCK, Unwrapper, picoquant_layout
from ded_stream.taggers.timing import CountedSyncs, TaggedSyncs, Timing
from ded_stream.taggers.values import (
    GAP,
    INPUTS,
    LOSS_BEGIN,
    LOSS_END,
    MARKER,
    SYNC,
    Tags,
)
from ded_stream.units import format_time

SWABIAN_TAG = np.dtype(
    {
        "names": ["type", "missed_events", "channel", "time"],
        "formats": ["u1", "<u2", "<i4", "<i8"],
        "offsets": [0, 2, 4, 8],
    }
)
_OVERFLOW_BEGIN, _OVERFLOW_END = 2, 3


def check_reach(rig: Rig, reach_s: tuple[float, float], *, periods: float = 1) -> None:
    """Refuse a rig that counts phases which its records cannot hold: they would look dark.

    `reach_s` is the time after a sync that the records cover, and syncs are `periods` apart.
    """
    first, end = rig.range_gate_s or (0.0, rig.cycle_s)
    end = min(end, rig.cycle_s) + (max(1, round(periods)) - 1) * rig.cycle_s
    whole = reach_s[1] - reach_s[0] >= max(1, round(periods)) * rig.cycle_s - rig.tick_s
    if not whole and (first < reach_s[0] - rig.tick_s or end > reach_s[1] + rig.tick_s):
        raise DedStreamError(
            f"the records reach only from {format_time(reach_s[0])} to {format_time(reach_s[1])} "
            "after a sync: keep range_gate_s (--range-gate) within that"
        )


class PicoQuantDecoder:
    """Raw T2 or T3 records, as in a PTU file. The rig's tick is the tagger's resolution.

    `record_type` is a name such as "MultiHarp T3". `channels` lists the inputs in use, one for each
    of the rig's detectors; behind a PicoHarp 300's router they are one detector. `sync_divider` is
    the number of laser periods in each sync that a T3 record counts.
    """

    def __init__(
        self,
        rig: Rig,
        record_type: int | str,
        *,
        channels: Sequence[int] = (0,),
        sync_divider: int = 1,
        raster: Raster | None = None,
    ) -> None:
        layout = picoquant_layout(record_type)
        if sync_divider < 1:
            raise DedStreamError(f"sync_divider must be 1 or more, not {sync_divider}")
        timing: Timing
        if layout.fine_ticks:
            check_reach(rig, (0.0, layout.fine_ticks * rig.tick_s), periods=sync_divider)
            timing = CountedSyncs(rig, sync_divider)
            self._count_s = rig.cycle_s * sync_divider
        else:
            timing = TaggedSyncs(rig, rig.tick_s)
            self._count_s = rig.tick_s
        self._unwrapper = Unwrapper(layout)
        self._packer = Packer(
            rig,
            timing,
            detectors=[channels] if layout.routed else [[number] for number in channels],
            ignored=range(INPUTS),
            blinding=range(INPUTS) if layout.routed else None,
            raster=raster,
        )
        self._check = RecordCheck(rig, channels, sync_divider if layout.fine_ticks else None)
        self._gap = False

    def decode(self, block: ArrayLike, *, lost_s: float | None = None) -> list[Packet]:
        """The packets that this block completes. They share no memory with it.

        If records may be missing before the block, give `lost_s`: about how long they lasted, or 0.
        """
        records = np.asarray(block)
        if records.ndim != 1 or (records.size and records.dtype.str[1:] not in ("u4", "i4")):
            raise DedStreamError(f"records are a row of 32-bit integers, not of {records.dtype}")
        if lost_s is not None:
            self._unwrapper.skip(max(0, round(lost_s / self._count_s)))
            self._gap = True
        packets = []
        for start in range(0, len(records), BLOCK):
            tags = self._unwrapper.tags(records[start : start + BLOCK])
            self._check.observe(tags)
            if self._gap:
                resumed = int(tags.time[0]) if len(tags.time) else tags.until
                time, fine = np.insert(tags.time, 0, resumed), np.insert(tags.fine, 0, 0)
                tags = Tags(time, fine, np.insert(tags.kind, 0, GAP), tags.until)
                self._gap = False
            packets += self._packer.pack(tags)
        return packets

    def finish(self) -> list[Packet]:
        """The packets that were held back."""
        return self._packer.finish()


class SwabianDecoder:
    """A Time Tagger's raw tags. The sync may be divided, or pass the conditional filter.

    `channels` lists the inputs in use, one for each of the rig's detectors, by the tagger's own
    numbers. `markers` lists the inputs that a `raster` calls 1, 2 and 3.
    """

    def __init__(
        self,
        rig: Rig,
        *,
        sync: int,
        channels: Sequence[int],
        markers: Sequence[int] = (),
        raster: Raster | None = None,
    ) -> None:
        inputs = [sync, *channels, *markers]
        if len(set(inputs)) < len(inputs):
            raise DedStreamError(f"the sync, channels and markers must all differ: not {inputs}")
        timing = TaggedSyncs(rig, 1e-12)
        self._packer = Packer(
            rig, timing, detectors=[[at] for at in range(len(channels))], raster=raster
        )
        order = np.argsort(inputs)
        kinds = [SYNC, *range(len(channels)), *[MARKER] * len(markers)]
        bits = [0] * (1 + len(channels)) + [1 << number for number in range(len(markers))]
        self._inputs = np.array(inputs, np.int32)[order]
        self._kinds, self._bits = np.array(kinds, np.uint8)[order], np.array(bits, np.uint32)[order]

    def decode(self, block: Array) -> list[Packet]:
        """The packets that this array of tags completes. They share no memory with it."""
        if not {"type", "channel", "time"} <= set(
            getattr(block, "dtype", np.dtype(int)).names or ()
        ):
            raise DedStreamError("Swabian tags are an array with the fields type, channel and time")
        packets = []
        for start in range(0, len(block), BLOCK):
            packets += self._packer.pack(self._tags(block[start : start + BLOCK]))
        return packets

    def finish(self) -> list[Packet]:
        """The packets that were held back. Photons after the last sync cannot be placed."""
        return self._packer.finish()

    def _tags(self, block: Array) -> Tags:
        known = np.searchsorted(self._inputs[:-1], block["channel"])
        kind, keep = self._kinds[known], self._inputs[known] == block["channel"]
        trouble = np.flatnonzero(block["type"])
        types = block["type"][trouble]  # An error or missed events spoil only their own moment.
        kind[trouble] = np.select(
            [types == _OVERFLOW_BEGIN, types == _OVERFLOW_END], [LOSS_BEGIN, LOSS_END], GAP
        )
        keep[trouble] = True
        time = block["time"][keep].astype(np.int64, copy=False)
        return Tags(time, self._bits[known[keep]], kind[keep], int(block["time"][-1]))
