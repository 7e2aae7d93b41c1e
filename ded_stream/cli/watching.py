"""What `watch` does with each frame."""

import errno
import json
import logging
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import click
import numpy as np

from ded_stream.client.foxglove import open_foxglove
from ded_stream.client.subscriber import Subscriber
from ded_stream.files.results import open_results
from ded_stream.model.angles import Angles
from ded_stream.model.frame import Frame
from ded_stream.signals import interruptions_held

log = logging.getLogger(__name__)

_MEDIANS = ("depth", "depth_std", "depth_spread", "reflectivity", "reflectivity_std", "background")


def wanted_frames(subscriber: Subscriber, *, new: bool, one_stream: bool) -> Iterator[Frame]:
    """With `one_stream`, only those of the first stream that is wanted."""
    first: str | None = None
    for frame in subscriber:
        had_ended = subscriber.had_ended(frame)
        if (new and had_ended) or (one_stream and first not in (None, frame.stream)):
            continue
        first = frame.stream
        if had_ended:
            log.warning(
                "This frame of %r is from a run that had already ended. "
                "--new waits for the next run.",
                frame.stream,
            )
        yield frame


@contextmanager
def open_sinks(
    outputs: Sequence[Path], foxglove: str | None, field_of_view: Angles | None
) -> Iterator[Callable[[Frame], None]]:
    """Yields a function that gives a frame to every file, and to Foxglove."""
    mcaps = [path for path in outputs if path.suffix.lower() == ".mcap"]
    with ExitStack() as stack:
        files = [
            stack.enter_context(open_results(path, field_of_view=field_of_view))
            for path in outputs
            if path not in mcaps
        ]
        topics = None
        if foxglove is not None or mcaps:
            topics = stack.enter_context(open_foxglove(foxglove, mcaps, field_of_view))

        def deliver(frame: Frame) -> None:
            with interruptions_held():
                if topics is not None:
                    topics.add(frame)
                for results in files:
                    results.add(frame)
                    results.publish()  # Even a final frame may be followed by a long wait.

        yield deliver


def print_frame(frame: Frame, *, as_json: bool) -> None:
    """A lost terminal or a full disk loses only this line. A closed pipe ends the command."""
    try:
        click.echo(json.dumps(_as_values(frame)) if as_json else frame.summary())
    except OSError as error:
        if error.errno not in (errno.EIO, errno.ENOSPC):
            raise


def _as_values(frame: Frame) -> dict[str, Any]:
    """Values that JSON can hold. The estimates are medians over the valid pixels, or None."""
    valid = frame.valid
    medians = {
        name: float(np.median(frame[name][valid])) if valid.any() else math.nan
        for name in _MEDIANS
        if name in frame.fields
    }
    return {
        "stream": frame.stream,
        "run": frame.run,
        "span": frame.span,
        "shape": frame.shape,
        "final": frame.final,
        "time_s": frame.time_s,
        "photons": int(frame.photons.sum()),
        "valid": float(valid.mean()),
        **{name: value if math.isfinite(value) else None for name, value in medians.items()},
        "warnings": frame.warnings,
    }
