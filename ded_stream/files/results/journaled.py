"""A file that changes on disk only in whole steps, so that it opens after a kill or a full disk."""

import io
import os
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer, WriteableBuffer


class JournaledFile(io.RawIOBase):
    """Writes wait in memory until `commit`. Reads see them."""

    def __init__(self, path: Path) -> None:
        self._disk = path.open("rb+", buffering=0)
        self._pending: list[tuple[int, bytes]] = []
        self._position = 0
        self._size = 0
        self._committed_size = 0

    def commit(self) -> None:
        """Raises OSError, and leaves the file as it was, if the disk has no room."""
        end, pending = self._committed_size, self._pending
        try:
            for offset, data in pending:
                self._put(max(offset, end), data[max(end - offset, 0) :])
            self._disk.truncate(max(self._size, end))
        except OSError:
            with suppress(OSError):
                self._disk.truncate(end)
            raise
        # Only now may the old part point to the new. HDF5 keeps the file's length at its start.
        for offset, data in sorted(pending, key=lambda write: write[0] > 0):
            self._put(offset, data[: max(end - offset, 0)])
        self._pending = []
        self._committed_size = max(self._size, end)

    def release(self) -> None:
        """Let go of the file on disk, which Windows cannot rename while it is open."""
        self._disk.close()

    def resume(self, path: Path) -> None:
        self._disk = path.open("rb+", buffering=0)

    def write(self, data: "ReadableBuffer") -> int:
        written = bytes(data)
        self._pending.append((self._position, written))
        self._position += len(written)
        self._size = max(self._size, self._position)
        return len(written)

    def readinto(self, buffer: "WriteableBuffer") -> int:
        view = memoryview(buffer).cast("B")
        start, end = (
            self._position,
            max(self._position, min(self._position + len(view), self._size)),
        )
        self._disk.seek(start)
        view[: end - start] = self._disk.read(end - start).ljust(end - start, b"\0")
        for offset, data in self._pending:
            first, last = max(start, offset), min(end, offset + len(data))
            if first < last:
                view[first - start : last - start] = data[first - offset : last - offset]
        self._position = end
        return end - start

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        origins = {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: self._size}
        self._position = origins[whence] + offset
        return self._position

    def truncate(self, size: int | None = None) -> int:
        """The file only ever grows."""
        self._size = max(self._size, self._position if size is None else size)
        return self._size

    def _put(self, offset: int, data: bytes) -> None:
        self._disk.seek(offset)
        rest = memoryview(data)
        while rest:
            rest = rest[self._disk.write(rest) :]
