"""From a file's variables to its contents: the layout as told, or as the evidence shows it."""

import math
from dataclasses import replace

import numpy as np

from ded_stream.errors import DedStreamError
from ded_stream.files.options import ReadOptions
from ded_stream.files.readers.ambiguity import AmbiguousFile, Reading
from ded_stream.files.readers.layouts import evidence, names
from ded_stream.files.readers.layouts.choosing import (
    KNOWN,
    are_histograms,
    choose,
    counts_beside_gapped_axis,
    is_list_of_times,
)
from ded_stream.files.readers.layouts.histograms.dense import read_histograms
from ded_stream.files.readers.layouts.histograms.sparse import read_counted_rows, read_sparse
from ded_stream.files.readers.layouts.histograms.time_axis import fixed_bin_axis, split_borders
from ded_stream.files.readers.layouts.names import Neighbours, leaf
from ded_stream.files.readers.layouts.tables.roles import (
    check_roles,
    guessed_roles,
    named_columns,
    table_readings,
)
from ded_stream.files.readers.layouts.tables.tags import read_tags
from ded_stream.files.readers.layouts.times.cells import read_cells, read_padded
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
from ded_stream.files.recording import Contents

_WIDEST_TABLE = 8
_FEWEST_BINS = 64  # Fewer values cannot contradict their name.


def interpret(variables: Variables, options: ReadOptions, path: str) -> Contents:
    """The photons among a file's variables. Raises DedStreamError unless they are clear."""
    facts = {"variables": listing(variables)}
    assumptions = []
    options = _with_curve_chosen(variables, options, path)
    roles = options.columns
    is_open = roles is None and options.variable is None and options.layout in (None, "histograms")
    if is_open and (counts := counts_beside_gapped_axis(variables)):
        options = replace(options, variable=counts, layout="histograms")
    if roles is None and options.variable is None:
        roles = guessed_roles(variables, options, path)
        if roles is not None:
            assumptions.append(
                f"The columns are taken as {','.join(roles)}. --columns overrides that."
            )
    if roles is None:
        name = choose(variables, options.variable, options.layout, path)
    else:
        variables, name = named_columns(variables, roles, options.variable)
        options = replace(options, layout="histograms" if name == "counts" else "table")
    near = Neighbours(variables, name)
    contents = _read(name, variables, near, options, path)
    if "channels" not in contents.facts and (options.channel, options.sync_channel) != (None, None):
        raise DedStreamError(
            f"{name} in {path} has no channels: leave out --channel and --sync-channel"
        )
    return replace(
        contents,
        facts={**facts, "photons in": name, **contents.facts},
        assumptions=[*assumptions, *contents.assumptions],
        start_time_s=near.number("start_time_s"),
    )


def _with_curve_chosen(variables: Variables, options: ReadOptions, path: str) -> ReadOptions:
    """In a vendor's file of several histograms, --channel picks one."""
    curves = {int(found[1]): name for name in variables if (found := names.CURVE.fullmatch(name))}
    if not curves or options.variable is not None:
        return options
    if options.channel is None and len(curves) > 1:
        readings = [
            Reading(f"--channel {number}", f"{name}, {describe(variables[name])}")
            for number, name in list(curves.items())[:16]
        ]
        raise AmbiguousFile(f"{path} holds {len(curves)} sets of histograms", readings)
    number = next(iter(curves)) if options.channel is None else options.channel
    if number not in curves:
        raise DedStreamError(f"there is no --channel {number}: choose from {list(curves)[:64]}")
    return replace(options, variable=curves[number], channel=None, layout="histograms")


def _read(
    name: str, variables: Variables, near: Neighbours, options: ReadOptions, path: str
) -> Contents:
    value = variables[name]
    if isinstance(value, SparseMatrix):
        if options.layout in (None, "histograms"):
            return read_sparse(name, value, near, options)
    elif isinstance(value, CellArray):
        return _read_cell_array(name, value, near, options)
    elif isinstance(value, np.ndarray | Stored) and value.shape:
        return _read_array(name, value, near, options)
    cure = "choose another --variable" + (" or --layout" if options.layout else "")
    raise DedStreamError(f"{name} in {path} is {describe(value)}: {cure}")


def _read_cell_array(
    name: str, cells: CellArray, near: Neighbours, options: ReadOptions
) -> Contents:
    if options.layout == "histograms" or (options.layout is None and are_histograms(name, cells)):
        if len(np.unique(np.diff(cells.starts))) != 1:
            raise DedStreamError(f"the cells of {name} differ in length: they are no histograms")
        cube = cells.values.reshape(*cells.shape, -1)
        return read_histograms(name, cube, near, replace(options, bin_axis=cube.ndim - 1))
    if options.layout in ("frames", "table"):
        raise DedStreamError(f"{name} holds a list for each pixel: give --layout photon-times")
    return read_cells(name, cells, near, options, unit_s=near.unit_of(name))


def _read_array(name: str, array: Numbers, near: Neighbours, options: ReadOptions) -> Contents:
    is_flat = len(long_axes(array)) <= 1
    layout = options.layout or _evident_layout(name, array, near)
    if layout == "histograms":
        if is_flat and near.has_index(array.size):
            return read_counted_rows(name, array, near, options)
        return read_histograms(name, array, near, options)
    if layout == "frames" or (layout == "photon-times" and not is_flat):
        return read_padded(name, array, near, options)
    if not is_flat:
        raise AmbiguousFile(f"the columns of {name} have no names", table_readings(array))
    if options.columns is None and leaf(name) not in KNOWN:
        check_roles(name, array, near)
    return read_tags(name, array, near, options)


def _evident_layout(name: str, array: Numbers, near: Neighbours) -> str:
    """Raises AmbiguousFile unless the name or the values show it, and neither contradicts."""
    if is_list_of_times(name, array):
        is_plain = array.size < _FEWEST_BINS or leaf(name) in KNOWN or near.has_index(array.size)
        if is_plain or not evidence.looks_like_counts(name, array):
            return "table"
        raise AmbiguousFile(
            f"{name} is named like photon times, but its values look like counts",
            _readings(array)[::-1],
        )
    if leaf(name) in KNOWN or not 1 <= len(long_axes(array)) <= 3 or not array.size:
        return "histograms"
    if _are_counts(name, array, near):
        return "histograms"
    filler = evidence.likely_filler(array)
    lines = evidence.lines_along(array, long_axes(array)[-1])
    is_padded = filler is not None and math.isnan(filler) and evidence.is_padded(lines, filler)
    if is_padded and not evidence.looks_like_counts("time", lines[~np.isnan(lines)]):
        return "photon-times"
    cause = f"{name} ({describe(array)}) does not look like counts per bin"
    raise AmbiguousFile(cause, _readings(array))


def _are_counts(name: str, array: Numbers, near: Neighbours) -> bool:
    is_list = len(long_axes(array)) == 1 and array.size >= 16
    if is_list and evidence.is_sorted(piece(array, 0, evidence.SAMPLE)):
        return False
    if fixed_bin_axis(near, array.shape) is not None:  # Beside a time axis, less evidence will do.
        name = "counts"
    inner, _ = split_borders(array)
    if len(long_axes(inner)) != 2 or len(inner.shape) != 2 or min(inner.shape) > _WIDEST_TABLE:
        return evidence.looks_like_counts(name, inner)
    # Each column of a narrow matrix must be a histogram, or it may be a table.
    lines = evidence.lines_along(inner, int(np.argmax(inner.shape)))
    return all(
        evidence.looks_like_counts(name, line) and not evidence.is_sorted(line) for line in lines
    )


def _readings(array: Numbers) -> list[Reading]:
    """Every layout that an array of this shape could have, the likeliest first."""
    lengths = [array.shape[axis] for axis in long_axes(array)]
    filler = evidence.likely_filler(array)
    flag = "" if filler is None or math.isnan(filler) else f" --no-photon {filler:.12g}"

    def pixels(grid: list[int]) -> str:
        return f"{'×'.join(map(str, grid))} pixels" if grid else "one pixel"

    readings = [
        Reading(
            f"--layout photon-times{flag}",
            f"up to {lengths[-1]:,} photon times, for {pixels(lengths[:-1])}",
        )
    ]
    if len(lengths) > 1:
        frames = f"{lengths[0]:,} frames of time codes, for {pixels(lengths[1:])}"
        is_padded = evidence.is_padded(evidence.lines_along(array, long_axes(array)[-1]), filler)
        is_likelier = not is_padded and (filler is not None or lengths[0] > lengths[-1])
        readings.insert(0 if is_likelier else 1, Reading(f"--layout frames{flag}", frames))
    if len(lengths) == 2 and min(lengths) <= _WIDEST_TABLE:
        columns = evidence.lines_along(array, int(np.argmax(array.shape)))
        is_likelier = filler is None or any(map(evidence.is_sorted, columns))
        tables = table_readings(array)
        readings = tables + readings if is_likelier else readings + tables
    return [*readings, Reading("--layout histograms", "counts per bin")]
