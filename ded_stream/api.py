"""From a file or an array to depths, in Python. The `estimate` command runs the same code."""

import os
from collections import deque
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

from ded_stream.cluster.large_file import frames_on_ray
from ded_stream.cluster.options import cluster_options
from ded_stream.cluster.settings import ClusterSettings
from ded_stream.errors import DedStreamError
from ded_stream.model.counts import Counts
from ded_stream.model.frame import Frame
from ded_stream.offline.jobs import Job, name_results
from ded_stream.offline.opening import Photons
from ded_stream.options.config import overridden, read_config
from ded_stream.options.estimation import count_options, estimate_options
from ded_stream.options.keywords import build_groups, check_keys, options_by_key
from ded_stream.options.output import field_of_view_option, output_option
from ded_stream.options.reading import read_options

Source: TypeAlias = Photons | Counts
Item = TypeVar("Item")

_GROUPS = [
    output_option("Where to save the frames."),
    field_of_view_option,
    read_options,
    count_options(None),
    estimate_options,
    cluster_options,
]


def estimate(source: Source, **settings: Any) -> Frame:
    """Estimate depth and reflectivity, with error bars, from a recording.

    Example:
        ```python
        frame = ded.estimate("scan.mat", tick="8ps", pulse_sigma="360ps", pulses=100)
        depths = frame.depth[frame.valid]
        ```

    Args:
        source: A file's path; an array; a mapping of named arrays, which is read as the variables
            of an .npz file are; or `Counts`.
        **settings: The flags of `ded-stream estimate`, in snake case. A time is a string with a
            unit, or a number of seconds. A shape or an interval is a tuple. `config` names a
            settings file, and `threads` limits the cores that are used.

    Returns:
        The last frame. Without `window`, it covers the whole recording. Its warnings are also
        logged.

    Raises:
        DedStreamError: If a setting is unknown, bad or missing, or the source cannot be read.
    """
    return _last(estimate_frames(source, **settings))


def estimate_frames(source: Source, **settings: Any) -> Iterator[Frame]:
    """Estimate a sequence of frames from a recording, each as it is asked for.

    Args:
        source: As for `estimate`.
        **settings: As for `estimate`. `every` is the time between frames, and `window` is how far
            back each one looks.

    Returns:
        An iterator of frames. The last of each run is `final`.

    Raises:
        DedStreamError: At once for a bad setting, and during iteration for a bad source.
    """
    job, cluster, threads = _prepare(source, settings)
    return job.deliver(frames_of(job, cluster, threads))


def count(source: Source, **settings: Any) -> Counts:
    """Count how often each bin of each pixel was armed, and how often it fired.

    Args:
        source: As for `estimate`.
        **settings: As for `estimate`. Only those for reading and counting have an effect.

    Returns:
        The counts of the last window, with `armed` and `detected` shaped (rows, columns, bins),
        and the bins' `times_s`. `estimate` accepts them, and need not read the source again.

    Raises:
        DedStreamError: As for `estimate`.
    """
    job, _, _ = _prepare(source, settings)
    return _last(job.windows())


def frames_of(job: Job, cluster: ClusterSettings | None, threads: int) -> Iterator[Frame]:
    """The job's frames, made here or on Ray. Nothing is read until the first is asked for."""
    return job.frames(threads) if cluster is None else frames_on_ray(job, cluster)


def available_cores() -> int:
    """A job scheduler may allow fewer than the machine has."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _prepare(
    source: Source, settings: Mapping[str, Any]
) -> tuple[Job, ClusterSettings | None, int]:
    options = options_by_key(_GROUPS)
    check_keys(settings, [*options, "config", "threads"])
    keywords = {key: value for key, value in settings.items() if value is not None}
    threads = keywords.pop("threads", available_cores())
    if threads not in range(1, 2**12):
        raise DedStreamError(f"threads must be a whole number from 1, not {threads!r}")
    is_shape_given = "shape" in keywords
    if "config" in keywords:
        keywords = overridden(read_config(keywords.pop("config"), options), keywords)
    outputs, field_of_view, reading, counting, estimation, cluster = build_groups(_GROUPS, keywords)
    reading = replace(reading, shape_is_default=reading.shape is not None and not is_shape_given)
    if isinstance(source, str | os.PathLike):
        source = Path(source)
        outputs = name_results([source], outputs)[source]
    elif cluster is not None:
        raise DedStreamError("a cluster reads only files: give a path, or leave out `cluster`")
    return Job(source, outputs, field_of_view, reading, counting, estimation), cluster, int(threads)


def _last(items: Iterator[Item]) -> Item:
    for item in deque(items, maxlen=1):
        return item
    raise DedStreamError("the recording is empty")
