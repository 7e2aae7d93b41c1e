"""Keeping a file to one process. The lock goes with the process, however that ends."""

import sys
from io import FileIO


def try_lock(file: FileIO) -> bool:
    """False if someone else holds the lock. Closing the file releases it."""
    try:
        if sys.platform == "win32":
            import msvcrt

            file.seek(2**31 - 2)  # Windows keeps readers from the locked byte.
            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        return False
    return True
