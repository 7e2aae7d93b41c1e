"""Keeps memory at hand for packets and frames: fresh pages can cost 2 ms a megabyte."""

import ctypes
import platform
from threading import Thread

import numpy as np

_TRIM_THRESHOLD, _TOP_PAD, _MMAP_THRESHOLD, _ARENA_MAX = -1, -2, -3, -8  # From glibc's malloc.h.

_BLOCK = 2**24  # Small enough to come from the heap.
_RESERVED_BLOCKS = 6  # About what the first frames of 128×128 pixels need.


def reuse_freed_memory() -> None:
    """By default glibc gives large blocks back at once, and each thread has a heap of its own."""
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
