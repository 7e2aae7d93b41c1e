"""Frames' warnings in the service's log: once when each appears, and once when it has cleared."""

import logging
import time

from ded_stream.bounded_map import BoundedMap
from ded_stream.counting.counter import MAX_STREAMS
from ded_stream.model.frame import Frame

log = logging.getLogger(__name__)

CLEAR_AFTER_S = 1.0
"""A warning on the edge of its test may come and go with every frame."""


class WarningLog:
    def __init__(self) -> None:
        # By stream and code: since when the frames have lacked the warning, or None.
        self._logged: BoundedMap[str, dict[str, float | None]] = BoundedMap(MAX_STREAMS)

    def note(self, frame: Frame) -> None:
        logged = self._logged.get(frame.stream, {})
        for warning in frame.warnings:
            if warning["code"] not in logged:
                log.warning("Stream %r, %s: %s", frame.stream, warning["code"], warning["message"])
        now = time.monotonic()
        absent = {code: since or now for code, since in logged.items()}
        self._logged[frame.stream] = absent | dict.fromkeys(w["code"] for w in frame.warnings)

    def log_cleared(self) -> None:
        now = time.monotonic()
        for stream, logged in self._logged.items():
            for code, since in list(logged.items()):
                if since is not None and now - since >= CLEAR_AFTER_S:
                    del logged[code]
                    log.info("Stream %r: the %s warning has cleared.", stream, code)
