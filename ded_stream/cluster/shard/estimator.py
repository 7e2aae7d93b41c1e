"""A shard's estimating thread. Counts stay here: only its part of each frame goes to the head."""

import math
import time
from collections import deque
from dataclasses import replace
from queue import Empty, SimpleQueue
from threading import Event, Thread
from typing import NamedTuple

import numpy as np

from ded_stream.bounded_map import BoundedMap
from ded_stream.cluster.link import HeadSocket, Message
from ded_stream.cluster.parts import make_part
from ded_stream.counting.counter import MAX_STREAMS
from ded_stream.estimation.quality import Quality, quality_of
from ded_stream.estimation.settings import EstimateSettings
from ded_stream.model.counts import Counts
from ded_stream.model.frame import Frame
from ded_stream.service.worker.live_frames import LiveFrames, cause_of, failure_logged
from ded_stream.service.worker.preparing import prepare_change
from ded_stream.service.worker.stats import STATUS_EVERY_S
from ded_stream.wire.frames import encode_frame

_KEPT_WINDOWS = 3  # Of each stream, for the dashboard: it is a frame or two behind.
_LONGEST_BETWEEN_SAMPLES_S = 10.0


class _Job(NamedTuple):
    order: Message
    counts: Counts
    finished_at: float


class Estimator:
    """`run` has a thread of its own. Ingest's thread calls the other methods."""

    def __init__(self, to_head: HeadSocket, settings: EstimateSettings, shards: int) -> None:
        self.round = 0
        """The latest round that it was given and has not answered, or 0."""
        self._to_head = to_head
        self._settings = settings
        # Every shard samples its pixels for monitoring, so each does it less often.
        self._sample_every_s = min(shards * STATUS_EVERY_S, _LONGEST_BETWEEN_SAMPLES_S)
        self._live_frames = LiveFrames(shards)
        self._jobs: SimpleQueue[_Job] = SimpleQueue()
        self._kept: BoundedMap[str, deque[tuple[int, Counts]]] = BoundedMap(MAX_STREAMS)
        self._quality: BoundedMap[str, tuple[float, Quality | None]] = BoundedMap(MAX_STREAMS)

    def begin(self, order: Message, counts: Counts, finished_at: float) -> None:
        self.round = order["round"]
        kept = self._kept.get(counts.stream) or deque(maxlen=_KEPT_WINDOWS)
        if counts.final:
            kept.clear()
        kept.append((order["round"], counts))
        self._kept[counts.stream] = kept
        self._jobs.put(_Job(order, counts, finished_at))

    def show_pixel(self, order: Message) -> None:
        """Replies with no frame if the window has gone."""
        pixel = order["pixel"]
        counts = dict(self._kept.get(order["stream"], ())).get(order["of"])
        rows = [] if counts is None else [np.vstack(counts.histograms(pixel, pixel + 1)).tobytes()]
        self._to_head.reply(order, *rows)

    def prepare(self, order: Message) -> None:
        """Replies later, and delays neither packets nor frames."""
        windows = [kept[-1][1] for kept in self._kept.values()]

        def load() -> None:
            try:
                prepare_change(self._settings_of(order), windows)
            except Exception as error:
                self._to_head.reply(order, refusal=cause_of(error))
            else:
                self._to_head.reply(order)

        Thread(target=load, name="prepare", daemon=True).start()

    def run(self, stop: Event) -> None:
        while not stop.is_set():
            try:
                job = self._jobs.get(timeout=0.25)
            except Empty:
                continue
            try:
                self._estimate(job)
            except Exception as error:  # One odd window must not cost the next.
                self._to_head.say("failed", round=job.order["round"], why=cause_of(error))
            if self.round == job.order["round"]:
                self.round = 0

    def _settings_of(self, order: Message) -> EstimateSettings:
        return replace(self._settings, **order["estimation"])

    def _estimate(self, job: _Job) -> None:
        began = time.monotonic()
        part = make_part(job.counts, self._settings_of(job.order))
        part = self._live_frames.complete(part, job.counts)
        spent_s = time.monotonic() - began
        bins = job.counts.bins
        self._to_head.say(
            "part",
            encode_frame(part),
            round=job.order["round"],
            bins=[bins.first_tick, bins.width, bins.count],
            quality=self._recent_quality(part, job.counts),
            spent_s=spent_s,
            lag_s=time.monotonic() - job.finished_at,
        )

    def _recent_quality(self, part: Frame, counts: Counts) -> Quality | None:
        measured_at, quality = self._quality.get(counts.stream, (-math.inf, None))
        if counts.final or time.monotonic() - measured_at > self._sample_every_s:
            quality = None
            with failure_logged("quality"):
                quality = quality_of(part, counts)
            self._quality[counts.stream] = time.monotonic(), quality
        return quality
