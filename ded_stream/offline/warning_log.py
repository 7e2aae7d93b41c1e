"""Logs the warnings of a recording's frames, without repeating them for every frame."""

import logging
from collections.abc import Iterable, Iterator

from ded_stream.model.frame import Frame
from ded_stream.text import printable

log = logging.getLogger(__name__)


def with_warnings_logged(frames: Iterable[Frame]) -> Iterator[Frame]:
    """Each kind is logged when it appears. A final frame adds its own evidence, if that is new."""
    logged: set[tuple[str, str]] = set()
    for frame in frames:
        codes = {code for code, _ in logged}
        for warning in frame.warnings:
            entry = printable(warning["code"]), printable(warning["message"])
            if entry[0] not in codes or (frame.final and entry not in logged):
                log.warning("[%s] %s", *entry)
                logged.add(entry)
        if frame.final:
            logged.clear()
        yield frame
