"""MAT files saved with -v7.3: HDF5 behind MATLAB's header, with every array transposed."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ded_stream.files.readers import hdf5
from ded_stream.files.readers.matlab import COMPLEX, MAX_LISTED_CELLS, MIXED_CELLS, OBJECT
from ded_stream.files.readers.variables import (
    MAX_UNPACKED_BYTES,
    MAX_VARIABLES,
    CellArray,
    SparseMatrix,
    Value,
    Variables,
    check_count,
)
from ded_stream.model.arrays import Array

NAME = "MAT v7.3"

_PLAIN_CLASSES = {"", "double", "single", "logical", "char", "cell", "struct", "canonical empty"}
_PLAIN_CLASSES |= {f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)}


def recognises(path: Path, head: bytes) -> bool:
    return head.startswith(b"MATLAB") and hdf5.recognises(path, head)


def load(path: Path) -> Variables:
    import h5py

    with h5py.File(path, "r") as file:
        unpacker = _DatasetUnpacker(path, file, {})
        for name, member in hdf5.members(file):
            if not name.startswith("#"):  # Where cells and objects keep their contents.
                unpacker.add(name, member, depth=0)
    return unpacker.variables


@dataclass
class _DatasetUnpacker:
    path: Path
    file: Any
    variables: Variables
    room: int = MAX_UNPACKED_BYTES
    visits: int = 0

    def add(self, name: str, member: Any, *, depth: int) -> None:
        import h5py

        self.visits += 1  # Groups that hold each other add no variable, and would never end.
        check_count(self.variables, depth if self.visits < 2 * MAX_VARIABLES else self.visits)
        kind = np.asarray(member.attrs.get("MATLAB_class", b"")).astype(str).item()
        if kind not in _PLAIN_CLASSES:
            self.variables[name] = OBJECT
        elif "MATLAB_sparse" in member.attrs:
            self.variables[name] = self._sparse(member)
        elif isinstance(member, h5py.Group):
            for field, child in hdf5.members(member):
                self.add(f"{name}.{field}", child, depth=depth + 1)
        elif member.attrs.get("MATLAB_empty"):
            self.variables[name] = np.empty((0, 0))
        elif member.dtype.names:
            self.variables[name] = COMPLEX
        elif kind == "char":
            text = self._whole(member).astype("<u2").tobytes()
            self.variables[name] = text.decode("utf-16-le", "replace")
        elif h5py.check_ref_dtype(member.dtype):
            self._add_cells(name, self._whole(member).T, depth)
        else:
            self.variables[name] = hdf5.value_of(self.path, member, transposed=True)

    def _whole(self, dataset: Any) -> Array:
        if flaw := hdf5.flaw_of(dataset):
            raise ValueError(f"{dataset.name} is {flaw.kind}")
        self._spend(dataset.size * (64 if dataset.dtype.hasobject else dataset.dtype.itemsize))
        return np.asarray(dataset[()])

    def _spend(self, size: int) -> None:
        self.room -= size
        if self.room < 0:
            raise MemoryError

    def _sparse(self, group: Any) -> Value:
        parts = {name: self._whole(member).ravel() for name, member in hdf5.members(group)}
        starts, nothing = parts["jc"].astype(np.int64), np.empty(0, np.int64)
        rows, values = (parts.get(name, nothing)[: starts[-1]] for name in ("ir", "data"))
        if values.dtype.names:
            return COMPLEX
        shape = int(np.asarray(group.attrs["MATLAB_sparse"]).item()), len(starts) - 1
        return SparseMatrix(shape, starts, rows.astype(np.int64), values)

    def _add_cells(self, name: str, references: Array, depth: int) -> None:
        cells = self._lists(references)
        self.variables[name] = MIXED_CELLS if cells is None else cells
        if cells is None and references.size <= MAX_LISTED_CELLS:
            del self.variables[name]
            for number, reference in enumerate(references.ravel("F"), start=1):
                self.add(f"{name}{{{number}}}", self.file[reference], depth=depth + 1)

    def _lists(self, references: Array) -> CellArray | None:
        """Each cell is a dataset. HDF5's low-level calls read them several times faster."""
        from h5py import h5a, h5d, h5r, h5s, h5t

        counts, packed, file = np.zeros(references.size, np.int64), bytearray(), self.file.id
        for place, reference in enumerate(references.flat):
            cell = h5r.dereference(reference, file)
            if not isinstance(cell, h5d.DatasetID) or h5a.exists(cell, b"MATLAB_object_decode"):
                return None
            if h5a.exists(cell, b"MATLAB_empty"):
                continue
            shape, stored = cell.shape, cell.get_type()
            is_text = stored.get_size() == 2 and self._is_text(cell)
            if is_text or stored.get_class() not in (h5t.INTEGER, h5t.FLOAT):
                return None
            count = math.prod(shape)
            if count not in (0, max(shape, default=1)):
                return None
            if cell.get_offset() is None and cell.get_create_plist().get_external_count():
                return None
            self._spend(8 * count)
            values = np.empty(shape)
            cell.read(h5s.ALL, h5s.ALL, values, h5t.NATIVE_DOUBLE)
            counts[place] = count
            packed += values.tobytes()
        starts = np.concatenate([[0], np.cumsum(counts)])
        return CellArray(references.shape, starts, np.frombuffer(packed))

    @staticmethod
    def _is_text(cell: Any) -> bool:
        from h5py import h5a

        return bool(h5a.exists(cell, b"MATLAB_int_decode"))
