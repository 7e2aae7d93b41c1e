"""Which variable holds the photons, and in which layout."""

import re
from dataclasses import replace

import numpy as np

from ded_stream.errors import DedStreamError
from ded_stream.files.options import ReadOptions
from ded_stream.files.readers.layouts import names
from ded_stream.files.readers.layouts.cells import read_cells
from ded_stream.files.readers.layouts.histograms import read_histograms, read_sparse
from ded_stream.files.readers.layouts.names import Neighbours, has_role, leaf
from ded_stream.files.readers.layouts.tags import read_tags
from ded_stream.files.readers.layouts.ticks import is_whole
from ded_stream.files.readers.variables import (
    CellArray,
    Numbers,
    SparseMatrix,
    Stored,
    Value,
    Variables,
    describe,
    listing,
    long_axes,
    piece,
)
from ded_stream.files.recording import Contents
from ded_stream.model.arrays import Array

_CERTAIN, _LIKELY, _POSSIBLE, _NO = range(4)
_KNOWN = {"detTime", "tPhoton", "histMat", "detected"}
_COMPANIONS = {"LambdaMat", "armed", "dwells", "truthSpans", "shape", "range_gate_s"}
_INDICES = names.PERIOD | names.PIXEL | names.ROW | names.COLUMN | names.CHANNEL
_COUNTS_NAME = re.compile("hist|count|cube|transient", re.IGNORECASE)
PULSE_NAME = re.compile("pulse|irf|waveform|reference|response", re.IGNORECASE)
_SAMPLE = 2**14


def interpret(variables: Variables, options: ReadOptions, path: str) -> Contents:
    """The photons among a file's variables. Raises DedStreamError if none or several could be."""
    variables, assumptions = _with_two_columns_named(variables)
    name = _choose(variables, options.variable, path)
    value, near = variables[name], Neighbours(variables, name)
    if isinstance(value, np.ndarray | Stored) and _is_times(name, value):
        contents = read_tags(name, value, near, options)
    elif options.channel is not None:
        raise DedStreamError(f"{name} in {path} has no channels: leave out --channel")
    elif isinstance(value, SparseMatrix):
        contents = read_sparse(name, value, near, options)
    elif isinstance(value, CellArray) and _are_histograms(value):
        cube = value.values.reshape(*value.shape, -1)
        contents = read_histograms(name, cube, near, replace(options, bin_axis=cube.ndim - 1))
    elif isinstance(value, CellArray):
        contents = read_cells(name, value, near, options, unit_s=names.unit_of(name))
    elif isinstance(value, np.ndarray | Stored):
        if step := time_axis_step(variables, value.size):
            near = Neighbours({"tick_s": np.array(step)} | variables, name)
        if len(long_axes(value)) == 1 and not _COUNTS_NAME.search(name):
            assumptions.append(f"{name} is taken as a histogram. Photon times are named `tick`.")
        contents = read_histograms(name, value, near, options)
    else:
        raise DedStreamError(f"{name} in {path} is {describe(value)}: choose another --variable")
    return replace(
        contents,
        facts={"variables": listing(variables), "photons in": name, **contents.facts},
        assumptions=[*assumptions, *contents.assumptions],
    )


def even_step(value: Value) -> float | None:
    """The step of a row or column that rises evenly, as an axis does."""
    if not isinstance(value, np.ndarray | Stored) or len(long_axes(value)) != 1 or value.size < 4:
        return None
    sample = piece(value, 0, _SAMPLE).astype(np.float64)
    if not np.all(np.isfinite(sample)):
        return None
    step = (sample[-1] - sample[0]) / (len(sample) - 1)
    stray = np.abs(sample - sample[0] - step * np.arange(len(sample))).max()
    return float(f"{step:.6g}") if stray < 0.3 * step else None  # Printing rounds the times.


def time_axis_step(variables: Variables, length: int) -> float | None:
    """Seconds, from an axis of this length whose name tells its unit."""
    for name, value in variables.items():
        unit_s = names.unit_of(name)
        if unit_s and isinstance(value, np.ndarray | Stored) and value.size == length:
            return (even_step(value) or 0) * unit_s or None
    return None


def _with_two_columns_named(variables: Variables) -> tuple[Variables, list[str]]:
    first = variables.get("column1")
    if list(variables) != ["column1", "column2"] or first is None or even_step(first):
        return variables, []
    if isinstance(first, Stored) and _rises(piece(first, 0, _SAMPLE)):
        return {"period": first, "tick": variables["column2"]}, [
            "The columns are taken as each photon's period and tick. A header line would name them."
        ]
    return variables, []


def _choose(variables: Variables, wanted: str | None, path: str) -> str:
    if wanted is not None:
        wanted = wanted.strip("/").replace("/", ".")
        endings = [name for name in variables if name.endswith(f".{wanted}")]
        inside = {n: v for n, v in variables.items() if n.startswith((f"{wanted}.", wanted + "{"))}
        if wanted in variables or len(endings) == 1:
            return wanted if wanted in variables else endings[0]
        if inside:
            return _choose(inside, None, path)
        raise DedStreamError(f"{path} has no --variable {wanted}. It holds {listing(variables)}")
    ranks = {name: _rank(name, variables) for name in variables}
    best = min(ranks.values(), default=_NO)
    found = {name: variables[name] for name, rank in ranks.items() if rank == best != _NO}
    if not found:  # A lone array, whatever it looks like: its layout will say what is wrong.
        found = {name: value for name, value in variables.items() if long_axes(value)}
        if len(found) != 1:
            raise DedStreamError(
                f"{path} seems to hold no photons, only {listing(variables)}. "
                "If one of these is photon times or counts, name it with --variable"
            )
    if len(found) > 1:
        raise DedStreamError(
            f"several variables in {path} could be the photons: {listing(found)}. "
            "Choose one with --variable"
        )
    return next(iter(found))


def _rank(name: str, variables: Variables) -> int:
    """How much a variable looks like photons."""
    value = variables[name]
    if isinstance(value, CellArray):
        if leaf(name) == "F" and isinstance(variables.get(name[:-1] + "D"), CellArray):
            return _NO
        mere_numbers = len(value.values) < 16 and np.diff(value.starts).max(initial=0) <= 1
        return _POSSIBLE if mere_numbers or _are_histograms(value) else _LIKELY
    if isinstance(value, SparseMatrix):
        return _LIKELY
    if not isinstance(value, np.ndarray | Stored) or leaf(name) in _COMPANIONS:
        return _NO
    if leaf(name) in _KNOWN:
        return _CERTAIN
    axes = long_axes(value)
    if not axes or not value.size or has_role(name, _INDICES) or PULSE_NAME.search(leaf(name)):
        return _NO
    if even_step(value):  # An axis, unless it is all there is: then the photons came like a clock.
        return _NO
    if _is_times(name, value):
        if has_role(name, names.TICK):
            return _CERTAIN if any(has_role(n, names.PERIOD) for n in variables) else _LIKELY
        return _LIKELY if has_role(name, names.TIME) else _POSSIBLE
    corner = value[tuple(slice(0, round(_SAMPLE ** (1 / len(axes)))) for _ in value.shape)]
    if not is_whole(corner) or corner.min() < 0 or max(value.shape) < 8:
        return _NO
    if _COUNTS_NAME.search(leaf(name)) or (len(axes) == 3 and value.shape[-1] > 4):
        return _LIKELY
    return _POSSIBLE if len(axes) == 1 else _NO


def _is_times(name: str, value: Numbers) -> bool:
    if len(long_axes(value)) > 1 or _COUNTS_NAME.search(leaf(name)):
        return False
    if has_role(name, names.TICK | names.TIME) or names.unit_of(name):
        return True
    return value.size >= 16 and _rises(piece(value, 0, _SAMPLE))


def _rises(sample: Array) -> bool:
    """Nearly always, that is: two photons may be out of order."""
    falls, rises = np.sum(sample[1:] < sample[:-1]), np.sum(sample[1:] > sample[:-1])
    return bool(falls <= 0.05 * rises and rises >= 0.25 * len(sample))


def _are_histograms(cells: CellArray) -> bool:
    """Equally long cells whose sum has a peak. That of photon times is flat, or rises."""
    lengths = np.diff(cells.starts)
    if not len(lengths) or lengths[0] < 32 or np.any(lengths != lengths[0]):
        return False
    profile = cells.values.reshape(len(lengths), -1).sum(0, np.float64)
    varied = len(lengths) >= 16 or np.count_nonzero(cells.values == 0) > len(cells.values) / 20
    peaked = profile.max() > (3 if varied else 10) * np.median(profile)
    return bool(peaked and not _rises(profile))
