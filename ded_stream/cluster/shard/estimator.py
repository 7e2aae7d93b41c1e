"""A shard's estimating thread. Counts stay here: only its part of each frame goes to the head."""

import math
import time
from collections import deque
from queue import Empty, SimpleQueue
from threading import Event

import numpy as np

from ded_stream.cluster.link import HeadSocket, Message
from ded_stream.cluster.parts import make_part
from ded_stream.counting.counter import MAX_STREAMS
from ded_stream.errors import DedStreamError
from ded_stream.estimation.quality import Quality, quality_of
from ded_stream.estimation.settings import EstimateSettings
from ded_stream.model.counts import Counts
from ded_stream.service.worker.role import STATUS_EVERY_S
from ded_stream.wire.frames import encode_frame

_KEPT_WINDOWS = 3  # Of each stream, for the dashboard: it is a frame or two behind.
_RAREST = 10


class Estimator:
    def __init__(self, to_head: HeadSocket, settings: EstimateSettings, shards: int) -> None:
        self.rarity = min(shards, _RAREST)
        """Every shard samples its pixels for monitoring, so each does it this much less often."""
        self.round = 0
        """The latest round that it was given and has not answered, or 0."""
        self._to_head, self._settings = to_head, settings
        self._jobs: SimpleQueue[tuple[int, Counts, float]] = SimpleQueue()
        self._kept: dict[str, deque[tuple[int, Counts]]] = {}
        self._quality: dict[str, tuple[float, Quality]] = {}

    def begin(self, number: int, counts: Counts, finished_at: float) -> None:
        """For ingest's thread, as is `show_pixel`."""
        self.round = number
        kept = self._kept.pop(counts.stream, None) or deque(maxlen=_KEPT_WINDOWS)
        if counts.final:
            kept.clear()
        kept.append((number, counts))
        self._kept[counts.stream] = kept
        if len(self._kept) > MAX_STREAMS:
            del self._kept[next(iter(self._kept))]
        self._jobs.put((number, counts, finished_at))

    def show_pixel(self, order: Message) -> None:
        """Answers with no frame if the window has gone."""
        pixel, counts = order["pixel"], dict(self._kept.get(order["stream"], ())).get(order["of"])
        rows = [] if counts is None else [np.vstack(counts.histograms(pixel, pixel + 1)).tobytes()]
        self._to_head.say("pixel", *rows, request=order["request"])

    def run(self, stop: Event) -> None:
        while not stop.is_set():
            try:
                number, counts, finished_at = self._jobs.get(timeout=0.25)
            except Empty:
                continue
            try:
                self._estimate(number, counts, finished_at)
            except (DedStreamError, MemoryError) as error:
                self._to_head.say("failed", round=number, why=str(error) or "no memory")
            if self.round == number:
                self.round = 0

    def _estimate(self, number: int, counts: Counts, finished_at: float) -> None:
        began, bins = time.monotonic(), counts.bins
        part = make_part(counts, self._settings)
        spent_s = time.monotonic() - began
        judged_at, quality = self._quality.get(counts.stream, (-math.inf, None))
        if counts.final or began - judged_at > self.rarity * STATUS_EVERY_S:
            if len(self._quality) > MAX_STREAMS:
                self._quality.clear()
            _, quality = self._quality[counts.stream] = began, quality_of(part, counts)
        self._to_head.say(
            "part",
            encode_frame(part),
            round=number,
            bins=[bins.first_tick, bins.width, bins.count],
            quality=quality,
            spent_s=spent_s,
            lag_s=time.monotonic() - finished_at,
        )
