"""MAT files saved with -v6 or -v7, by MATLAB, Octave or SciPy.

SciPy's reader makes a Python object of every cell, and trusts the sizes in a file. This one checks
each size before it allocates, and gathers a million cells with a few array operations.
"""

import math
import struct
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ded_stream.errors import DedStreamError
from ded_stream.files.readers.matlab import COMPLEX, MAX_LISTED_CELLS, MIXED_CELLS, OBJECT
from ded_stream.files.readers.matlab.elements import COMPLEX_FLAG, MATRIX, NUMERIC_CLASSES, Elements
from ded_stream.files.readers.variables import (
    MAX_UNPACKED_BYTES,
    SparseMatrix,
    Variables,
    check_count,
)
from ded_stream.model.arrays import Array, Integers

NAME = "MAT v5"

_HEADER_BYTES = 128
_COMPRESSED = 15
_CELL, _STRUCT, _CHAR, _SPARSE, _OPAQUE = 1, 2, 4, 5, 17
_BLOCK = 2**20


def recognises(path: Path, head: bytes) -> bool:
    return head[124:128] in (b"\x00\x01IM", b"\x01\x00MI")


def load(path: Path) -> Variables:
    variables: Variables = {}
    size, room = path.stat().st_size, MAX_UNPACKED_BYTES
    with path.open("rb") as file:
        order = "<" if file.read(_HEADER_BYTES).endswith(b"IM") else ">"
        while len(tag := file.read(8)) == 8 and any(tag):
            kind, length = struct.unpack(f"{order}II", tag)
            end = file.tell() + length
            if end > size or kind not in (MATRIX, _COMPRESSED):
                raise ValueError(f"no whole variable at byte {file.tell() - 8:,}")
            if kind == MATRIX:
                body: Array = np.memmap(path, np.uint8, "r", file.tell(), (length,))
            else:
                body = _inflate(file, length, order, room)
                room -= len(body)
            _ElementUnpacker(Elements(np.asarray(body), order), variables).add(None, 0, depth=0)
            file.seek(end)
    return variables


def _inflate(file: BinaryIO, length: int, order: str, room: int) -> Array:
    """The body of a compressed variable."""
    stream = zlib.decompressobj()

    def take(wanted: int) -> bytes:
        nonlocal length
        while not stream.eof:
            if not (packed := stream.unconsumed_tail):
                packed = file.read(min(length, _BLOCK))
                length -= len(packed)
            if unpacked := stream.decompress(packed, wanted):
                return unpacked
            if not packed and not stream.eof:
                raise ValueError("a compressed variable ends early")
        return b""

    _, size = struct.unpack(f"{order}II", take(8))
    if size > room:
        raise DedStreamError(
            f"{file.name} unpacks to over {MAX_UNPACKED_BYTES // 2**30} GiB: save it with -v7.3 "
            "or -v6, which are read in pieces"
        )
    body, filled = np.zeros(size, np.uint8), 0
    while block := take(_BLOCK):  # To the end, where zlib checks its sum.
        body[filled : filled + len(block)] = np.frombuffer(block, np.uint8)
        filled += len(block)
    return body[:filled]


@dataclass
class _ElementUnpacker:
    elements: Elements
    variables: Variables

    def add(self, name: str | None, at: int, *, depth: int) -> None:
        """Add the matrix whose body starts at word `at`. At the top it has a name of its own."""
        check_count(self.variables, depth)
        flags, at = self.elements.numbers(at)
        kind = int(flags[0]) & 0xFF
        shape: tuple[int, ...] = ()
        if kind != _OPAQUE:
            lengths, at = self.elements.numbers(at)
            shape = tuple(map(int, lengths[:33]))
            if not 2 <= len(shape) <= 32 or min(shape) < 0:
                raise ValueError("a variable has an impossible size")
        own, at = self.elements.numbers(at)
        name = name or own[:256].tobytes().decode("utf-8", "replace")
        if not name:  # The workspace that MATLAB's objects share.
            return
        if flags[0] & COMPLEX_FLAG:
            self.variables[name] = COMPLEX
        elif kind in NUMERIC_CLASSES:
            self.variables[name] = self.elements.numbers(at)[0].reshape(shape, order="F")
        elif kind == _CHAR:
            self.variables[name] = self.elements.text(at)
        elif kind == _SPARSE:
            self.variables[name] = self._sparse(shape, at)
        elif kind == _CELL:
            self._add_cells(name, shape, self.elements.children(at, math.prod(shape)), depth)
        elif kind == _STRUCT:
            self._add_struct(name, shape, at, depth)
        else:
            self.variables[name] = OBJECT

    def _sparse(self, shape: tuple[int, ...], at: int) -> SparseMatrix:
        rows, at = self.elements.numbers(at)
        starts, at = self.elements.numbers(at)
        values, _ = self.elements.numbers(at)
        used = int(starts[-1])
        if len(values) < used:  # MATLAB labels a logical matrix's bytes as doubles.
            values = self.elements.raw(at)[1]
        return SparseMatrix(
            (shape[0], shape[1]),
            starts.astype(np.int64),
            rows[:used].astype(np.int64),
            values[:used],
        )

    def _add_cells(self, name: str, shape: tuple[int, ...], tags: Integers, depth: int) -> None:
        cells = self.elements.lists(tags.reshape(shape, order="F"))
        self.variables[name] = MIXED_CELLS if cells is None else cells
        if cells is None and len(tags) <= MAX_LISTED_CELLS:
            del self.variables[name]
            for number, tag in enumerate(tags.tolist(), start=1):
                self._add_child(f"{name}{{{number}}}", tag, depth)

    def _add_struct(self, name: str, shape: tuple[int, ...], at: int, depth: int) -> None:
        width, at = self.elements.numbers(at)
        packed, at = self.elements.numbers(at)
        fields = np.frombuffer(packed, f"S{max(1, int(width[0]))}").tolist()
        tags = self.elements.children(at, math.prod(shape) * len(fields))
        for place, field in enumerate(fields):
            check_count(self.variables, depth)
            label = name + "." + field.partition(b"\0")[0].decode("utf-8", "replace")
            if math.prod(shape) == 1:
                self._add_child(label, int(tags[place]), depth)
            else:
                self._add_cells(label, shape, tags[place :: len(fields)], depth)

    def _add_child(self, name: str, tag: int, depth: int) -> None:
        if self.elements.words[tag + 1]:
            self.add(name, tag + 2, depth=depth + 1)
        else:
            self.variables[name] = np.empty((0, 0))
