"""NumPy's .npy and .npz files. Pickled objects in them are never loaded."""

import math
import struct
import zipfile
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from ded_stream.errors import DedStreamError
from ded_stream.files.readers.variables import (
    MAX_UNPACKED_BYTES,
    Opaque,
    Stored,
    Variables,
    check_count,
    mapped,
)
from ded_stream.model.arrays import Array

NAME = "NumPy"

_SMALL_BYTES = 2**16


def recognises(path: Path, head: bytes) -> bool:
    return head.startswith(npy.MAGIC_PREFIX) or (head[:4] == b"PK\3\4" and b".npy" in head[:300])


def load(path: Path) -> Variables:
    variables: Variables = {}
    with path.open("rb") as file:
        if file.read(2) != b"PK":
            file.seek(0)
            return _variables("array", file, path.stat().st_size, (path, 0))
        archive = zipfile.ZipFile(file)
        room = MAX_UNPACKED_BYTES
        for member in archive.infolist():
            check_count(variables, 0)
            place = None
            if member.compress_type == zipfile.ZIP_STORED:
                file.seek(member.header_offset + 26)  # The lengths of its name and extra field.
                place = path, member.header_offset + 30 + sum(struct.unpack("<HH", file.read(4)))
            elif (room := room - member.file_size) < 0:
                raise DedStreamError(
                    f"{path} unpacks to over {MAX_UNPACKED_BYTES // 2**30} GiB: save it "
                    "uncompressed or as .h5, which are read in pieces"
                )
            if member.filename.endswith(".npy"):
                with archive.open(member) as source:
                    variables |= _variables(member.filename[:-4], source, member.file_size, place)
    return variables


def _variables(name: str, file: IO[bytes], size: int, place: tuple[Path, int] | None) -> Variables:
    """`place` is where its bytes lie."""
    first_version = npy.read_magic(file) == (1, 0)
    read_header = npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0
    shape, column_major, dtype = read_header(file)
    if dtype.hasobject:
        return {name: Opaque("pickled objects, which are unsafe to load")}
    length = math.prod(shape) * dtype.itemsize
    if min(shape, default=0) < 0 or file.tell() + length > size:
        raise ValueError(f"{name} should have {length:,} bytes")
    array: Array | Stored
    if place and length > _SMALL_BYTES and dtype.kind != "U":
        array = mapped(place[0], place[1] + file.tell(), shape, dtype, order="CF"[column_major])
    else:
        file.seek(0)
        array = npy.read_array(file, allow_pickle=False)
    return variables_of_array(name, array)


def variables_of_array(name: str, array: Array | Stored) -> Variables:
    """The array, or a variable for each of its named fields."""
    dtype = array.dtype
    if isinstance(array, np.ndarray) and dtype.kind == "U" and array.size == 1:
        return {name: array.item()}
    if dtype.names:
        return {
            f"{name}.{field}": _field(array, field)
            for field in dtype.names
            if dtype[field].kind in "uif"
        }
    return {name: array if dtype.kind in "buif" else Opaque("not real numbers")}


def _field(records: Array | Stored, name: str) -> Stored:
    return Stored(records.shape, records.dtype[name], lambda index: records[index][name])
