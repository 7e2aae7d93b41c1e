"""Named arrays: what MAT, HDF5, NumPy and text files hold, before they are given a meaning."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from ded_stream.errors import DedStreamError
from ded_stream.model.arrays import Array, Integers

MAX_UNPACKED_BYTES = 2**30
"""Of the parts of a file that cannot be read a piece at a time."""
MAX_VARIABLES = 10_000
MAX_DEPTH = 16
PIECE = 2**20
"""Values handled at once."""
VALUES_PER_SLAB = 2**23


@dataclass(frozen=True)
class Stored:
    """An array that stays on disk. Indexing it with slices reads that part."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    read: Callable[[tuple[slice, ...]], Array]
    column_major: bool = False

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def __getitem__(self, index: tuple[slice, ...]) -> Array:
        return self.read(index)


@dataclass(frozen=True)
class CellArray:
    """A grid of lists of numbers. Cell i, row-major, is `values[starts[i]:starts[i + 1]]`."""

    shape: tuple[int, ...]
    starts: Integers
    values: Array


@dataclass(frozen=True)
class SparseMatrix:
    """A matrix by columns: column i has `values[starts[i]:starts[i + 1]]`, in those `rows`."""

    shape: tuple[int, int]
    starts: Integers
    rows: Integers
    values: Array

    def __post_init__(self) -> None:
        starts = self.starts
        rows = self.rows
        sound = len(starts) == self.shape[1] + 1 and starts[0] == 0 and np.all(np.diff(starts) >= 0)
        sound = sound and starts[-1] == len(rows) == len(self.values)
        if not sound or np.any((rows < 0) | (rows >= self.shape[0])):
            raise ValueError("a sparse matrix's indices do not fit it")


@dataclass(frozen=True)
class Opaque:
    """Something beside the data that is of no use here, such as a MATLAB object."""

    kind: str


Numbers: TypeAlias = Array | Stored
Value: TypeAlias = Numbers | CellArray | SparseMatrix | str | Opaque
Variables: TypeAlias = dict[str, Value]
"""By name. A struct's field is `name.field`, and a cell that is more than a list `name{1}`."""


def describe(value: Value) -> str:
    if isinstance(value, str):
        return "text"
    if isinstance(value, Opaque):
        return value.kind
    size = "×".join(map(str, value.shape))
    if isinstance(value, CellArray | SparseMatrix):
        return f"{size} {'cells' if isinstance(value, CellArray) else 'sparse'}"
    return f"{size} {value.dtype.name}" if value.size != 1 else f"= {whole(value).item():.9g}"


def listing(variables: Variables, limit: int = 12) -> str:
    parts = [f"{name[:80]} ({describe(variables[name])})" for name in list(variables)[:limit]]
    more = f" and {len(variables) - limit:,} more" if len(variables) > limit else ""
    return (", ".join(parts) or "nothing") + more


def long_axes(value: Value) -> list[int]:
    """The axes of an array of numbers that are longer than one. Other values have none."""
    shape = value.shape if isinstance(value, np.ndarray | Stored) else ()
    return [axis for axis, length in enumerate(shape) if length > 1]


def whole(array: Numbers) -> Array:
    if array.size * array.dtype.itemsize > MAX_UNPACKED_BYTES:
        raise DedStreamError(f"an array of {array.size:,} values is too large to hold in memory")
    return np.asarray(array[(slice(None),) * len(array.shape)])


def piece(vector: Numbers, start: int, end: int) -> Array:
    """Part of a row or a column."""
    index = [slice(None)] * len(vector.shape)
    if not long_axes(vector):
        return whole(vector).ravel()[start:end]
    index[long_axes(vector)[0]] = slice(start, end)
    return vector[tuple(index)].ravel()


def slabs(array: Numbers, axes: list[int]) -> Iterator[tuple[slice, ...]]:
    """Cut along whichever of `axes` is slowest in the file, so that each slab is a quick read."""
    index = [slice(None)] * len(array.shape)
    if not axes:
        yield tuple(index)
        return
    column_major = array.column_major if isinstance(array, Stored) else np.isfortran(array)
    axis = axes[-1 if column_major else 0]
    step = max(1, VALUES_PER_SLAB * array.shape[axis] // array.size)
    for start in range(0, array.shape[axis], step):
        index[axis] = slice(start, start + step)
        yield tuple(index)


def cells_of_lists(lists: Any) -> CellArray:
    """From a list of lists of numbers, or a grid of such. Raises ValueError for anything else."""
    rows = list(lists)
    shape: tuple[int, ...] = (len(rows),)
    if any(hasattr(item, "__len__") for row in rows for item in list(row)[:1]):
        [columns] = {len(row) for row in rows}
        shape = len(rows), columns
        rows = [cell for row in rows for cell in row]
    cells = [np.ravel(np.array(row, np.float64)) for row in rows]
    starts = np.cumsum([0, *map(len, cells)])
    return CellArray(shape, starts, np.concatenate([np.empty(0), *cells]))


def mapped(path: Path, offset: int, shape: tuple[int, ...], dtype: Any, *, order: Any) -> Stored:
    """Raw values in a file. The mapping is dropped after each read, so memory stays flat."""

    def read(index: tuple[slice, ...]) -> Array:
        return np.array(np.memmap(path, dtype, "r", offset, shape, order)[index])

    return Stored(shape, np.dtype(dtype), read, order == "F")


def check_count(variables: Variables, depth: int) -> None:
    if len(variables) > MAX_VARIABLES or depth > MAX_DEPTH:
        raise ValueError(f"over {MAX_VARIABLES:,} variables, or nested over {MAX_DEPTH} deep")


@contextmanager
def refusing_damage(path: Path) -> Iterator[None]:
    """Turn whatever a parser raises into one message. Libraries raise all kinds on bad bytes."""
    try:
        yield
    except (DedStreamError, FileNotFoundError, PermissionError):
        raise
    except MemoryError:
        raise DedStreamError(f"{path} needs more memory than there is: split it") from None
    except Exception as error:
        cause = str(error)[:200] or type(error).__name__
        raise DedStreamError(
            f"{path} is damaged or cut short ({cause}): copy or save it again"
        ) from error
