"""`estimate`'s ways of working, and what each shows on the way."""

import logging
from collections.abc import Iterable, Sequence
from contextlib import closing

from ded_stream.api import available_cores, frames_of
from ded_stream.cli.signals import interruptible
from ded_stream.cluster import runtime
from ded_stream.cluster.archive import Outcome, attempt, attempt_on_ray
from ded_stream.cluster.settings import ClusterSettings
from ded_stream.errors import DedStreamError
from ded_stream.files.results import check_results
from ded_stream.offline.jobs import Job
from ded_stream.offline.progress import progress_bar

log = logging.getLogger(__name__)

_NAMED_FAILURES = 3


def estimate_one(job: Job, cluster: ClusterSettings | None) -> None:
    frames = frames_of(job, cluster, available_cores())
    # Ray must be started and stopped by the main thread, and waiting for it can be interrupted.
    with closing(job.deliver(frames if cluster else interruptible(frames))) as delivered:
        for frame in delivered:
            if frame.final:
                log.info("%s", frame.summary())


def estimate_many(jobs: Sequence[Job], cluster: ClusterSettings | None) -> None:
    """Raises DedStreamError at the end, if any file failed."""
    for output in jobs[0].outputs:
        check_results(output, field_of_view=jobs[0].field_of_view)
    if cluster is None:
        _follow(((job, _attempt_here(job)) for job in jobs), len(jobs))
        return
    with runtime.joined(cluster) as ray:
        _follow(attempt_on_ray(ray, jobs, cluster.shards), len(jobs))


def _attempt_here(job: Job) -> Outcome:
    return attempt(job, interruptible(job.frames(available_cores(), progress=False)))


def _follow(outcomes: Iterable[tuple[Job, Outcome]], total: int) -> None:
    failed = []
    with progress_bar("Files", total) as show:
        for done, (job, (lines, problem)) in enumerate(outcomes, 1):
            absent = [output for output in job.outputs if not output.exists()]
            if problem is None and absent:
                problem = f"{absent[0]} was not written, or not where this machine sees it"
            for level, text in [*lines, *([(logging.ERROR, problem)] if problem else [])]:
                log.log(level, "[%d/%d] %s: %s", done, total, job.source, text)
            if problem is not None:
                failed.append(str(job.source))
            show(done)
    if failed:
        names = ", ".join(failed[:_NAMED_FAILURES]) + ", …" * (len(failed) > _NAMED_FAILURES)
        raise DedStreamError(f"{len(failed)} of {total} files failed, as logged above: {names}")
