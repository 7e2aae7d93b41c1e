"""From any tagger's file to its rig and its packets."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from ded_stream.errors import DedStreamError
from ded_stream.files.options import ReadOptions
from ded_stream.files.readers.timetags.channels import (
    dead_time_groups,
    refuse_unnamed_sync,
    repeats_between_syncs,
)
from ded_stream.files.readers.timetags.header_checks import check_duration
from ded_stream.files.readers.timetags.signatures import CHANNELS_DEAD_TIME, NO_SYNC
from ded_stream.files.readers.timetags.survey import TagSurvey, survey
from ded_stream.files.readers.timetags.tag_source import TagSource
from ded_stream.files.recording import Contents, doubt, with_doubts
from ded_stream.model.packet import Packet
from ded_stream.model.rig import Rig
from ded_stream.taggers.decoders import check_reach
from ded_stream.taggers.packer import Packer
from ded_stream.taggers.timing import CountedSyncs, NoSyncs, TaggedSyncs, Timing
from ded_stream.taggers.values import INPUTS, SYNC, Tags
from ded_stream.units import format_time

log = logging.getLogger(__name__)

TagReader = Callable[[], Iterator[Tags]]


def contents_of(
    source: TagSource, options: ReadOptions, *, later: TagReader | None = None
) -> Contents:
    """Survey the file's start. Packets are read from `later`, if the file is still growing."""
    if options.sync_channel is not None:
        if source.t3:
            raise DedStreamError(f"{source.path} counts its syncs: leave out --sync-channel")
        tags = _with_sync(source.tags, options.sync_channel, source.shared)
        source = replace(source, tags=tags, period_s=None, sync_divider=1)
        later = later and _with_sync(later, options.sync_channel, source.shared)
    try:
        seen = survey(source.tags(), source.image, growing=later is not None)
    except DedStreamError as error:
        raise DedStreamError(f"{source.path}: {error}") from None
    tick_s = options.tick or source.tick_s
    period_s = source.period_s
    is_synced = False
    needs: dict[str, str] = {}
    if not source.t3:
        period = _tagged_period(source, seen, options, needs)
        period_s = period * tick_s if period and tick_s and not needs else None
        is_synced = period is not None
    groups = _groups(source, seen, options.channel)
    detectors = groups if options.channel is None else [[options.channel]]
    count_s = source.count_s or options.period if source.t3 else tick_s
    image = source.image and seen.image(source.image, count_s, options) if count_s else None

    fields: dict[str, Any] = {"shape": (1, 1), "tick_s": source.tick_s, "period_s": period_s}
    fields["channels"] = len(detectors)
    if image:
        fields |= {"shape": image.shape, "scan": True}
    if source.t3 and tick_s and (cycle_s := options.period or period_s):
        first, end = (tick * tick_s for tick in source.reach)
        if end - first < cycle_s - tick_s:
            fields["range_gate_s"] = (first, min(end, cycle_s))
        fields["origin_s"] = source.origin * tick_s or None

    doubts = list(source.doubts)
    if count_s:
        doubts += check_duration(source, seen, max(count_s, (source.t3 and options.period) or 0))
    if options.period and not (source.t3 or is_synced):
        message = (
            f"{source.path.name} has no sync, so periods follow the tagger's clock. Unless the "
            "laser is locked to that clock, depths mean nothing."
        )
        doubts.append(doubt(message))
    warn = cache(log.warning)  # Once, however often the file is read.

    def timing(rig: Rig) -> Timing:
        if source.t3:
            return _counted(source, rig, warn)
        return TaggedSyncs(rig, rig.tick_s) if is_synced else NoSyncs(rig)

    def packets(rig: Rig) -> Iterator[Packet]:
        used = [channel for group in detectors for channel in group]
        sharing = [channel for group in groups if used[0] in group for channel in group]
        try:
            packer = Packer(
                rig,
                timing(rig),
                detectors=detectors,
                ignored=seen.photons,
                blinding=sharing if source.shared else None,
                raster=image.raster if image else None,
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
        facts={**source.facts, **_facts(source, seen, groups, count_s, is_synced)},
        needs=needs,
        review=lambda rig: with_doubts(rig, *doubts),
        start_time_s=source.start_time_s,
    )


def _with_sync(read: TagReader, channel: int, swap: bool) -> TagReader:
    """With `swap`, the sync's own input is a PicoHarp 300's channel 0. Otherwise it is left out."""

    def tags() -> Iterator[Tags]:
        for time, fine, kind, until in read():
            kinds = np.where(kind == channel, SYNC, np.where(kind == SYNC, 0, kind))
            kept = (kind != SYNC) | swap
            yield Tags(time[kept], fine[kept], kinds[kept].astype(np.uint8), until)

    return read if swap and channel == 0 else tags


def _tagged_period(
    source: TagSource, seen: TagSurvey, options: ReadOptions, needs: dict[str, str]
) -> float | None:
    """In ticks, from T2 syncs. Adds --period to `needs` if they seem to be divided."""
    tick_s = options.tick or source.tick_s
    hint_s = options.period or source.period_s
    hint = hint_s / tick_s if hint_s and tick_s else None
    period = seen.period(hint, source.sync_divider)
    time, channel = seen.first_photons
    if period is None and options.sync_channel is not None:
        raise DedStreamError(f"{source.path} has no steady sync on channel {options.sync_channel}")
    if period is None:
        refuse_unnamed_sync(time, channel, hint, options.channel)
    elif hint_s is None and source.sync_divider == 1 and tick_s:
        divider = repeats_between_syncs(time, np.sort(seen.syncs))
        if divider > 1:
            needs["--period"] = (
                f"the laser's period. The photons repeat {divider} times between syncs, which "
                f"suggests {format_time(period * tick_s / divider)}"
            )
    return period


def _groups(source: TagSource, seen: TagSurvey, chosen: int | None) -> list[list[int]]:
    """The channels that share each dead time."""
    if not seen.photons:
        raise DedStreamError(f"{source.path} holds no photons")
    channels = list(seen.photons)
    if chosen is not None and chosen not in channels:
        if seen.complete or chosen >= INPUTS:
            raise DedStreamError(
                f"{source.path} has no photons on channel {chosen}: "
                f"give --channel one of {', '.join(map(str, channels))}"
            )
        channels.append(chosen)
    if source.shared:
        return dead_time_groups(*seen.first_photons, channels) if source.t3 else [channels]
    return [[channel] for channel in channels]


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
    source: TagSource, seen: TagSurvey, groups: list[list[int]], count_s: float | None, synced: bool
) -> dict[str, str]:
    part = "" if seen.complete else " (at the start)"
    photons = ", ".join(f"{count:,} on {channel}" for channel, count in seen.photons.items())
    facts = {f"photons by channel{part}": photons}
    if len(seen.photons) > 1:
        listed = " and within ".join(", ".join(map(str, group)) for group in groups)
        shared = "shared" if len(groups) == 1 else f"shared within {listed}"
        facts[CHANNELS_DEAD_TIME] = shared if len(groups) < len(seen.photons) else "one each"
    if count_s and seen.complete:
        facts["duration"] = format_time(float(f"{seen.until * count_s:.4g}"))
    if not source.t3:
        facts["sync"] = "recorded" if synced else NO_SYNC
    return facts
