"""What a live frame has beyond a file's: the window's settings, and the check for a moved scene."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from ded_stream.bounded_map import BoundedMap
from ded_stream.counting.counter import MAX_STREAMS
from ded_stream.errors import DedStreamError
from ded_stream.estimation.checks.scene_change import SceneChangeCheck
from ded_stream.model.counts import Counts
from ded_stream.model.frame import Frame
from ded_stream.transport.throttle import Throttle

_throttle = Throttle(logging.getLogger(__name__))


class LiveFrames:
    """Belongs to one thread. `parts` is the number of shards that share each rig."""

    def __init__(self, parts: int = 1) -> None:
        self._parts = parts
        self._checks: BoundedMap[str, SceneChangeCheck] = BoundedMap(MAX_STREAMS)

    def complete(self, frame: Frame, counts: Counts) -> Frame:
        check = self._checks.pop(frame.stream, None) or SceneChangeCheck(self._parts)
        warning = None
        with failure_logged("scene-change"):
            warning = check.check(frame, counts)
            self._checks[frame.stream] = check  # One that has failed starts again.
        return replace(
            frame,
            settings={**frame.settings, "window_s": counts.window_s, "every_s": counts.every_s},
            warnings=[*frame.warnings, warning] if warning else frame.warnings,
        )


@contextmanager
def failure_logged(check: str) -> Iterator[None]:
    """A fault in a check of the data must not stop the frames."""
    try:
        yield
    except Exception as error:
        _throttle.warn(check, "The %s check failed, and work goes on: %s", check, cause_of(error))


def cause_of(error: Exception) -> str:
    return str(error) if isinstance(error, DedStreamError) else repr(error)
