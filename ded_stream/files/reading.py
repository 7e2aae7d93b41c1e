"""Opening a recording: tell its format, then complete its rig from the flags."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ded_stream.errors import DedStreamError
from ded_stream.files import packet_log
from ded_stream.files.options import ReadOptions
from ded_stream.files.readers import containers, timetags
from ded_stream.files.readers.containers import head_of
from ded_stream.files.recording import Contents, Recording, recording_of, stream_name
from ded_stream.files.rig_settings import (
    assumptions,
    complete_rig,
    known_settings,
    missing_flags,
    require_settings,
    rig_of,
)

__all__ = [
    "assumptions",
    "complete_rig",
    "known_settings",
    "missing_flags",
    "open_recording",
    "read_contents",
    "require_settings",
    "rig_of",
    "stream_name",
]

# The first to recognise a file reads it. `containers` takes any HDF5 file, and any text.
FORMATS = (packet_log, timetags, containers)

_NO_FLAGS = ReadOptions()


def read_contents(path: Path, options: ReadOptions) -> Contents:
    """What a file holds, whatever its suffix. Raises DedStreamError if it is not a recording."""
    head = head_of(path)
    for module in FORMATS:
        if module.recognises(path, head):
            contents: Contents = module.read(path, options)
            return contents
    raise DedStreamError(
        f"{path} does not start as any known format does: docs/formats.md lists them"
    )


def open_recording(
    path: Path | str, options: ReadOptions = _NO_FLAGS, *, stand_in: Mapping[str, Any] | None = None
) -> Recording:
    """A file's packets, as one run of a stream named after it.

    Flags win over the file. `stand_in` holds fields of `Rig` for what neither settles. Raises
    DedStreamError naming every missing flag.
    """
    path = Path(path)
    contents = read_contents(path, options)
    return recording_of(path, contents, rig_of(path, contents, options, stand_in))
