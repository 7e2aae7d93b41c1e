"""A tagger's table, in which one channel carries the laser's sync."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from ded_stream.errors import DedStreamError
from ded_stream.files.options import ReadOptions
from ded_stream.files.readers.layouts.tables.columns import Table
from ded_stream.files.readers.layouts.times.resolution import Resolution
from ded_stream.files.readers.layouts.times.ticks import to_ticks
from ded_stream.files.readers.variables import piece
from ded_stream.files.recording import Contents
from ded_stream.taggers.values import SYNC, Tags

_ROWS_PER_READ = 2**17


def read_synced(
    table: Table, resolution: Resolution, stated: dict[str, object], options: ReadOptions
) -> Contents:
    """Each photon is placed between the syncs on either side of it, as in a T2 file."""
    from ded_stream.files.readers.timetags.source import contents_of
    from ded_stream.files.readers.timetags.tag_source import TagSource

    numbers = table.channels.tolist()
    if "channel" not in table.columns or table.columns.keys() - {"time", "channel"}:
        raise DedStreamError(
            "--sync-channel needs a table of times and channels, with no periods or pixels: "
            "name them with --columns"
        )
    if options.sync_channel not in numbers:
        raise DedStreamError(
            f"there is no --sync-channel {options.sync_channel}: choose from {numbers}"
        )
    kinds = np.where(table.channels == options.sync_channel, SYNC, range(len(numbers)))

    def tags() -> Iterator[Tags]:
        for start in range(0, table.size, _ROWS_PER_READ):
            rows = start, start + _ROWS_PER_READ
            time = to_ticks(piece(table.columns["time"], *rows), resolution.scale)
            kind = kinds[np.searchsorted(table.channels, table.index("channel", *rows))]
            yield Tags(time, np.zeros(len(time), np.uint32), kind.astype(np.uint8), int(time.max()))

    period_s = stated.get("period_s")
    source = TagSource(
        path=Path("the table"),
        format="",
        tags=tags,
        t3=False,
        tick_s=resolution.tick_s,
        period_s=period_s if isinstance(period_s, float) and period_s > 0 else None,
    )
    channel = None if options.channel is None else numbers.index(options.channel)
    contents = contents_of(source, replace(options, tick=None, sync_channel=None, channel=channel))
    if contents.facts["sync"] != "recorded":
        raise DedStreamError(f"channel {options.sync_channel} is not steady, so it is no sync")
    others = ", ".join(str(number) for number in numbers if number != options.sync_channel)
    facts = {
        "layout": "each photon's absolute time, and the syncs'",
        "channels": others,
        "sync": f"on channel {options.sync_channel}",
    }
    return replace(
        contents,
        rig={**stated, **contents.rig},
        facts=facts,
        derived={"tick_s": resolution.tick_s},
        review=replace(resolution, grid=1.0).review,
    )
