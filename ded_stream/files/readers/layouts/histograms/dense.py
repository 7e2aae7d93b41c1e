"""Full histograms: one, a row of them, or a cube."""

import logging
import math
from collections.abc import Iterator

import numpy as np

from ded_stream.errors import DedStreamError
from ded_stream.files.options import ReadOptions
from ded_stream.files.readers.ambiguity import AmbiguousFile, Reading
from ded_stream.files.readers.layouts.dwells import Dwells, within_period
from ded_stream.files.readers.layouts.evidence import even_step, lines_along
from ded_stream.files.readers.layouts.histograms.bin_axis import bin_axis
from ded_stream.files.readers.layouts.histograms.profile import (
    Rounder,
    note_fractions,
    note_scaling,
    place_bins,
)
from ded_stream.files.readers.layouts.histograms.time_axis import (
    MAX_BINS,
    TimeAxis,
    find_time_axis,
    split_borders,
)
from ded_stream.files.readers.layouts.names import Neighbours
from ded_stream.files.readers.layouts.pixels import image_of
from ded_stream.files.readers.layouts.tables.roles import table_readings
from ded_stream.files.readers.layouts.times.ticks import check_range, is_whole
from ded_stream.files.readers.variables import Numbers, Stored, long_axes, slabs
from ded_stream.files.recording import Contents
from ded_stream.model.arrays import Array, Floats, Integers
from ded_stream.model.packet import Packet
from ded_stream.model.rig import MAX_PIXELS, Rig

log = logging.getLogger(__name__)

_VALUES_PER_PACKET = 2**19


def read_histograms(name: str, array: Numbers, near: Neighbours, options: ReadOptions) -> Contents:
    _check_size(name, array)
    cube, borders = split_borders(array)
    dwells = Dwells.of_histograms(near, options)
    axis = bin_axis(name, cube.shape, lambda: _sums_along_axes(cube, name), near, dwells)
    bins = cube.shape[axis]
    if bins > MAX_BINS:
        raise DedStreamError(f"{name} has {bins:,} bins, over the limit of {MAX_BINS:,}")
    times = _border_times(name, array, borders, axis, dwells)
    times = times or find_time_axis(near, cube.shape, axis)
    grid = cube.shape[:axis] + cube.shape[axis + 1 :]
    shape, numbers = image_of(grid, name, options, dwells.assumptions)

    totals = np.zeros(bins)
    brightest = 0.0
    are_whole = True
    for _, block in _blocks(cube, axis):
        check_range(block.min().item(), block.max().item(), name)
        are_whole = are_whole and is_whole(block)
        totals += block.sum(0, np.float64)
        brightest = max(brightest, float(block.sum(1, np.float64).max()))
    if not are_whole:
        note_fractions(name, float(totals.sum()), brightest, dwells)
    note_scaling(name, lines_along(cube, axis), dwells)
    armed = _armed_beside(name, cube, near)
    if armed is not None:
        dwells.pulses = dwells.pulses or max(1, *(int(b.max()) for _, b in _blocks(armed, axis)))
    dwells.lay_out(shape, brightest=int(brightest), exact=armed is not None)
    places, lit_end = place_bins(name, totals, times, dwells)

    def packets(rig: Rig) -> Iterator[Packet]:
        end = int(places.max()) + 1 if armed is not None else max(lit_end, 1)
        used = (places >= 0) & (places < end)
        ticks = np.where(used, within_period(places.clip(0), rig), -1)
        if outside := int(totals[used & (ticks < 0)].sum()):
            log.warning("%s photons come after the range gate, and are left out.", f"{outside:,}")
        width = min(end, rig.ticks)
        sources = {"detected": cube} if armed is None else {"detected": cube, "armed": armed}
        rounder = Rounder()
        done = 0
        for blocks in zip(
            *(_blocks(one, axis, like=cube) for one in sources.values()), strict=True
        ):
            pixels = numbers[blocks[0][0]]
            for first, stop in dwells.batches(0, len(pixels), _VALUES_PER_PACKET // width):
                rows = [block[first:stop] for _, block in blocks]
                rows[0] = rows[0] if are_whole else rounder.whole(rows[0])
                columns = dict(
                    zip(sources, (_at_ticks(r, ticks, width) for r in rows), strict=True)
                )
                _check_counts(columns, dwells.pulses or 1, name)
                yield dwells.packet(rig, done + first, pixels[first:stop], **columns)
            done += len(pixels)

    facts = {"layout": f"histograms of {bins:,} bins", "photons": f"{totals.sum():,.0f}"}
    return dwells.contents(packets, facts | ({"time axis": times.name} if times else {}))


def _check_size(name: str, cube: Numbers) -> None:
    if not 1 <= len(long_axes(cube)) <= 3 or cube.size == 0:
        raise DedStreamError(
            f"{name} is shaped {cube.shape}, but histograms have bins and at most two axes of "
            "pixels: choose another --variable"
        )
    if cube.size // max(cube.shape) > MAX_PIXELS or max(cube.shape) > MAX_PIXELS:
        raise DedStreamError(f"{name} is over the limit of {MAX_PIXELS:,} pixels or bins")


def _border_times(
    name: str, matrix: Numbers, borders: dict[int, Array], axis: int, dwells: Dwells
) -> TimeAxis | None:
    """The time axis that was a matrix's first row or column."""
    sides = ("column", "row")
    for along in borders.keys() - {axis}:
        dwells.assumptions.append(
            f"The first {sides[along]} of {name} rises, so it is left out as a clock or an index."
        )
    if axis not in borders:
        return None
    line = borders[axis]
    label = f"the first {sides[axis]} of {name}"
    times = TimeAxis.of(label, line, None, len(line))
    if times is None or not (even_step(line) or dwells.options.layout):
        as_axis = Reading("--layout histograms", "it is a time axis that leaves out the empty bins")
        readings = [*table_readings(matrix), *([as_axis] if times else [])]
        raise AmbiguousFile(f"{label} rises unevenly", readings)
    return times


def _armed_beside(name: str, cube: Numbers, near: Neighbours) -> Numbers | None:
    armed = near.get("armed")
    if not isinstance(armed, np.ndarray | Stored):
        return None
    if armed.shape != cube.shape:
        raise DedStreamError(f"armed and {name} differ in shape: save the file again")
    _sums_along_axes(armed, "armed")
    return armed


def _check_counts(columns: dict[str, Array], pulses: int, name: str) -> None:
    if "armed" in columns and np.any(columns["detected"] > columns["armed"]):
        raise DedStreamError(f"{name} exceeds armed in some bin: check which is which")
    if (most := max(int(column.max()) for column in columns.values())) > pulses:
        raise DedStreamError(f"a bin counts {most:,} in only {pulses:,} periods: check --pulses")


def _sums_along_axes(cube: Numbers, name: str) -> list[Floats]:
    """For each axis, the photons at each of its places. Refuses what cannot be counts."""
    sums = [np.zeros(length) for length in cube.shape]
    for index in slabs(cube, long_axes(cube)):
        slab = cube[index]
        if slab.dtype.kind == "f":
            slab = np.where(np.isnan(slab), 0, slab)
        check_range(slab.min().item(), slab.max().item(), name)
        for axis, total in enumerate(sums):
            others = tuple(other for other in range(slab.ndim) if other != axis)
            total[index[axis]] += slab.sum(others, np.float64)
    return sums


def _blocks(
    cube: Numbers, axis: int, *, like: Numbers | None = None
) -> Iterator[tuple[Integers, Array]]:
    """Row-major pixel numbers with their histograms, cut as `like` would be."""
    grid = cube.shape[:axis] + cube.shape[axis + 1 :]
    numbers = np.arange(math.prod(grid)).reshape(grid)
    spatial = [other for other in long_axes(cube) if other != axis]
    for index in slabs(cube if like is None else like, spatial):
        pixels = np.ravel(numbers[index[:axis] + index[axis + 1 :]])
        rows = np.moveaxis(cube[index], axis, -1).reshape(len(pixels), -1)
        if rows.dtype.kind == "f" and np.isnan(rows[:, 0]).any():  # Pixels that are masked out.
            rows = np.where(np.isnan(rows).all(axis=1, keepdims=True), 0, rows)
        yield pixels, rows


def _at_ticks(rows: Array, ticks: Integers, width: int) -> Array:
    """Histograms of `width` ticks, to which each column has been added at its tick, unless -1."""
    in_place = ticks == np.arange(len(ticks))
    counts = np.zeros((len(rows), width), np.uint64)
    shared = min(width, len(ticks))
    np.copyto(counts[:, :shared], rows[:, :shared], casting="unsafe", where=in_place[:shared])
    moved = np.flatnonzero(~in_place & (ticks >= 0))
    np.add.at(counts.T, ticks[moved], rows.T[moved].astype(np.uint64))
    return counts
