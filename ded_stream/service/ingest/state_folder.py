"""The --state folder, and the checkpoint in it.

A checkpoint is a head (`_HEAD`), a msgpack tree in which each array is replaced by its type and
shape, the arrays' bytes in the same order, and a CRC-32 of all that.
"""

import itertools
import math
import os
import struct
import sys
import zlib
from pathlib import Path
from typing import Any, BinaryIO

import msgpack
import numpy as np

from ded_stream.counting.saved_state import refusing_damage
from ded_stream.errors import DedStreamError
from ded_stream.files.atomic import written_whole
from ded_stream.files.locking import try_lock
from ded_stream.model.arrays import Array
from ded_stream.wire.packets import Part

VERSION = 3
"""Version 1 lacks the last two array types. Version 2 knows no reset, time or held packet."""

MAGIC = b"\x89DEDSTAT"

_HEAD = struct.Struct("<8sHHQ")  # Magic, version, its complement, and the tree's length.
_CHECK = struct.Struct("<I")
_DTYPES = ("|u1", "<i4", "<i8", "|i1", "<i2")


def write_checkpoint(file: BinaryIO, state: dict[str, Any]) -> None:
    arrays: list[Array] = []

    def stand_in(value: Array | int) -> Any:
        if isinstance(value, int):  # Only an absurd stream's totals pass 64 bits.
            return float(value)
        arrays.append(value)
        return msgpack.ExtType(_DTYPES.index(value.dtype.str), msgpack.packb(value.shape))

    tree = msgpack.packb(state, default=stand_in)
    check = 0
    head = _HEAD.pack(MAGIC, VERSION, VERSION ^ 0xFFFF, len(tree))
    for data in (head, tree, *map(_bytes_of, arrays)):
        file.write(data)
        check = zlib.crc32(data, check)
    file.write(_CHECK.pack(check))


def read_checkpoint(file: BinaryIO) -> Any:
    """Takes no more memory than the file's size warrants. Raises Damaged, or DedStreamError."""
    left = file.seek(0, os.SEEK_END)
    check = 0
    file.seek(0)

    def take(shape: list[int], dtype: str = "|u1") -> Array:
        nonlocal left, check
        left -= math.prod(map(int, shape[:2])) * np.dtype(dtype).itemsize
        if left < 0 or len(shape) > 2:
            raise ValueError("it is cut short")
        array = np.empty(shape, dtype)
        file.readinto(_bytes_of(array))  # type: ignore[attr-defined]
        check = zlib.crc32(_bytes_of(array), check)
        return array

    with refusing_damage():
        magic, version, complement, length = _HEAD.unpack(take([_HEAD.size]).data)
        if magic != MAGIC or version ^ complement != 0xFFFF:
            raise ValueError("it does not start as a checkpoint does")
        if 1 <= version <= VERSION:
            state = msgpack.unpackb(
                take([length]).data,
                ext_hook=lambda code, shape: take(msgpack.unpackb(shape), _DTYPES[code]),
            )
            if file.read(_CHECK.size + 1) != _CHECK.pack(check):
                raise ValueError("its checksum is wrong")
            return state
    raise DedStreamError(
        f"the checkpoint is of version {version}, and this ded-stream reads 1 to {VERSION}: "
        "upgrade it, or give --state another folder"
    )


def as_arrays(parts: list[Part]) -> list[Array]:
    """A message in a form that a checkpoint can hold."""
    return [np.frombuffer(part, np.uint8) for part in parts]


def as_parts(arrays: list[Array]) -> list[Part]:
    return [array.data.toreadonly() for array in arrays]


def _bytes_of(array: Array) -> memoryview:
    return array.reshape(-1).view(np.uint8).data


class StateFolder:
    """A folder that this process alone uses, until `close`. It is made if need be."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.path = folder / "checkpoint"
        try:
            folder.mkdir(parents=True, exist_ok=True)
            self._lock = (folder / "lock").open("ab", buffering=0)
        except OSError as error:
            raise DedStreamError(
                f"cannot keep state in {folder} ({error.strerror}): give --state another folder"
            ) from None
        if not try_lock(self._lock):
            self._lock.close()
            raise DedStreamError(
                f"another service keeps its state in {folder}: give --state a folder of its own"
            )
        for draft in folder.glob(".checkpoint.*.partial"):
            draft.unlink()
        self._unsaved = folder / "running"
        self.was_cut_off = self._unsaved.exists()
        """The last service here ended without a last checkpoint."""

    def load(self) -> Any:
        """The checkpoint's values, or None if there is none."""
        if not self.path.exists():
            return None
        with self.path.open("rb") as file:
            return read_checkpoint(file)

    def set_aside(self) -> Path:
        """Give the checkpoint a name that nothing will overwrite."""
        names = (self.folder / f"checkpoint.damaged-{number}" for number in itertools.count(1))
        return self.path.rename(next(name for name in names if not name.exists()))

    def mark_running(self) -> None:
        self._unsaved.touch()

    def save(self, state: dict[str, Any], *, last: bool = False) -> None:
        """Returns once the checkpoint would survive a power cut. A failure leaves the old one."""
        with written_whole(self.path) as draft, draft.open("wb") as file:
            write_checkpoint(file, state)
        if sys.platform != "win32":  # The new name is part of the folder.
            descriptor = os.open(self.folder, os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)
        if last:
            self._unsaved.unlink(missing_ok=True)

    def close(self) -> None:
        self._lock.close()
