"""What every reader returns."""

import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ded_stream.model.packet import Packet, as_run
from ded_stream.model.rig import Rig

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


@dataclass(frozen=True)
class Recording:
    """A file that is ready to be counted or sent."""

    rig: Rig
    packets: Callable[[], Iterator[Packet]]
    """Reads the file from its start. The packets are named and numbered, and the last ends."""
    periods: int | None


def stream_name(path: Path) -> str:
    return path.stem.encode(errors="replace").decode()[:_MAX_STREAM_NAME]


def recording_of(path: Path, contents: Contents, rig: Rig) -> Recording:
    """The packets of `contents`, as one run of a stream that is named after `path`."""

    def packets() -> Iterator[Packet]:
        if contents.named:
            return contents.packets(rig)
        return as_run(contents.packets(rig), stream_name(path), uuid.uuid4().hex)

    return Recording(rig, packets, contents.periods(rig))
