"""Histograms that list only their filled bins: a sparse matrix, or a table with counts."""

import math

import numpy as np

from ded_stream.errors import DedStreamError
from ded_stream.files.options import ReadOptions
from ded_stream.files.readers.layouts.dwells import Dwells
from ded_stream.files.readers.layouts.histograms.bin_axis import bin_axis
from ded_stream.files.readers.layouts.histograms.profile import (
    Rounder,
    note_fractions,
    note_scaling,
    place_bins,
)
from ded_stream.files.readers.layouts.histograms.time_axis import TimeAxis, find_time_axis
from ded_stream.files.readers.layouts.names import Neighbours, leaf
from ded_stream.files.readers.layouts.pixels import image_of, line_lengths, row_major
from ded_stream.files.readers.layouts.tables.columns import Table
from ded_stream.files.readers.layouts.times.cells import cell_packets
from ded_stream.files.readers.layouts.times.fillers import MAX_PHOTONS
from ded_stream.files.readers.layouts.times.ticks import check_range
from ded_stream.files.readers.variables import CellArray, Numbers, SparseMatrix, whole
from ded_stream.files.recording import Contents
from ded_stream.model.arrays import Array, Integers
from ded_stream.model.rig import MAX_PIXELS

_COARSE_BINS = 32
_MAX_JUDGED_PIXELS = 2**18


def read_sparse(
    name: str, matrix: SparseMatrix, near: Neighbours, options: ReadOptions
) -> Contents:
    """Bins by pixels, or the reverse."""
    counts = matrix.values
    _check_counts(name, counts, max(matrix.shape))
    places = matrix.rows, np.repeat(np.arange(matrix.shape[1]), np.diff(matrix.starts))
    sums = [np.bincount(at, counts, n) for at, n in zip(places, matrix.shape, strict=True)]
    dwells = Dwells.of_histograms(near, options)
    if options.bin_axis is None and leaf(name).startswith("spad_processed_data"):
        axis = 0
    else:
        axis = bin_axis(name, matrix.shape, lambda: sums, near, dwells)
    pixel = places[1 - axis]
    pixels = matrix.shape[1 - axis]
    shape, numbers = image_of((pixels,), name, options, dwells.assumptions)
    if shape != options.shape and (side := _square_side(pixel, places[axis], counts, pixels)):
        shape = side, side
        order = options.pixel_order or "column"
        numbers = row_major(numbers, shape, order)
        dwells.assumptions.append(
            f"Its {pixels:,} pixels are taken as a square image, {order} by {order}. "
            "--shape and --pixel-order override that."
        )
    times = find_time_axis(near, matrix.shape, axis)
    return _read_entries(
        name, shape, numbers[pixel], places[axis], counts, sums[axis], times, dwells
    )


def read_counted_rows(
    name: str, column: Numbers, near: Neighbours, options: ReadOptions
) -> Contents:
    """A table with a row for each pixel's filled bin."""
    dwells = Dwells.of_histograms(near, options)
    table = Table(name, column, near, dwells.rig, options)
    times = find_time_axis(near, (column.size,), 0)
    if times is None or "period" in table.columns:
        raise DedStreamError(
            f"beside {name}, a table needs the bins' times, and no periods: give --columns"
        )
    counts = whole(column).ravel()
    if options.channel is not None:
        counts = counts * (table.index("channel", 0, table.size) == options.channel)
    _check_counts(name, counts, 0)
    entries = np.arange(table.size)
    pixel = table.index("pixel", 0, table.size)
    return _read_entries(name, table.shape, pixel, entries, counts, counts, times, dwells)


def _check_counts(name: str, counts: Array, length: int) -> None:
    check_range(counts.min(initial=0).item(), counts.max(initial=0).item(), name)
    if length > MAX_PIXELS or counts.sum(dtype=np.float64) > MAX_PHOTONS:
        raise DedStreamError(
            f"{name} is over the limits for sparse histograms, of {MAX_PIXELS:,} pixels or bins "
            f"and {MAX_PHOTONS:,} photons: save it as a full array, in HDF5 or with -v7.3"
        )


def _read_entries(
    name: str,
    shape: tuple[int, int],
    pixel: Integers,
    entry: Integers,
    counts: Array,
    totals: Array,
    times: TimeAxis | None,
    dwells: Dwells,
) -> Contents:
    """`counts[i]` photons are in `pixel[i]`, at `entry[i]` of the time axis and of `totals`."""
    pixels = math.prod(shape)
    photons = np.bincount(pixel, counts, pixels)
    if np.any(counts % 1):
        note_fractions(name, float(photons.sum()), float(photons.max()), dwells)
    note_scaling(name, counts[: 2**18], dwells)
    dwells.lay_out(shape, brightest=int(photons.max()))
    places, _ = place_bins(name, totals.astype(np.float64), times, dwells)
    tick = places[entry]
    order = np.lexsort((tick, pixel))
    order = order[tick[order] >= 0]
    repeats = Rounder().whole(counts[order]).astype(np.int64)
    starts = np.concatenate([[0], np.cumsum(np.bincount(pixel[order], repeats, pixels))])
    ticks = np.repeat(tick[order].astype(np.uint32), repeats)
    cells = CellArray(shape, starts.astype(np.int64), ticks)
    facts = {
        "layout": f"sparse histograms of {int(places.max()) + 1:,} bins",
        "photons": f"{len(ticks):,}",
        "empty pixels": f"{np.mean(photons == 0):.1%}",
    }
    packets = cell_packets(cells, np.arange(pixels), dwells, lambda at, rig: at.astype(np.int64))
    return dwells.contents(packets, facts | ({"time axis": times.name} if times else {}))


def _square_side(pixel: Integers, tick: Integers, counts: Array, pixels: int) -> int | None:
    """The side of a square with this many pixels, unless they form lines of another length."""
    side = math.isqrt(pixels)
    if side * side != pixels or side == 1:
        return None
    if pixels > _MAX_JUDGED_PIXELS or not len(tick):
        return side
    coarse = pixel * _COARSE_BINS + tick * _COARSE_BINS // (tick.max() + 1)
    histograms = np.bincount(coarse, counts, pixels * _COARSE_BINS).reshape(pixels, -1)
    photons = histograms.sum(axis=1)
    mean_tick = np.bincount(pixel, counts * tick, pixels) / np.maximum(photons, 1e-9)
    features = histograms.argmax(axis=1).astype(np.float64), photons, mean_tick
    lengths = {length for values in features for length in line_lengths(values)}
    return side if not lengths or any(length % side == 0 for length in lengths) else None
