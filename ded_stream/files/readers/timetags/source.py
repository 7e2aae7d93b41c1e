"""From any tagger's file to its rig and its packets."""

import logging
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

from ded_stream.errors import DedStreamError
from ded_stream.files.options import ReadOptions
from ded_stream.files.readers.timetags.signatures import CHANNELS_DEAD_TIME, NO_SYNC
from ded_stream.files.readers.timetags.survey import Image, TagSurvey, survey
from ded_stream.files.recording import Contents
from ded_stream.model.packet import Packet
from ded_stream.model.rig import Rig
from ded_stream.taggers.decoders import check_reach
from ded_stream.taggers.packer import Packer
from ded_stream.taggers.timing import CountedSyncs, NoSyncs, TaggedSyncs, Timing
from ded_stream.taggers.values import Tags
from ded_stream.units import format_time

log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class TagSource:
    """A file's tags, and what its header says of them. None where it says nothing."""

    path: Path
    format: str
    tags: Callable[[], Iterator[Tags]]
    t3: bool
    """Whether a tag has a fine time after the sync. Otherwise the clock is the tick."""
    tick_s: float | None
    period_s: float | None
    """In T2 mode only a hint, since the syncs themselves are there to measure."""
    count_s: float | None = None
    """T3: the unit of the coarse clock, if the header gives one."""
    counts_syncs: bool = True
    """T3: whether that clock is the sync, and not a free-running one."""
    reach: tuple[float, float] = (0, math.inf)
    """T3: the ticks after a sync that a record can hold."""
    sync_divider: int = 1
    """T2: laser periods to each sync tag."""
    shared: bool = False
    """Whether the channels share one dead time."""
    image: Image | None = None
    facts: Mapping[str, str] = field(default_factory=dict)


def stated(seconds: object) -> float | None:
    """A time from a header, unless it is missing or absurd."""
    return float(seconds) if isinstance(seconds, int | float) and 1e-15 < seconds < 1e3 else None


def contents_of(
    source: TagSource, options: ReadOptions, *, later: Callable[[], Iterator[Tags]] | None = None
) -> Contents:
    """Survey the file's start. Packets are read from `later`, if the file is still growing."""
    try:
        seen = survey(source.tags(), source.image, growing=later is not None)
    except DedStreamError as error:
        raise DedStreamError(f"{source.path}: {error}") from None
    channels = _channels(source, seen, options.channel)
    tick_s, period_s = options.tick or source.tick_s, source.period_s
    sync_counts = None
    if not source.t3:
        hint = options.period or period_s
        sync_counts = seen.period(hint / tick_s if hint and tick_s else None, source.sync_divider)
        period_s = sync_counts * tick_s if sync_counts and tick_s else None
    count_s = source.count_s or options.period if source.t3 else tick_s
    raster = seen.raster(source.image, count_s) if source.image and count_s else None

    fields: dict[str, Any] = {"shape": (1, 1), "tick_s": source.tick_s, "period_s": period_s}
    fields["channels"] = 1 if source.shared else len(channels)
    if raster and source.image:
        fields |= {"shape": source.image.shape, "scan": True}
    if source.t3 and tick_s and (cycle_s := options.period or period_s):
        first, end = (tick * tick_s for tick in source.reach)
        if end - first < cycle_s - tick_s:
            fields["range_gate_s"] = (first, min(end, cycle_s))

    warn = cache(log.warning)  # Once, however often the file is read.

    def timing(rig: Rig) -> Timing:
        if source.t3:
            return _counted(source, rig, warn)
        if sync_counts:
            return TaggedSyncs(rig, rig.tick_s)
        if options.period:
            warn(
                "%s has no sync, so periods follow the tagger's clock. Unless the laser is locked "
                "to that clock, depths mean nothing.",
                source.path,
            )
        return NoSyncs(rig)

    def packets(rig: Rig) -> Iterator[Packet]:
        others = [channel for channel in seen.photons if channel not in channels]
        try:
            packer = Packer(
                rig,
                timing(rig),
                channels=channels,
                others=others,
                shared=source.shared,
                raster=raster,
            )
            for tags in (later or source.tags)():
                yield from packer.pack(tags)
            yield from packer.finish()
        except DedStreamError as error:
            raise DedStreamError(f"{source.path}: {error}") from None

    return Contents(
        format=source.format,
        rig={name: value for name, value in fields.items() if value is not None},
        packets=packets,
        facts={**source.facts, **_facts(source, seen, count_s, bool(sync_counts))},
    )


def _channels(source: TagSource, seen: TagSurvey, chosen: int | None) -> list[int]:
    if not seen.photons:
        raise DedStreamError(f"{source.path} holds no photons")
    if chosen is not None and chosen not in seen.photons and seen.complete:
        raise DedStreamError(
            f"{source.path} has no photons on channel {chosen}: "
            f"give --channel one of {', '.join(map(str, seen.photons))}"
        )
    return list(seen.photons) if chosen is None else [chosen]


def _counted(source: TagSource, rig: Rig, warn: Callable[..., None]) -> CountedSyncs:
    periods = (source.count_s or rig.cycle_s) / rig.cycle_s
    if not source.counts_syncs:
        warn(
            "The clock in %s is not the laser's sync, so each photon's period is approximate, "
            "and so is the correction for dead time.",
            source.path,
        )
    elif round(periods) >= 1 and abs(periods / round(periods) - 1) < 0.01:
        periods = round(periods)  # More than 1 if the sync was divided.
    else:
        warn(
            "The sync in %s is not a whole number of periods (--period). Taking it as one.",
            source.path,
        )
        periods = 1
    first, end = (tick * rig.tick_s for tick in source.reach)
    check_reach(rig, (first, end), periods=periods if source.counts_syncs else 1)
    return CountedSyncs(rig, periods)


def _facts(
    source: TagSource, seen: TagSurvey, count_s: float | None, synced: bool
) -> dict[str, str]:
    part = "" if seen.complete else " (at the start)"
    photons = ", ".join(f"{count:,} on {channel}" for channel, count in seen.photons.items())
    facts = {f"photons by channel{part}": photons}
    if len(seen.photons) > 1:
        facts[CHANNELS_DEAD_TIME] = "shared" if source.shared else "one each"
    if count_s and seen.complete:
        facts["duration"] = format_time(float(f"{seen.until * count_s:.4g}"))
    if not source.t3:
        facts["sync"] = "recorded" if synced else NO_SYNC
    return facts
