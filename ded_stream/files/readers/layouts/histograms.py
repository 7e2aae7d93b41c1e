"""Ready-made histograms: one, a row of them, or a cube; dense or sparse."""

import logging
import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from ded_stream.errors import DedStreamError
from ded_stream.files.options import ReadOptions
from ded_stream.files.readers.layouts.cells import read_cells
from ded_stream.files.readers.layouts.dwells import Dwells, Extent, picture_shape, within_period
from ded_stream.files.readers.layouts.names import Neighbours, leaf
from ded_stream.files.readers.layouts.pixels import image_of
from ded_stream.files.readers.layouts.stated import stated_pulses, stated_rig
from ded_stream.files.readers.layouts.ticks import check_range, is_whole
from ded_stream.files.readers.variables import CellArray, Numbers, SparseMatrix, Stored, long_axes
from ded_stream.files.recording import Contents
from ded_stream.model.arrays import Array, Floats, Integers
from ded_stream.model.packet import Packet
from ded_stream.model.rig import MAX_PIXELS, Rig

log = logging.getLogger(__name__)

MAX_BINS = 2**22
MAX_SPARSE_PHOTONS = 2**27

_VALUES_A_READ = 2**23
_VALUES_A_PACKET = 2**19
_FEWEST_LIKELY_BINS = 16
_TIME_IS_LAST = ("histMat", "detected", "hists")


def read_histograms(name: str, cube: Numbers, near: Neighbours, options: ReadOptions) -> Contents:
    if not 1 <= len(long_axes(cube)) <= 3 or cube.size == 0:
        raise DedStreamError(
            f"{name} is shaped {cube.shape}, but histograms have bins and at most two axes of "
            "pixels: choose another --variable"
        )
    if cube.size // max(cube.shape) > MAX_PIXELS or max(cube.shape) > MAX_PIXELS:
        raise DedStreamError(f"{name} is over the limit of {MAX_PIXELS:,} pixels or bins")
    assumptions: list[str] = []
    axis = _bin_axis(name, cube.shape, lambda: _sums_along_axes(cube, name), options, assumptions)
    bins, grid = cube.shape[axis], cube.shape[:axis] + cube.shape[axis + 1 :]
    if bins > MAX_BINS:
        raise DedStreamError(f"{name} has {bins:,} bins, over the limit of {MAX_BINS:,}")
    armed = near.get("armed")
    if not isinstance(armed, np.ndarray | Stored):
        armed = None
    elif armed.shape != cube.shape:
        raise DedStreamError(f"armed and {name} differ in shape: save the file again")
    profile, brightest = np.zeros(bins), 0
    for _, block in _blocks(cube, axis):
        _check_whole(block, name)
        profile += block.sum(0, np.float64)
        brightest = max(brightest, int(block.sum(1, np.float64).max()))
    dwells = Dwells(stated_rig(near, options), options, stated_pulses(near, options))
    dwells.assumptions += assumptions
    if armed is not None:
        _sums_along_axes(armed, "armed")
        dwells.pulses = dwells.pulses or max(1, *(int(b.max()) for _, b in _blocks(armed, axis)))
    dwells.lay_out(picture_shape(grid, name), brightest=brightest, exact=armed is not None)
    extent = Extent.of(np.arange(bins), profile)
    dwells.gate(extent, dwells.setting("tick_s", options.tick), length=bins)

    def packets(rig: Rig) -> Iterator[Packet]:
        used = bins if armed is not None else max(extent.end, 1)
        ticks, done = within_period(np.arange(used), rig), 0
        if outside := int(profile[:used][ticks < 0].sum()):
            log.warning("%s photons come after the range gate, and are left out.", f"{outside:,}")
        sources = {"detected": cube} if armed is None else {"detected": cube, "armed": armed}
        for blocks in zip(
            *(_blocks(one, axis, like=cube) for one in sources.values()), strict=True
        ):
            pixels = blocks[0][0]
            for first, end in dwells.batches(0, len(pixels), _VALUES_A_PACKET // used):
                rows = (_folded(block[first:end, :used], ticks, rig) for _, block in blocks)
                columns = dict(zip(sources, rows, strict=True))
                _check_counts(columns, dwells.pulses or 1, name)
                yield dwells.packet(rig, done + first, pixels[first:end], **columns)
            done += len(pixels)

    facts = {"layout": f"histograms of {bins:,} bins", "photons": f"{int(profile.sum()):,}"}
    return Contents(
        "", dwells.rig, packets, dwells.periods, facts, {}, dwells.needs, dwells.assumptions
    )


def read_sparse(
    name: str, matrix: SparseMatrix, near: Neighbours, options: ReadOptions
) -> Contents:
    """Bins by pixels, or the reverse. A square number of pixels is an image, column by column."""
    counts = matrix.values
    check_range(counts.min(initial=0).item(), counts.max(initial=0).item(), name)
    if max(matrix.shape) > MAX_PIXELS or counts.sum(dtype=np.float64) > MAX_SPARSE_PHOTONS:
        raise DedStreamError(
            f"{name} is over a sparse matrix's limits of {MAX_PIXELS:,} pixels or bins and "
            f"{MAX_SPARSE_PHOTONS:,} photons: save it as a full array, with -v7.3"
        )
    places = matrix.rows, np.repeat(np.arange(matrix.shape[1]), np.diff(matrix.starts))
    assumptions: list[str] = []
    squares = [math.isqrt(length) ** 2 == length > 1 for length in matrix.shape]
    listed = [length == math.prod(options.shape or (0,)) for length in matrix.shape]
    if options.bin_axis is None and sum(listed) == 1:
        axis = listed.index(False)
    elif options.bin_axis is None and leaf(name).startswith("spad_processed_data"):
        axis = 0
    else:
        sums = [np.bincount(at, counts, n) for at, n in zip(places, matrix.shape, strict=True)]
        axis = _bin_axis(name, matrix.shape, lambda: sums, options, assumptions)
    pixel, pixels = places[1 - axis], matrix.shape[1 - axis]
    shape = (1, pixels)
    if options.shape:
        shape, numbers = image_of(shape, name, options)
        pixel = numbers[pixel]
    elif squares[1 - axis]:
        side = math.isqrt(pixels)
        shape, pixel = (side, side), pixel % side * side + pixel // side
        assumptions.append(f"Its {pixels:,} pixels are taken as a square image, column by column.")
    order = np.argsort(pixel, kind="stable")
    whole = np.empty(len(counts))
    whole[order] = np.diff(np.rint(np.cumsum(counts[order], dtype=np.float64)), prepend=0)
    counts = whole
    ticks = np.repeat(places[axis][order].astype(np.uint32), counts[order].astype(np.int64))
    starts = np.concatenate([[0], np.cumsum(np.bincount(pixel, counts, pixels))]).astype(np.int64)
    contents = read_cells(name, CellArray(shape, starts, ticks), near, options)
    return replace(
        contents,
        facts={**contents.facts, "layout": f"sparse histograms of {matrix.shape[axis]:,} bins"},
        assumptions=[*assumptions, *contents.assumptions],
    )


def _check_whole(counts: Array, name: str) -> None:
    check_range(counts.min(initial=0).item(), counts.max(initial=0).item(), name)
    if not is_whole(counts):
        raise DedStreamError(
            f"{name} holds fractions, so it is not photon counts: choose another --variable. "
            "If it is a pulse shape, give it as --pulse"
        )


def _check_counts(columns: dict[str, Array], pulses: int, name: str) -> None:
    if "armed" in columns and np.any(columns["detected"] > columns["armed"]):
        raise DedStreamError(f"{name} exceeds armed in some bin: check which is which")
    if (most := max(int(column.max()) for column in columns.values())) > pulses:
        raise DedStreamError(f"a bin counts {most:,} in only {pulses:,} periods: check --pulses")


def _slabs(cube: Numbers, axes: list[int]) -> Iterator[tuple[slice, ...]]:
    """Cut along whichever of `axes` is slowest in the file, so that each slab is a quick read."""
    index = [slice(None)] * len(cube.shape)
    if not axes:
        yield tuple(index)
        return
    column_major = cube.column_major if isinstance(cube, Stored) else np.isfortran(cube)
    axis = axes[-1 if column_major else 0]
    step = max(1, _VALUES_A_READ * cube.shape[axis] // cube.size)
    for start in range(0, cube.shape[axis], step):
        index[axis] = slice(start, start + step)
        yield tuple(index)


def _sums_along_axes(cube: Numbers, name: str) -> list[Floats]:
    """For each axis, the photons at each of its places. Refuses what cannot be counts."""
    sums = [np.zeros(length) for length in cube.shape]
    for index in _slabs(cube, long_axes(cube)):
        slab = cube[index]
        _check_whole(slab, name)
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
    for index in _slabs(cube if like is None else like, spatial):
        pixels = np.ravel(numbers[index[:axis] + index[axis + 1 :]])
        yield pixels, np.moveaxis(cube[index], axis, -1).reshape(len(pixels), -1)


def _folded(rows: Array, ticks: Integers, rig: Rig) -> Array:
    """Histograms whose columns past the period have been added to those of their `ticks`."""
    counts = rows[:, : rig.ticks].astype(np.uint64, order="C")
    late = rig.ticks + np.flatnonzero(ticks[rig.ticks :] >= 0)
    np.add.at(counts.T, ticks[late], rows.T[late].astype(np.uint64))
    return counts


def _bin_axis(
    name: str,
    shape: tuple[int, ...],
    sums: Callable[[], list[Array]],
    options: ReadOptions,
    said: list[str],
) -> int:
    """The axis of time: as told, or as the shape and the counts agree, or else asked for."""
    axes = [axis for axis, length in enumerate(shape) if length > 1]
    if options.bin_axis is not None:
        if options.bin_axis not in axes:
            raise DedStreamError(f"{name} is shaped {shape}: --bin-axis must be one of {axes}")
        return options.bin_axis
    if len(axes) == 1 or leaf(name) in _TIME_IS_LAST:
        return axes[-1]
    likely = [axis for axis in axes if shape[axis] >= _FEWEST_LIKELY_BINS] or axes
    odd = [axis for axis in likely if shape.count(shape[axis]) == 1]
    if len(likely) == 3 and len(odd) == 1:  # A square image.
        likely = odd
    axis = likely[0]
    if len(likely) > 1:  # A pulse makes the sums far more uneven along time than across the image.
        uneven = [total.std() / (total.mean() or 1) for total in sums()]
        axis, second = sorted(likely, key=lambda axis: -uneven[axis])[:2]
        longest = all(shape[axis] > shape[other] for other in axes if other != axis)
        if uneven[axis] <= (1 if longest else 3) * uneven[second]:
            raise DedStreamError(
                f"{name} is shaped {shape}, and its axis of time is unclear: give --bin-axis"
            )
    said.append(
        f"Axis {axis} of {name}, of length {shape[axis]:,}, is taken as time. "
        "--bin-axis overrides that."
    )
    return axis
