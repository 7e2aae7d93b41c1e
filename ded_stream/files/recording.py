"""What every reader returns."""

import logging
import math
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from ded_stream.errors import DedStreamError
from ded_stream.files.options import ReadOptions
from ded_stream.model.packet import Packet, as_run
from ded_stream.model.rig import MAX_DOUBTS, Doubt, Rig
from ded_stream.units import format_time

log = logging.getLogger(__name__)

_MAX_STREAM_NAME = 100


@dataclass(frozen=True)
class Contents:
    """What a reader found in a file, before the user's flags complete it."""

    format: str
    rig: Mapping[str, Any]
    """The fields of `Rig` that the file settles. NaN: given in ticks of unknown length."""
    packets: Callable[[Rig], Iterator[Packet]]
    """Reads the file from its start, for the completed rig. The packets need no names."""
    periods: Callable[[Rig], int | None] = lambda rig: None
    """The end of the last span, where that is known without reading everything."""
    facts: Mapping[str, str] = field(default_factory=dict)
    """For `inspect` to print."""
    derived: Mapping[str, Any] = field(default_factory=dict)
    """Fields of `Rig` that the reader worked out from the flags, and so win over them."""
    needs: Mapping[str, str] = field(default_factory=dict)
    """Flags that are missing beyond those every rig needs, each with what it would tell."""
    assumptions: Sequence[str] = ()
    """Sentences on what was taken for granted. They are logged when the file is opened."""
    named: bool = False
    """The packets carry their own stream, run, seq and end, and may be of several rigs."""
    review: Callable[[Rig], Rig] = lambda rig: rig
    """Checks the data against the completed rig, and returns that with any doubts or repairs."""
    grid_s: float = 0.0
    """The step of a grid, coarser than the tick, that all the times lie on. `packets` also takes
    a rig that has this as its tick."""
    start_time_s: float | None = None
    """The Unix time at which the recording began."""


@dataclass(frozen=True)
class Recording:
    """A file that is ready to be counted or sent."""

    rig: Rig
    packets: Callable[[], Iterator[Packet]]
    """Reads the file from its start. The packets are named and numbered, and the last ends."""
    periods: int | None


def stream_name(path: Path) -> str:
    """Return the name of the stream that a file's packets belong to.

    Args:
        path: The file.

    Returns:
        Its name without the suffix, cut to 100 characters.
    """
    return path.stem.encode(errors="replace").decode()[:_MAX_STREAM_NAME]


def with_shape_checked(contents: Contents, options: ReadOptions, label: str) -> Contents:
    """Raise DedStreamError if the pixels did not take the shape that was asked for."""
    shape = tuple(contents.rig.get("shape", ()))
    if options.shape is None or shape in ((), options.shape):
        return contents
    own, given = ("×".join(map(str, each)) for each in (shape, options.shape))
    if options.shape_is_default:
        sentence = f"The settings' shape of {given} does not fit these {own} pixels, and is unused."
        return replace(contents, assumptions=[sentence, *contents.assumptions])
    raise DedStreamError(
        f"{label} has {own} pixels, but --shape is {given}. It only arranges a flat list of that "
        "many pixels: correct it, or leave it out"
    )


def gate_from_origin(
    gate: tuple[float, ...], origin_s: float, period_s: float | None
) -> tuple[float, float]:
    """A range gate in times of flight, counted from a tick 0 that starts at `origin_s`."""
    start, end = (time - origin_s for time in gate)
    if period_s:
        turns = math.floor((start + end) / 2 / period_s)
        start, end = (time - turns * period_s for time in (start, end))
    if end <= 0:
        raise DedStreamError(
            f"--range-gate ends before the recording starts, at {format_time(origin_s)}"
        )
    return max(start, 0.0), end


def doubt(message: str, *, invalidates: bool = False) -> Doubt:
    """A doubt whose message may quote a name of any length."""
    return Doubt(message=message[-1000:], invalidates=invalidates)


def with_doubts(rig: Rig, *doubts: Doubt) -> Rig:
    """The rig, with those of the doubts that it lacks."""
    new = [each for each in doubts if each not in rig.doubts]
    return rig.replace(doubts=(*rig.doubts, *new)[:MAX_DOUBTS]) if new else rig


def log_doubts(rig: Rig) -> None:
    for each in rig.doubts:
        log.warning("%s", each.message)


def recording_of(path: Path, contents: Contents, rig: Rig, *, run: str | None = None) -> Recording:
    """The packets of `contents`, as one run of a stream that is named after `path`.

    Without `run`, each reading of the file is a new run.
    """
    rig = contents.review(rig)

    def packets() -> Iterator[Packet]:
        if contents.named:
            return contents.packets(rig)
        name = uuid.uuid4().hex if run is None else run
        unnamed = contents.packets(rig)
        if contents.start_time_s is not None:
            unnamed = (packet._replace(start_time_s=contents.start_time_s) for packet in unnamed)
        return as_run(unnamed, stream_name(path), name)

    return Recording(rig, packets, contents.periods(rig))
