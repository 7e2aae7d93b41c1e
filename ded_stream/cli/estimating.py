"""`estimate`'s ways of working, and what each shows on the way."""

import logging
import os
from collections.abc import Iterable, Iterator, Sequence

from ded_stream.cli import summary
from ded_stream.cli.console import progress_bar, with_progress
from ded_stream.cluster import runtime
from ded_stream.cluster.archive import Outcome, attempt, attempt_on_ray
from ded_stream.cluster.large_file import estimate_in_shards
from ded_stream.cluster.parts import POOL_REFUSAL
from ded_stream.cluster.settings import ClusterSettings
from ded_stream.errors import DedStreamError
from ded_stream.files.recording import Recording
from ded_stream.files.results import check_results
from ded_stream.model.frame import Frame
from ded_stream.offline.jobs import Job
from ded_stream.pipeline import estimate_packets

log = logging.getLogger(__name__)

_THREADS = os.cpu_count() or 1
_NAMED_FAILURES = 3


def estimate_one(job: Job, cluster: ClusterSettings | None) -> None:
    def here(recording: Recording) -> Iterator[Frame]:
        packets = with_progress(recording.packets(), job.file.name, recording.periods)
        return estimate_packets(packets, job.counting, job.estimation, threads=_THREADS)

    def on_ray(recording: Recording) -> Iterator[Frame]:
        assert cluster is not None
        with runtime.joined(cluster) as ray, progress_bar(job.file.name, recording.periods) as show:
            shards = runtime.shards_on(ray, cluster)
            yield from estimate_in_shards(ray, job, recording, shards, show)

    if cluster is not None and job.estimation.pool:
        raise DedStreamError(f"{POOL_REFUSAL}: for one file, leave out --pool or --cluster")
    for frame in job.run(here if cluster is None else on_ray):
        log.info("%s", summary.as_text(frame))


def estimate_many(jobs: Sequence[Job], cluster: ClusterSettings | None) -> None:
    """Raises DedStreamError at the end, if any file failed."""
    check_results(jobs[0].output, field_of_view=jobs[0].field_of_view)
    if cluster is None:
        _follow(((job, attempt(job, summary.as_text, _THREADS)) for job in jobs), len(jobs))
        return
    with runtime.joined(cluster) as ray:
        _follow(attempt_on_ray(ray, jobs, summary.as_text, cluster.shards), len(jobs))


def _follow(outcomes: Iterable[tuple[Job, Outcome]], total: int) -> None:
    failed = []
    with progress_bar("Files", total) as show:
        for done, (job, (lines, problem)) in enumerate(outcomes, 1):
            if problem is None and not job.output.exists():
                problem = f"{job.output} was not written, or not where this machine sees it"
            for level, text in [*lines, *([(logging.ERROR, problem)] if problem else [])]:
                log.log(level, "[%d/%d] %s: %s", done, total, job.file, text)
            if problem is not None:
                failed.append(str(job.file))
            show(done)
    if failed:
        names = ", ".join(failed[:_NAMED_FAILURES]) + ", …" * (len(failed) > _NAMED_FAILURES)
        raise DedStreamError(f"{len(failed)} of {total} files failed, as logged above: {names}")
