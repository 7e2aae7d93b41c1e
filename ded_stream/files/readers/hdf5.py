"""Any HDF5 file: its datasets and attributes, as variables."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ded_stream.files.readers.numpy_arrays import variables_of_array
from ded_stream.files.readers.variables import (
    MAX_UNPACKED_BYTES,
    Opaque,
    Stored,
    Value,
    Variables,
    check_count,
    refusing_damage,
)
from ded_stream.model.arrays import Array

NAME = "HDF5"
SIGNATURE = b"\x89HDF\r\n\x1a\n"

_SMALL = 4096
_MAX_PACKING = 2000  # Deflate's best is about 1,000 to 1.


def recognises(path: Path, head: bytes) -> bool:
    return any(head[start : start + 8] == SIGNATURE for start in (0, 512, 1024, 2048))


def load(path: Path) -> Variables:
    import h5py

    variables: Variables = {}
    groups: set[Any] = set()

    def add_group(prefix: str, group: Any, depth: int) -> None:
        groups.add(group.id)
        add_attributes(prefix, group)
        for name, member in members(group):
            check_count(variables, depth)
            if isinstance(member, h5py.Dataset):
                value = value_of(path, member)
                if isinstance(value, Stored) and value.dtype.names:
                    variables.update(variables_of_array(prefix + name, value))
                else:
                    variables[prefix + name] = value
                add_attributes(f"{prefix}{name}.", member)
            elif isinstance(member, h5py.Group) and member.id not in groups:
                add_group(f"{prefix}{name}.", member, depth + 1)

    def add_attributes(prefix: str, owner: Any) -> None:
        for name in owner.attrs:
            if not name.startswith("_") and not name.isupper():  # Not HDF5's or netCDF's own.
                variables[prefix + name] = _plain(np.asarray(owner.attrs[name]))

    with h5py.File(path, "r") as file:
        add_group("", file, 0)
    return variables


def members(group: Any) -> Iterator[tuple[str, Any]]:
    """A group's own members. Links are not followed: they could lead into other files."""
    import h5py

    for name in group:
        if isinstance(group.get(name, getlink=True), h5py.HardLink):
            yield name, group[name]


def value_of(path: Path, dataset: Any, *, transposed: bool = False) -> Value:
    """A small dataset's value, or the means to read a large one in pieces."""
    import h5py

    if flaw := flaw_of(dataset):
        return flaw
    is_table = bool(dataset.dtype.names) and dataset.ndim == 1 and not dataset.dtype.hasobject
    if not is_table and dataset.size <= _SMALL and dataset.dtype.itemsize <= 2**20:
        values = np.asarray(dataset[()])
        return _plain(values.T if transposed else values)
    if dataset.dtype.kind not in "uif" and not is_table:
        return Opaque("not numbers")
    name = dataset.name
    step = -1 if transposed else 1

    def read(index: tuple[slice, ...]) -> Array:
        with refusing_damage(path), h5py.File(path, "r") as file:
            values = np.asarray(file[name][index[::step]])
        return values.T if transposed else values

    return Stored(dataset.shape[::step], dataset.dtype, read, transposed)


def flaw_of(dataset: Any) -> Opaque | None:
    """Why a dataset is not to be read, if there is a reason."""
    if dataset.shape is None:
        return Opaque("empty")
    if dataset.is_virtual or dataset.external:
        return Opaque("kept in another file")
    size = math.prod(dataset.shape) * dataset.dtype.itemsize
    if size > max(MAX_UNPACKED_BYTES // 4, _MAX_PACKING * dataset.id.get_storage_size()):
        return Opaque(f"{size:,} bytes declared, of which the file holds almost none")
    if math.prod(dataset.chunks or ()) * dataset.dtype.itemsize > MAX_UNPACKED_BYTES:
        return Opaque("stored in chunks that are too large to unpack")
    return None


def _plain(values: Array) -> Value:
    if values.dtype.kind in "buif":
        return values.astype(np.uint8) if values.dtype.kind == "b" else values
    text = values.item() if values.size == 1 else None
    if isinstance(text, bytes):
        return text.decode("utf-8", "replace")
    return text if isinstance(text, str) else Opaque("not numbers")
