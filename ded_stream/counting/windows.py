"""What a window holds: everything so far, or a sum of recent slices of time."""

from collections import deque
from typing import NamedTuple

from ded_stream.counting.storage.accumulator import Accumulator
from ded_stream.model.arrays import Integers
from ded_stream.model.bins import Bins
from ded_stream.model.counts import Dense, Sparse

Frozen = tuple[Integers, Integers, Dense | Sparse]


class Slice(NamedTuple):
    start: int
    end: int
    accumulator: Accumulator


class Cumulative:
    """Everything since the run began.

    Events go straight into the total, except while a finished window waits to be taken.
    """

    def __init__(self, bins: Bins) -> None:
        self.bins = bins
        self.total = Accumulator(bins)
        self.current = self.total

    def cut(self, start: int, end: int) -> None:
        pass

    def finish(self, start: int, end: int) -> tuple[int, int]:
        """Fix the window that ends at `end`, until `freeze` takes it. Returns its span."""
        self._catch_up()
        self.current = Accumulator(self.bins)
        return 0, end

    def freeze(self, *, last: bool) -> Frozen:
        frozen = self.total.freeze(copy=not last)
        if not last:
            self._catch_up()
        return frozen

    def _catch_up(self) -> None:
        if self.current is not self.total:
            self.total.merge(self.current)
            self.current = self.total


class Sliding:
    """The slices in a window. A frame costs one slice added and one taken away, at any length."""

    def __init__(self, bins: Bins) -> None:
        self.bins = bins
        self.current = Accumulator(bins)
        self.waiting: list[Slice] = []
        self.slices: deque[Slice] = deque()
        self.total: Accumulator | None = None
        """The sum of `slices`, once that is dense. A sparse sum is quicker to make afresh."""

    def cut(self, start: int, end: int) -> None:
        """End the current slice, which covers [start, end)."""
        self.waiting.append(Slice(start, end, self.current))
        self.current = Accumulator(self.bins)

    def finish(self, start: int, end: int) -> tuple[int, int]:
        """Fix the window [start, end), or keep the last if nothing has entered it yet."""
        fresh = [piece for piece in self.waiting if piece.end > start]
        self.waiting = []
        if not fresh and start >= end:
            return (self.slices[0].start, self.slices[-1].end) if self.slices else (end, end)
        if self.slices and self.slices[-1].end <= start:
            self.slices, self.total = deque(), None
        while self.slices and self.slices[0].end <= start:
            old = self.slices.popleft()
            if self.total is not None:
                self.total.merge(old.accumulator, -1)
        for piece in fresh:
            self.slices.append(piece)
            if self.total is not None:
                self.total.merge(piece.accumulator)
        return start, end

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
