"""The service's memory: limits for windows and queues, and a reserve for the first frames."""

import ctypes
import math
import os
import platform
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from threading import Thread

import numpy as np

from ded_stream.counting.run import Run
from ded_stream.counting.settings import CountSettings
from ded_stream.counting.windows import Sliding
from ded_stream.errors import RefusedPacket
from ded_stream.model.rig import Rig
from ded_stream.units import format_time

_TYPICAL_SIDE = 128
_SLICE_BYTES_PER_PIXEL = 32  # With no photon: two totals, and a step at each end.
_UNKNOWN_MEMORY_BYTES = 2**34
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")

# From glibc's malloc.h.
_TRIM_THRESHOLD = -1
_TOP_PAD = -2
_MMAP_THRESHOLD = -3
_ARENA_MAX = -8

_BLOCK = 2**24  # Small enough to come from the heap.
_RESERVED_BLOCKS = 6  # About what the first frames of 128×128 pixels need.


def window_limit() -> float:
    """How many bytes all sliding windows may take."""
    return _memory_bytes() / 2


def queue_limit() -> float:
    """How many bytes one sender's waiting packets may take."""
    return _memory_bytes() / 4


@cache
def _memory_bytes() -> int:
    """The machine's, or the container's."""
    sizes = []
    with suppress(AttributeError, ValueError):  # Windows has no sysconf.
        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for name in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            sizes.append(int(Path(name).read_text()))
    return min(sizes, default=_UNKNOWN_MEMORY_BYTES)


def check_window(
    counting: CountSettings, rig: Rig | None = None, limit: float | None = None
) -> None:
    """Raise RefusedPacket if the window would pass `limit` bytes even with no photon.

    Before any rig is known, a typical one stands in.
    """
    if counting.window is None or (rig is not None and not rig.has_clock):
        return
    limit = limit or window_limit()
    every = counting.every or counting.window
    rows, columns = (_TYPICAL_SIDE, _TYPICAL_SIDE) if rig is None else rig.shape
    slices = math.ceil(counting.window / every - 1e-9)
    need = slices * rows * columns * _SLICE_BYTES_PER_PIXEL
    if slices > 1 and need > limit:
        enough = float(f"{1.1 * every * need / limit:.2g}")
        raise RefusedPacket(
            "size",
            f"--window {format_time(counting.window)} with --every {format_time(every)} keeps "
            f"{slices:,} slices of counts. For {rows}×{columns} pixels they need at least "
            f"{_gigabytes(need)} of memory, and the limit is {_gigabytes(limit)}: raise --every "
            f"to {format_time(enough)} or more, shorten --window, or use --window all",
        )


def share_window_memory(runs: Sequence[Run], limit: float) -> Iterator[str]:
    """Divide `limit` bytes among the runs' windows, and yield a warning for each that is cut.

    The smallest comes first, and leaves what it does not use to the others.
    """
    windows = [(run.memory, run) for run in runs if isinstance(run.memory, Sliding)]
    windows.sort(key=lambda pair: pair[0].nbytes)
    for index, (window, run) in enumerate(windows):
        window.max_bytes = limit / (len(windows) - index)
        limit -= min(window.nbytes, window.max_bytes)
        if window.is_shortened:
            window.is_shortened = False
            kept_s = float(f"{(run.horizon - window.start) * run.bins.rig.cycle_s:.2g}")
            yield (
                f"Stream {run.stream!r}: only about {format_time(kept_s)} of the window fits in "
                f"its {_gigabytes(window.max_bytes)} of memory, as each frame's span shows. "
                "Raise --every or --bin-width, or shorten --window."
            )


def _gigabytes(size: float) -> str:
    return f"{size / 1e9:,.3g} GB" if size < 1e11 else f"{size / 1e9:,.0f} GB"


def reuse_freed_memory() -> None:
    """By default glibc gives large blocks back at once, and each thread has a heap of its own.

    Fresh pages can cost 2 ms per megabyte.
    """
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_MMAP_THRESHOLD, 2**25)
        mallopt(_TRIM_THRESHOLD, 2**28)
        mallopt(_TOP_PAD, 2**26)
        mallopt(_ARENA_MAX, 1)
        Thread(target=_touch_reserve, name="reserve", daemon=True).start()


def _touch_reserve() -> None:
    """Pay for the first frames' pages while the kernels load."""
    blocks = [np.empty(_BLOCK, np.uint8) for _ in range(_RESERVED_BLOCKS)]
    for block in blocks:
        block.fill(1)
