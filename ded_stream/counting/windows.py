"""What a window holds: everything so far, or a sum of recent slices of time."""

import math
from collections import deque
from typing import NamedTuple, Self

from ded_stream.counting.storage.accumulator import Accumulator
from ded_stream.model.arrays import Integers
from ded_stream.model.bins import Bins
from ded_stream.model.counts import Dense, Sparse

Frozen = tuple[Integers, Integers, Dense | Sparse]


class Slice(NamedTuple):
    start: int
    end: int
    accumulator: Accumulator
    nbytes: int

    @classmethod
    def of(cls, start: int, end: int, accumulator: Accumulator) -> Self:
        return cls(start, end, accumulator, accumulator.nbytes)


class Cumulative:
    """Everything since period `start`.

    Events go straight into the total, except while a finished window waits to be taken.
    """

    def __init__(self, bins: Bins, start: int) -> None:
        self.bins = bins
        self.start = start
        self.total = Accumulator(bins)
        self.current = self.total

    def cut(self, start: int, end: int) -> None:
        pass

    def finish(self, start: int, end: int) -> tuple[int, int]:
        """Fix the window that ends at `end`, until `freeze` takes it. Returns its span."""
        self._catch_up()
        self.current = Accumulator(self.bins)
        return self.start, end

    def freeze(self, *, last: bool) -> Frozen:
        frozen = self.total.freeze(copy=not last)
        if not last:
            self._catch_up()
        return frozen

    def to_sliding(self, end: int) -> "Sliding":
        """The same counts, as one slice that ends at `end`. This object is then spent."""
        self._catch_up()
        sliding = Sliding(self.bins, self.start)
        sliding.waiting.append(Slice.of(self.start, end, self.total))
        return sliding

    def _catch_up(self) -> None:
        if self.current is not self.total:
            self.total.merge(self.current)
            self.current = self.total


class Sliding:
    """The slices in a window. A frame costs one slice added and one taken away, at any length."""

    def __init__(self, bins: Bins, start: int) -> None:
        self.bins = bins
        self.start = start
        """Nothing before this period is kept."""
        self.current = Accumulator(bins)
        self.waiting: list[Slice] = []
        self.slices: deque[Slice] = deque()
        self.total: Accumulator | None = None
        """The sum of `slices`, once that is dense. A sparse sum is quicker to make afresh."""
        self.nbytes = 0
        self.max_bytes = math.inf
        self.is_shortened = False
        """The latest window lost its oldest slices to `max_bytes`."""

    def cut(self, start: int, end: int) -> None:
        """End the current slice, which covers [start, end)."""
        self.waiting.append(Slice.of(start, end, self.current))
        self.current = Accumulator(self.bins)

    def finish(self, start: int, end: int) -> tuple[int, int]:
        """Fix the window [start, end), or keep the last if nothing has entered it yet.

        Returns its span, which starts elsewhere if the slices that are kept do.
        """
        fresh = [piece for piece in self.waiting if piece.end > start]
        self.waiting = []
        if not fresh and start >= end:
            return (self.slices[0].start, self.slices[-1].end) if self.slices else (end, end)
        if self.slices and self.slices[-1].end <= start:
            self.total = None
        while self.slices and self.slices[0].end <= start:
            self._drop_oldest()
        for piece in fresh:
            self.append(piece)
        self.is_shortened = self.nbytes > self.max_bytes and len(self.slices) > 1
        # A slice that was cut for other settings may lie across the start.
        while len(self.slices) > 1 and (
            self.slices[0].start < start or self.nbytes > self.max_bytes
        ):
            start = self._drop_oldest().end
        if self.slices:
            start = min(start, self.slices[0].start)
        self.start = max(self.start, start)
        return self.start, end

    def append(self, piece: Slice) -> None:
        self.slices.append(piece)
        self.nbytes += piece.nbytes
        if self.total is not None:
            self.total.merge(piece.accumulator)

    def freeze(self, *, last: bool) -> Frozen:
        if len(self.slices) == 1:
            return self.slices[0].accumulator.freeze(copy=False)
        total = self.total
        if total is None:
            total = Accumulator(self.bins)
            for piece in self.slices:
                total.merge(piece.accumulator)
            self.total = total if total.is_dense else None
        return total.freeze(copy=not last)

    def to_cumulative(self) -> Cumulative:
        """All the counts that are still kept."""
        cumulative = Cumulative(self.bins, self.start)
        for piece in (*self.slices, *self.waiting):
            cumulative.total.merge(piece.accumulator)
        cumulative.total.merge(self.current)
        return cumulative

    def _drop_oldest(self) -> Slice:
        oldest = self.slices.popleft()
        self.nbytes -= oldest.nbytes
        if self.total is not None:
            self.total.merge(oldest.accumulator, -1)
        return oldest
