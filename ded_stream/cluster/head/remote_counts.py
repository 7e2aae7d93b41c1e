"""A whole frame's counts, as the dashboard and the status see them. They stay on the shards."""

from bisect import bisect_right
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ded_stream.cluster.head.shard_rpc import Answer, ShardRpc
from ded_stream.estimation.quality import Quality, validity_of
from ded_stream.model.arrays import Array, Integers
from ded_stream.model.bins import Bins
from ded_stream.model.counts import Counts, Sparse
from ded_stream.model.frame import Frame
from ded_stream.model.rig import Rig
from ded_stream.packets.split_by_pixel import edges_of

_NO_CELLS = Sparse(np.zeros(0, np.int64), np.zeros(0, np.uint32))


@dataclass(frozen=True, kw_only=True)
class RemoteCounts(Counts):
    """Only `photons` is here. `histograms` waits for the shards, so keep it off their thread."""

    pixel: Callable[[int], Array]
    qualities: list[Quality]
    """Of each part."""

    def histograms(self, first: int = 0, end: int | None = None) -> tuple[Integers, Integers]:
        """A pixel that is missing, or whose window its shard no longer has, was never armed."""
        rows = np.array([self.pixel(p) for p in range(len(self.photons))[first:end]])
        return rows[:, 0], rows[:, 1]


def counts_of(frame: Frame, parts: dict[int, Answer], rpc: ShardRpc) -> RemoteCounts:
    sources = {shard: (part.life, part.values["round"]) for shard, part in parts.items()}
    bins = Bins(Rig(**frame.settings["rig"]), *next(iter(parts.values())).values["bins"])

    @lru_cache(maxsize=16)
    def pixel(number: int) -> Array:
        edges = edges_of(bins.rig.pixels, len(rpc.members))
        if (shard := bisect_right(edges, number) - 1) in sources:
            life, of = sources[shard]
            own = number - edges[shard]
            for data in rpc.fetch(life, stream=frame.stream, of=of, pixel=own):
                return np.frombuffer(data, np.int64).reshape(2, bins.count)
        return np.zeros((2, bins.count), np.int64)

    photons = frame["photons"].ravel().view(np.int64)
    names = frame.stream, frame.run, frame.span, frame.final
    qualities = [
        Quality(*part.values["quality"]) for part in parts.values() if part.values["quality"]
    ]
    return RemoteCounts(
        bins, *names, photons[:0], photons, _NO_CELLS, pixel=pixel, qualities=qualities
    )


def quality_of_parts(frame: Frame, counts: Counts) -> Quality:
    """What takes counts is the mean of the shards' figures, each from a sample of its pixels."""
    parts = counts.qualities if isinstance(counts, RemoteCounts) else []
    return Quality(
        *validity_of(frame),
        _mean([part.armed_share for part in parts]),
        _mean([part.misfit_share for part in parts]),
    )


def _mean(values: list[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return sum(known) / len(known) if known else None
