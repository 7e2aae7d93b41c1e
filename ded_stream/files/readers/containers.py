"""Files of named arrays, whatever their meaning: MAT, HDF5, NumPy, text, PHU and SDT."""

import math
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Protocol

from numpy.typing import ArrayLike

from ded_stream.errors import DedStreamError
from ded_stream.files.options import ReadOptions
from ded_stream.files.readers import hdf5, numpy_arrays, python_arrays
from ded_stream.files.readers.layouts.interpreting import interpret
from ded_stream.files.readers.matlab import v5, v73
from ded_stream.files.readers.text import json_arrays, table
from ded_stream.files.readers.variables import Variables, refusing_damage
from ded_stream.files.readers.vendors import phu, sdt, unsupported
from ded_stream.files.recording import Contents, with_shape_checked

HEAD_BYTES = 4096


class Container(Protocol):
    NAME: str

    def recognises(self, path: Path, head: bytes) -> bool: ...

    def load(self, path: Path) -> Variables: ...


_CONTAINERS: tuple[Container, ...] = (phu, sdt, v5, v73, hdf5, numpy_arrays, json_arrays, table)


def head_of(path: Path) -> bytes:
    """The first bytes, by which a format is told."""
    if not path.is_file():
        raise DedStreamError(f"{path} is not a file: check its name")
    with path.open("rb") as file:
        head = file.read(HEAD_BYTES)
    if not head:
        raise DedStreamError(f"{path} is empty: copy or save it again")
    return head


def recognises(path: Path, head: bytes) -> bool:
    return any(container.recognises(path, head) for container in _CONTAINERS)


def load(path: Path, options: ReadOptions | None = None) -> tuple[str, Variables]:
    """The format's name, and the variables. `options` may allow text lines of several lengths."""
    head = head_of(path)
    for container in _CONTAINERS:
        if container.recognises(path, head):
            with refusing_damage(path):
                if container is table and options and not (options.columns or options.variable):
                    return table.NAME, _load_text(path, options)
                return container.NAME, container.load(path)
    if unsupported.recognises(path, head):
        raise unsupported.refusal(path, head)
    raise DedStreamError(f"{path} is not a MAT, HDF5, NumPy or text file: see docs/formats.md")


def _load_text(path: Path, options: ReadOptions) -> Variables:
    if options.layout == "photon-times":
        return table.load(path, ragged_lines=math.prod(options.shape or (0,)))
    if options.layout == "frames":
        return table.load(path, ragged_lines=0)
    return table.load(path, histograms=options.layout == "histograms")


def read(path: Path, options: ReadOptions) -> Contents:
    name, variables = load(path, options)
    if "histMat" in variables and (details := _details_beside(path)):
        settings = load(details)[1]
        variables |= {key: settings[key] for key in ("Resolution", "SyncRate") if key in settings}
    with refusing_damage(path):
        return replace(interpret(variables, options, str(path)), format=name)


def read_arrays(arrays: Mapping[str, ArrayLike], options: ReadOptions, label: str) -> Contents:
    """Named arrays in memory. `label` stands for them in messages."""
    contents = interpret(python_arrays.variables_of(arrays), options, label)
    return with_shape_checked(replace(contents, format="arrays"), options, label)


def _details_beside(path: Path) -> Path | None:
    """Rapp et al. keep the settings of `X_Histograms*.mat` in `X_Details.mat`."""
    details = path.with_name(re.sub(r"_Histograms.*", "_Details.mat", path.name))
    return details if details != path and details.is_file() else None
