"""`estimate` for many files, here or on Ray. A bad file does not stop the rest."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from logging.handlers import BufferingHandler
from typing import Any, NamedTuple

from ded_stream.cluster import runtime
from ded_stream.errors import DedStreamError
from ded_stream.model.frame import Frame
from ded_stream.offline.jobs import Job

_QUEUED_FILES = 4096
_KEPT_LINES = 1000


class Outcome(NamedTuple):
    lines: list[tuple[int, str]]
    """What was logged, and a summary of each final frame, with their levels."""
    problem: str | None


def attempt(job: Job, frames: Iterable[Frame]) -> Outcome:
    """Never fails. It takes over the package's log meanwhile, so that each line has its file."""
    logger = logging.getLogger("ded_stream")
    kept = BufferingHandler(_KEPT_LINES)
    problem = None
    before = logger.handlers, logger.propagate
    logger.handlers, logger.propagate = [kept], False
    logger.setLevel(logging.INFO)
    try:
        for frame in job.deliver(frames):
            if frame.final:
                logger.info("%s", frame.summary())
    except (DedStreamError, OSError) as error:
        problem = str(error)
    except MemoryError:
        problem = "out of memory: try a wider --bin-width or a narrower --range-gate"
    except Exception as error:
        problem = f"{type(error).__name__}: {error}. Estimate it alone for the traceback"
    except KeyboardInterrupt:
        logger.handlers, logger.propagate = before
        for record in kept.buffer:  # Such as the name of a backup.
            logger.handle(record)
        raise
    finally:
        logger.handlers, logger.propagate = before
    return Outcome([(record.levelno, record.getMessage()) for record in kept.buffer], problem)


def attempt_on_ray(
    ray: runtime.Ray, jobs: Sequence[Job], at_once: int | None
) -> Iterator[tuple[Job, Outcome]]:
    """A task for each file, as they finish. Ray tries again if a task's process or node dies."""
    task = ray.remote(_attempt_on_one_core)
    waiting = iter(jobs)
    running: dict[Any, Job] = {}
    while True:
        for job in islice(waiting, (at_once or _QUEUED_FILES) - len(running)):
            running[task.remote(job.anywhere())] = job
        if not running:
            return
        (done,), _ = ray.wait(list(running))
        job = running.pop(done)
        try:
            yield job, ray.get(done)
        except ray.exceptions.RayError as error:
            yield job, Outcome([], runtime.last_line(error))


def _attempt_on_one_core(job: Job) -> Outcome:
    return attempt(job, job.frames(threads=1, progress=False))
