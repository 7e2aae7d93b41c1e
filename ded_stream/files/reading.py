"""Opening a recording: tell its format, then complete its rig from the flags."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ded_stream.errors import DedStreamError
from ded_stream.files import packet_log
from ded_stream.files.options import ReadOptions
from ded_stream.files.readers import containers, timetags
from ded_stream.files.readers.containers import head_of
from ded_stream.files.readers.vendors import unsupported
from ded_stream.files.recording import (
    Contents,
    Recording,
    log_doubts,
    recording_of,
    stream_name,
    with_shape_checked,
)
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
    """Find what a file holds, whatever its suffix.

    Args:
        path: The file.
        options: How to read it.

    Returns:
        Its format, the settings that it states, and the means to read its packets.

    Raises:
        DedStreamError: If it is not a recording, or can be read in more than one way.
    """
    head = head_of(path)
    if unsupported.recognises(path, head):
        raise unsupported.refusal(path, head)
    for module in FORMATS:
        if module.recognises(path, head):
            return with_shape_checked(module.read(path, options), options, str(path))
    raise DedStreamError(
        f"{path} does not start as any known format does: docs/formats.md lists them"
    )


def open_recording(
    path: Path | str, options: ReadOptions = _NO_FLAGS, *, stand_in: Mapping[str, Any] | None = None
) -> Recording:
    """Open a file as one run of a stream that is named after it. Nothing is measured.

    Args:
        path: The file.
        options: How to read it. They override what the file says.
        stand_in: Fields of `Rig`, for what neither the file nor the options give.

    Returns:
        The `rig`, a function `packets()` that reads the file from its start, and the number of
        `periods` where that is known. Doubts about the file are logged, and are in the rig.

    Raises:
        DedStreamError: If the file cannot be read, or settings are missing. It names their flags.
    """
    path = Path(path)
    contents = read_contents(path, options)
    recording = recording_of(path, contents, rig_of(path, contents, options, stand_in))
    log_doubts(recording.rig)
    return recording
