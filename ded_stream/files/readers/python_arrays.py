"""Arrays in memory: NumPy's, lists, SciPy's sparse matrices, and pandas' and xarray's objects.

The other libraries' objects are told by their attributes, so that none of them is imported.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ded_stream.errors import DedStreamError
from ded_stream.files.readers.numpy_arrays import variables_of_array
from ded_stream.files.readers.variables import (
    Opaque,
    SparseMatrix,
    Variables,
    cells_of_lists,
    check_count,
)

_MAX_NAMED_COLUMNS = 15


def variables_of(arrays: Mapping[Any, Any], prefix: str = "") -> Variables:
    """As those of an .npz file would be read."""
    variables: Variables = {}
    for key, value in arrays.items():
        try:
            check_count(variables, prefix.count("."))
            variables |= _variables(f"{prefix}{key}", value, prefix)
        except DedStreamError:
            raise
        except (ValueError, TypeError):
            raise DedStreamError(
                f"{prefix}{key} is neither an array nor a list of photon times for each pixel"
            ) from None
    return variables


def _variables(name: str, value: Any, prefix: str) -> Variables:
    if isinstance(value, Mapping):
        return variables_of(value, f"{name}.")
    if hasattr(value, "tocsc"):
        matrix = value.tocsc()
        starts, rows = (part.astype(np.int64) for part in (matrix.indptr, matrix.indices))
        return {name: SparseMatrix(matrix.shape, starts, rows, matrix.data)}
    if hasattr(value, "coords"):
        return _labelled(name, value, prefix)
    if hasattr(value, "iloc"):
        return _data_frame(name, value)
    if isinstance(value, np.ma.MaskedArray):
        value = np.where(value.mask, np.nan, value.data) if value.mask.any() else value.data
    try:
        array = np.asarray(value)
    except ValueError:  # Lists of several lengths.
        return {name: cells_of_lists(value)}
    if array.dtype.hasobject and array.ndim and any(map(np.ndim, array.flat)):
        return {name: cells_of_lists(array)}
    if array.dtype.hasobject:
        try:
            array = array.astype(np.float64)  # None becomes NaN.
        except (ValueError, TypeError):
            return {name: Opaque("not numbers")}
    return variables_of_array(name, array)


def _labelled(name: str, array: Any, prefix: str) -> Variables:
    """An xarray DataArray, with its coordinates and its attributes."""
    variables = variables_of(array.attrs, prefix) | _variables(name, array.values, prefix)
    for label, part in ((name, array), *((f"{prefix}{k}", v) for k, v in array.coords.items())):
        if part is not array:
            variables |= _variables(label, part.values, prefix)
        if isinstance(units := part.attrs.get("units"), str):
            variables[f"{label}.units"] = units
    return variables


def _data_frame(name: str, table: Any) -> Variables:
    """A pandas DataFrame or Series. An index that says more than the row's number is a column."""
    columns: dict[Any, Any] = {}
    index = table.index
    if any(index.names) or (table.ndim == 1 and index.dtype.kind == "f"):
        columns = {key or "time": index.get_level_values(at) for at, key in enumerate(index.names)}
    if table.ndim == 1:
        columns[table.name or "array"] = table.to_numpy()
    elif table.shape[1] > _MAX_NAMED_COLUMNS or table.columns.dtype.kind in "iuf":
        return variables_of(columns) | _variables(name, table.to_numpy(), "") | _header(table)
    else:
        columns |= {key: column.to_numpy() for key, column in table.items()}
    return variables_of({str(key).replace(".", " "): value for key, value in columns.items()})


def _header(table: Any) -> Variables:
    if table.columns.dtype.kind not in "iuf":
        return {}
    return {str(table.columns.name or "header"): table.columns.to_numpy()}
