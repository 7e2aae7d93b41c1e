"""Warnings that a stream could cause thousands of times a second."""

import logging
import time


class Throttle:
    """Logs each kind of warning at most once in `interval_s`. Keep the kinds few."""

    def __init__(self, log: logging.Logger, interval_s: float = 10.0) -> None:
        self._log = log
        self._interval_s = interval_s
        self._quiet_until: dict[str, float] = {}

    def warn(self, kind: str, message: str, *values: object) -> None:
        now = time.monotonic()
        if now >= self._quiet_until.get(kind, 0.0):
            self._quiet_until[kind] = now + self._interval_s
            self._log.warning(message, *values)
