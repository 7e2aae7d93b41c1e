"""What each tagger's reader returns."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from ded_stream.files.readers.timetags.survey import Image
from ded_stream.model.rig import Doubt
from ded_stream.taggers.values import Tags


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
    origin: int = 0
    """T3: the time of flight at which tick 0 starts, in ticks."""
    sync_divider: int = 1
    """T2: laser periods to each sync tag."""
    shared: bool = False
    """Whether the channels pass through a router, and so share a dead time."""
    image: Image | None = None
    records: int = 0
    duration_s: float = 0.0
    """As the header states it, like the next. 0 where it does not."""
    photons_per_second: float = 0.0
    start_time_s: float | None = None
    doubts: Sequence[Doubt] = ()
    facts: Mapping[str, str] = field(default_factory=dict)


def stated(seconds: object) -> float | None:
    """A time from a header, unless it is missing or absurd."""
    return float(seconds) if isinstance(seconds, int | float) and 1e-15 < seconds < 1e3 else None
