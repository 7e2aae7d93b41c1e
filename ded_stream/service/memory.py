"""Keeps the allocator from returning memory that the next packet or frame will need again."""

import ctypes
import platform

_TRIM_THRESHOLD, _TOP_PAD, _MMAP_THRESHOLD = -1, -2, -3  # From glibc's malloc.h.


def reuse_freed_memory() -> None:
    """By default glibc gives large blocks back at once, and each then costs fresh page faults."""
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_MMAP_THRESHOLD, 2**25)
        mallopt(_TRIM_THRESHOLD, 2**27)
        mallopt(_TOP_PAD, 2**26)
