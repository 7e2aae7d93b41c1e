"""A row per photon: its time, and perhaps its period, pixel and channel."""

import logging
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ded_stream.errors import DedStreamError
from ded_stream.files.options import ReadOptions
from ded_stream.files.readers.layouts import names
from ded_stream.files.readers.layouts.names import Neighbours
from ded_stream.files.readers.layouts.stated import stated_pulses, stated_rig
from ded_stream.files.readers.layouts.tables.columns import Table
from ded_stream.files.readers.layouts.tables.cutting import PhotonRows, cut_into_packets
from ded_stream.files.readers.layouts.tables.synced import read_synced
from ded_stream.files.readers.layouts.times.cells import read_cells, read_padded
from ded_stream.files.readers.layouts.times.fillers import (
    is_photon,
    stated_fillers,
    unstated_fillers,
)
from ded_stream.files.readers.layouts.times.resolution import Resolution
from ded_stream.files.readers.layouts.times.ticks import finest_step, fold, to_ticks
from ded_stream.files.readers.timetags.channels import refuse_unnamed_sync
from ded_stream.files.readers.variables import Numbers, Stored, piece, whole
from ded_stream.files.recording import Contents, with_doubts
from ded_stream.model.arrays import Array, Integers
from ded_stream.model.packet import Packet
from ded_stream.model.rig import Rig

log = logging.getLogger(__name__)

MAX_PERIODS = 2**48

_ROWS_PER_READ = 2**18


def read_tags(name: str, times: Numbers, near: Neighbours, options: ReadOptions) -> Contents:
    stated = stated_rig(near, options)
    named_s = 1e-9 if names.leaf(name) == "detTime" else near.unit_of(name)
    period_s = options.period or stated.get("period_s")
    tick_s = options.tick or stated.get("tick_s")
    unit_s = named_s or tick_s
    sample = piece(times, 0, _ROWS_PER_READ)
    fillers = stated_fillers(options) + ([math.nan] if np.isnan(sample).any() else [])
    sample = sample[is_photon(sample, fillers)]
    if not near.has_index(times.size) and sample.min(initial=0) < 0:  # Delays, then.
        return read_padded(name, times, near, options)
    unstated, doubts = unstated_fillers(name, sample, 0.0)
    if "dedStreamFormat" in near or names.leaf(name) == "detTime":
        unstated, doubts = [], []
    table = Table(name, times, near, stated, options, fillers + unstated)
    facts = {"channels": ", ".join(map(str, table.channels))} if "channel" in table.columns else {}

    indexed = "period" in table.columns
    if period_s:
        one_period = table.ranges["time"][1] * (unit_s or math.nan) <= 1.1 * period_s
    else:
        one_period = options.layout == "photon-times" or table.is_shuffled("time")
    is_synced = options.sync_channel is not None
    if not (indexed or is_synced) and (names.has_role(name, names.TICK) or one_period):
        cells = read_cells(name, table.as_cells(options.channel), near, options, unit_s=named_s)
        return replace(
            cells,
            facts={**cells.facts, **facts},
            review=lambda rig: with_doubts(cells.review(rig), *doubts),
        )

    table.put_in_order("period" if indexed else "time")
    derived: dict[str, Any] = {}
    if unit_s is not None and not (named_s and tick_s and not is_synced):
        tick_s = derived["tick_s"] = _fine_tick(table, unit_s, is_synced=is_synced)
    if is_synced:
        last_rows = max(0, table.size - _ROWS_PER_READ), table.size
        are_photons = table.index("channel", *last_rows) != options.sync_channel
        photons = piece(table.columns["time"], *last_rows)[are_photons]  # Syncs are on a grid.
        return read_synced(table, Resolution.of(name, photons, unit_s, tick_s), stated, options)
    resolution = Resolution.of(name, table.columns["time"], unit_s, tick_s)
    if not indexed and len(table.channels) > 1:
        ticks = to_ticks(piece(table.columns["time"], 0, _ROWS_PER_READ), resolution.scale)
        period = period_s / tick_s if period_s and tick_s else None
        refuse_unnamed_sync(ticks, table.index("channel", 0, len(ticks)), period, options.channel)

    dwells = _scan(table, near, stated)
    assumptions = []
    if dwells is None and math.prod(table.shape) > 1 and "shape" not in stated:
        if table.visits_in_turn():
            raise DedStreamError(
                "the pixels were scanned in turn, but the file does not say when: add `dwells`, "
                "rows of (pixel, first period, end period), or keep only `pixel` and `tick`"
            )
        assumptions.append("Each pixel is taken to be a detector that was on throughout.")
    channels = 1 if options.channel is not None else max(1, len(table.channels))
    stated |= {"shape": table.shape, "channels": channels, "scan": dwells is not None}
    run = _Run(table, resolution, stated_pulses(near, options), dwells, options.channel)
    layout = "each photon's period and time" if indexed else "each photon's absolute time"
    facts = {"layout": layout, "photons": f"{table.size:,}", **facts}
    return Contents(
        "",
        stated,
        run.packets,
        run.periods,
        facts,
        derived,
        assumptions=assumptions,
        review=lambda rig: resolution.review(with_doubts(rig, *doubts)),
        grid_s=resolution.grid_s,
    )


def _fine_tick(table: Table, unit_s: float, *, is_synced: bool) -> float:
    """A tick that keeps the times' fractions of their unit."""
    if table.ranges["time"][2]:
        return unit_s
    step = finest_step(table.columns["time"])
    if "period" in table.columns:
        return step * unit_s
    # Absolute times have so long a range that a share of it may be no fine step at all.
    loses_fractions = step == 1 and unit_s >= 1e-9
    too_coarse = loses_fractions or step * unit_s > (1e-12 if is_synced else 1e-9)
    return 1e-12 if too_coarse else step * unit_s


def _scan(table: Table, near: Neighbours, stated: dict[str, Any]) -> Integers | None:
    listed = near.get("dwells")
    if not isinstance(listed, np.ndarray | Stored):
        if stated.get("scan"):
            raise DedStreamError("the file is a scan, but lacks its dwells: save it again")
        return None
    dwells = whole(listed).astype(np.int64)
    sound = dwells.ndim == 2 and dwells.shape[1] == 3 and len(dwells) and dwells.min() >= 0
    if sound and dwells[:, 0].max() < math.prod(table.shape):
        edges = np.diff(dwells[:, 1:].ravel())
        if np.all(edges >= 0) and np.all(edges[::2] > 0):
            return np.asfortranarray(dwells)  # Its columns are searched for every packet.
    raise DedStreamError("dwells must be rows of (pixel, first period, end period), in time order")


class _Run:
    """The table as one acquisition."""

    def __init__(
        self,
        table: Table,
        resolution: Resolution,
        pulses: int | None,
        dwells: Integers | None,
        channel: int | None,
    ) -> None:
        self._table = table
        self._resolution = resolution
        self._pulses = pulses
        self._dwells = dwells
        self._channel = channel

    def _ticks(self, times: Array, rig: Rig) -> tuple[Integers, Integers]:
        return fold(self._resolution.ticks(times, rig), rig)

    def _span(self, rig: Rig) -> tuple[int, int]:
        """The periods that were recorded, as the file numbers them."""
        if self._dwells is not None:
            return 0, int(self._dwells[-1, 2])
        ranges = self._table.ranges
        first, last = self._ticks(np.array(ranges["time"][:2]), rig)[0].tolist()
        if "period" in ranges:  # The last photons may be late, and belong to a later period.
            tail = max(0, self._table.size - _ROWS_PER_READ), self._table.size
            late = self._ticks(piece(self._table.columns["time"], *tail), rig)[0]
            first = int(ranges["period"][0])
            last = int((self._table.index("period", *tail) + late).max(initial=0))
        if self._pulses is not None and last < self._pulses:
            return 0, self._pulses
        if not self._table.size:
            raise DedStreamError("there are no photons to tell how long it ran: give --pulses")
        # The clock started with the run, unless the first photon is implausibly late.
        start = first if first > 1 + 20 * (last - first) / self._table.size else 0
        if self._pulses is None:
            return start, last + 1
        start = max(start, min(first, last + 1 - self._pulses))  # Periods may count from 1.
        return start, start + self._pulses

    def periods(self, rig: Rig) -> int:
        start, end = self._span(rig)
        if end - start > MAX_PERIODS:
            raise DedStreamError(
                f"{end - start:.3g} periods are over the limit of 2**48: check --period and --tick"
            )
        return end - start

    def packets(self, rig: Rig) -> Iterator[Packet]:
        return cut_into_packets(self._tags(rig), rig, self.periods(rig), self._dwells)

    def _tags(self, rig: Rig) -> Iterator[PhotonRows]:
        table = self._table
        origin, end = self._span(rig)
        beyond = far = 0
        for start in range(0, table.size, _ROWS_PER_READ):
            rows = start, start + _ROWS_PER_READ
            late, tick = self._ticks(piece(table.columns["time"], *rows), rig)
            period = table.index("period", *rows) + late
            channel = table.index("channel", *rows)
            detector = np.searchsorted(table.channels, channel)
            tags = PhotonRows(period - origin, tick, table.index("pixel", *rows), detector)
            if self._channel is not None:
                tags = tags.take(channel == self._channel)
            far += int(np.sum((late > 1) | ((late == 1) & (tick > 0.02 * rig.ticks + 2))))
            if tags.period.max(initial=0) >= end - origin:
                beyond += int(np.sum(tags.period >= end - origin))
                tags = tags.take(tags.period < end - origin)
            yield tags
        if far and "period" in table.columns:
            log.warning("%s photons were folded from later periods: check --period.", f"{far:,}")
        if beyond:
            log.warning("%s photons come after the last pulse, and are left out.", f"{beyond:,}")
