"""Which variable holds the photons."""

import shlex

import numpy as np

from ded_stream.errors import DedStreamError
from ded_stream.files.options import Layout
from ded_stream.files.readers.ambiguity import AmbiguousFile, Reading
from ded_stream.files.readers.layouts import names
from ded_stream.files.readers.layouts.evidence import (
    SAMPLE,
    even_step,
    is_gapped_histogram,
    is_jittered,
    looks_like_counts,
    rises,
)
from ded_stream.files.readers.layouts.names import has_role, is_counts_name, is_time_name, leaf
from ded_stream.files.readers.layouts.times.ticks import is_whole
from ded_stream.files.readers.variables import (
    CellArray,
    Numbers,
    SparseMatrix,
    Stored,
    Variables,
    describe,
    listing,
    long_axes,
    piece,
)

KNOWN = {"detTime", "tPhoton", "histMat", "detected"}

_CERTAIN, _LIKELY, _POSSIBLE, _DOUBTFUL, _NO = range(5)
_COMPANIONS = {"LambdaMat", "armed", "dwells", "truthSpans", "shape", "range_gate_s"}
_INDICES = set().union(*names.INDICES.values())
_MAX_LISTED = 12


def choose(variables: Variables, wanted: str | None, layout: Layout | None, path: str) -> str:
    """Raises DedStreamError if no variable could be the photons, or several could."""
    if wanted is not None:
        wanted = wanted.strip("/").replace("/", ".")
        endings = [name for name in variables if name.endswith(f".{wanted}")]
        inside = {n: v for n, v in variables.items() if n.startswith((f"{wanted}.", wanted + "{"))}
        if wanted in variables or len(endings) == 1:
            return wanted if wanted in variables else endings[0]
        if inside:
            return choose(inside, None, layout, path)
        raise DedStreamError(f"{path} has no --variable {wanted}. It holds {listing(variables)}")
    ranks = {name: _rank(name, variables, layout) for name in variables}
    ranks |= dict.fromkeys(_axes_of_others(variables, ranks), _NO)
    best = min(ranks.values(), default=_NO)
    found = {name: variables[name] for name, rank in ranks.items() if rank == best != _NO}
    if not found:  # A lone array, whatever it looks like: its layout will say what is wrong.
        found = {name: value for name, value in variables.items() if long_axes(value)}
        if len(found) > 1:
            axes = _axes_of_others(found, dict.fromkeys(found, _LIKELY))
            found = {n: v for n, v in found.items() if n not in axes and not even_step(v)}
        if len(found) != 1:
            raise DedStreamError(
                f"{path} seems to hold no photons, only {listing(variables)}. "
                "If one of these is photon times or counts, name it with --variable"
            )
    if len(found) > 1:
        readings = [
            Reading(f"--variable {shlex.quote(name)}", describe(value))
            for name, value in list(found.items())[:_MAX_LISTED]
        ]
        cause = f"several variables in {path} could be the photons: {listing(found)}"
        raise AmbiguousFile(cause, readings)
    return next(iter(found))


def counts_beside_gapped_axis(variables: Variables) -> str | None:
    """Whatever their names, where two columns are a histogram that leaves out its empty bins."""
    arrays = {name: value for name, value in variables.items() if long_axes(value)}
    vectors = [(n, v) for n, v in arrays.items() if isinstance(v, np.ndarray | Stored)]
    if len(vectors) != 2 or any(len(long_axes(vector)) > 1 for _, vector in vectors):
        return None
    for (_, times), (name, counts) in (vectors, vectors[::-1]):
        is_free = not (is_time_name(name) or has_role(name, _INDICES - names.ROW))
        if is_free and times.size == counts.size and is_gapped_histogram(times, counts):
            return name
    return None


def _axes_of_others(variables: Variables, ranks: dict[str, int]) -> list[str]:
    """Rows and columns that give the time of each bin, or of each histogram, of another array."""
    lengths: set[int] = set()
    for name, value in variables.items():
        if not isinstance(value, np.ndarray | Stored):
            continue
        is_matrix = len(long_axes(value)) > 1
        if (name == "array" and is_matrix) or (
            ranks[name] < _NO and (is_counts_name(name) or (is_matrix and ranks[name] <= _LIKELY))
        ):
            lengths |= {length + edge for length in value.shape for edge in (0, 1) if length > 1}
    return [
        name
        for name, value in variables.items()
        if isinstance(value, np.ndarray | Stored) and len(long_axes(value)) == 1
        if value.size in lengths and ranks[name] > _CERTAIN and not is_counts_name(name)
    ]


def _rank(name: str, variables: Variables, layout: Layout | None) -> int:
    """How much a variable looks like photons."""
    value = variables[name]
    if isinstance(value, CellArray):
        if leaf(name) == "F" and isinstance(variables.get(name[:-1] + "D"), CellArray):
            return _NO
        mere_numbers = len(value.values) < 16 and np.diff(value.starts).max(initial=0) <= 1
        return _POSSIBLE if mere_numbers or are_histograms(name, value) else _LIKELY
    if isinstance(value, SparseMatrix):
        return _LIKELY
    if not isinstance(value, np.ndarray | Stored) or leaf(name) in _COMPANIONS:
        return _NO
    if leaf(name) in KNOWN:
        return _CERTAIN
    axes = long_axes(value)
    if not axes or not value.size or has_role(name, _INDICES) or names.is_pulse_name(name):
        return _NO
    # An axis, unless it is all there is: then the photons came like a clock.
    if even_step(value) and (is_time_name(name) or not is_jittered(value)):
        return _NO
    if layout in ("photon-times", "frames") and len(axes) > 1:
        return _CERTAIN if len(axes) == 3 else _LIKELY if is_time_name(name) else _POSSIBLE
    if is_list_of_times(name, value):
        if has_role(name, names.TICK):
            return _CERTAIN if any(has_role(n, names.PERIOD) for n in variables) else _LIKELY
        return _LIKELY if has_role(name, names.TIME) else _POSSIBLE
    if max(value.shape) < 8:
        return _NO
    corner = value[tuple(slice(0, round(SAMPLE ** (1 / len(axes)))) for _ in value.shape)]
    is_cube = len(axes) == 3 and value.shape[-1] > 4
    if not is_whole(corner) or corner.min() < 0:
        return _DOUBTFUL if is_counts_name(name) or is_cube else _NO
    if is_counts_name(name) or is_cube:
        return _LIKELY
    return _POSSIBLE if len(axes) == 1 else _NO


def is_list_of_times(name: str, value: Numbers) -> bool:
    """By its name, or because it rises."""
    if len(long_axes(value)) > 1 or is_counts_name(name):
        return False
    return is_time_name(name) or (value.size >= 16 and rises(piece(value, 0, SAMPLE)))


def are_histograms(name: str, cells: CellArray) -> bool:
    """Equally long cells whose sum has a peak. That of photon times is flat, or rises."""
    lengths = np.diff(cells.starts)
    if not len(lengths) or lengths[0] < 32 or np.any(lengths != lengths[0]):
        return False
    rows = cells.values.reshape(len(lengths), -1)
    profile = rows.sum(0, np.float64)
    varied = len(lengths) >= 16 or np.count_nonzero(cells.values == 0) > len(cells.values) / 20
    peaked = profile.max() > (3 if varied else 10) * np.median(profile)
    if not (peaked and not rises(profile)):
        return looks_like_counts("time", rows, [1])
    return looks_like_counts(f"{leaf(name)} counts", rows, [1])
