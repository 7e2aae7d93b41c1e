"""Reads a file's 32-bit records, a block at a time."""

from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from ded_stream.model.arrays import Column
from ded_stream.taggers.records import BLOCK, Layout, Unwrapper
from ded_stream.taggers.values import Tags


def records_present(path: Path, offset: int) -> int:
    return max(0, (path.stat().st_size - offset) // 4)


def read_blocks(path: Path, offset: int, count: int) -> Iterator[Column]:
    """Up to `count` records from byte `offset`. Each block overwrites the last."""
    block = np.empty(BLOCK, "<u4")
    with path.open("rb") as file:
        file.seek(offset)
        while count > 0 and (found := file.readinto(block[:count].data) // 4):
            yield block[:found]
            count -= found


def unwrapped(blocks: Iterable[Column], layout: Layout) -> Iterator[Tags]:
    return map(Unwrapper(layout).tags, blocks)
