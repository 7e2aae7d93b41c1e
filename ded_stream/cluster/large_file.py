"""One large file on Ray. Each shard reads it for itself, and keeps only its own pixels."""

import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from ded_stream.calibration.monitor import DeadTimeMonitor
from ded_stream.cluster import runtime
from ded_stream.cluster.parts import join, make_part, refuse_neighbours
from ded_stream.cluster.settings import ClusterSettings
from ded_stream.counting.counter import PhotonCounter
from ded_stream.errors import DedStreamError
from ded_stream.files.reading import read_contents
from ded_stream.files.recording import Recording, recording_of
from ded_stream.model.frame import Frame
from ded_stream.model.rig import Rig
from ded_stream.offline.jobs import Job
from ded_stream.offline.opening import FILE_RUN
from ded_stream.offline.progress import progress_bar
from ded_stream.packets.split_by_pixel import Divider
from ded_stream.packets.validation import Largest, check_packet
from ded_stream.wire.frames import decode_frame, encode_frame

_PROGRESS_EVERY_S = 0.5


def frames_on_ray(job: Job, cluster: ClusterSettings) -> Iterator[Frame]:
    refuse_neighbours(job.estimation)
    recording = job.open()
    with runtime.joined(cluster) as ray, progress_bar(job.name, recording.periods) as show:
        yield from estimate_in_shards(ray, job, recording, runtime.shards_on(ray, cluster), show)


def estimate_in_shards(
    ray: runtime.Ray, job: Job, recording: Recording, shards: int, advance: Callable[[float], None]
) -> Iterator[Frame]:
    """Every frame, as `estimate_packets` gives it. `advance` is told the mean periods read."""
    shards = min(shards, recording.rig.pixels)
    task = ray.remote(_estimate_shard)
    streams = [task.remote(job.anywhere(), recording.rig, i, shards) for i in range(shards)]
    periods = [0] * shards

    def parts_of(index: int, stream: Any) -> Iterator[Frame]:
        for item in map(ray.get, stream):
            if isinstance(item, str):
                raise DedStreamError(item)
            if isinstance(item, bytes):
                yield decode_frame(item)
            else:
                periods[index] = item
                advance(sum(periods) / shards)

    try:
        for parts in zip(*map(parts_of, range(shards), streams), strict=True):
            yield join(parts, mark_missing=False)
    except ray.exceptions.RayError as error:
        raise DedStreamError(f"a shard failed: {runtime.last_line(error)}") from None


def _estimate_shard(job: Job, rig: Rig, index: int, shards: int) -> Iterator[bytes | int | str]:
    """Yields its parts of frames, how many periods it has read, and what is wrong if anything."""
    counter = PhotonCounter(job.counting)
    monitor = DeadTimeMonitor()
    divider = Divider(shards)
    report_at = 0.0
    assert isinstance(job.source, Path)
    try:
        if not job.source.is_file():
            raise DedStreamError(
                f"a node has no file {job.source}: give all nodes the same folders"
            )
        # The head's rig, with whatever it measured.
        contents = read_contents(job.source, job.reading)
        for packet in recording_of(job.source, contents, rig, run=FILE_RUN).packets():
            if packet.rig.pixels < shards:
                raise DedStreamError("the recording's rigs differ in shape: leave out --cluster")
            check_packet(packet, Largest.of(packet))
            monitor.observe(packet)
            for window in counter.add(divider.divide(packet)[index]):
                yield encode_frame(make_part(monitor.with_warning(window.take()), job.estimation))
            if time.monotonic() >= report_at:
                report_at = time.monotonic() + _PROGRESS_EVERY_S
                yield int(packet.span[1])
        for window in counter.close_all():
            yield encode_frame(make_part(monitor.with_warning(window.take()), job.estimation))
    except (DedStreamError, OSError) as error:
        yield str(error)
