"""Which axis of an array of counts is time."""

import math
from collections.abc import Callable

import numpy as np

from ded_stream.errors import DedStreamError
from ded_stream.files.readers.ambiguity import AmbiguousFile, Reading
from ded_stream.files.readers.layouts.dwells import Dwells
from ded_stream.files.readers.layouts.histograms.time_axis import fixed_bin_axis
from ded_stream.files.readers.layouts.names import Neighbours, leaf
from ded_stream.model.arrays import Array

_FEWEST_LIKELY_BINS = 16
_FEWEST_LISTED_PIXELS = 100
_MOST_RETURNS = 8
_TIME_IS_LAST = ("histMat", "detected", "hists", "histograms")


def bin_axis(
    name: str,
    shape: tuple[int, ...],
    sums: Callable[[], list[Array]],
    near: Neighbours,
    dwells: Dwells,
) -> int:
    """As told, or as the shape and the counts agree. `sums` gives the totals along each axis."""
    options = dwells.options
    axes = [axis for axis, length in enumerate(shape) if length > 1]
    if options.bin_axis is not None:
        if options.bin_axis not in axes:
            raise DedStreamError(f"{name} is shaped {shape}: --bin-axis must be one of {axes}")
        return options.bin_axis
    if len(axes) == 1:
        return axes[0]
    if (axis := fixed_bin_axis(near, shape)) is not None:
        return axis
    if options.shape and not options.shape_is_default:
        fitting = [a for a in axes if math.prod(shape) == shape[a] * math.prod(options.shape)]
        if len(fitting) == 1:
            return fitting[0]
    if (leaf(name) in _TIME_IS_LAST and len(axes) == 3) or leaf(name) in _TIME_IS_LAST[:3]:
        return axes[-1]
    axis = _likeliest(shape, axes, sums)
    if axis is None:
        readings = [
            Reading(
                f"--bin-axis {a}", f"{math.prod(shape) // shape[a]:,} pixels of {shape[a]:,} bins"
            )
            for a in reversed(axes)
        ]
        raise AmbiguousFile(f"{name} is shaped {shape}, and its axis of time is unclear", readings)
    dwells.assumptions.append(
        f"Axis {axis} of {name}, of length {shape[axis]:,}, is taken as time. "
        "--bin-axis overrides that."
    )
    return axis


def _likeliest(
    shape: tuple[int, ...], axes: list[int], sums: Callable[[], list[Array]]
) -> int | None:
    likely = [axis for axis in axes if shape[axis] >= _FEWEST_LIKELY_BINS] or axes
    if len(likely) == 1:
        return likely[0]
    odd = [axis for axis in likely if shape.count(shape[axis]) == 1]
    is_square = len(likely) == 3 and len(odd) == 1
    if is_square and shape[odd[0]] == max(shape):
        return odd[0]
    # A pulse makes the sums far more uneven along time than across the image.
    totals = sums()
    uneven = [total.std() / (total.mean() or 1) for total in totals]
    axis, rival = sorted(likely, key=lambda axis: -uneven[axis])[:2]
    if is_square:
        is_contested = uneven[axis] > 3 * uneven[odd[0]] and _pulse_share(totals[axis]) < 0.1
        return None if is_contested else odd[0]
    longest = all(shape[axis] > shape[other] for other in axes if other != axis)
    if uneven[axis] <= (1 if longest else 3) * uneven[rival]:
        return None
    if len(axes) == 3 and all(shape[axis] >= 2 * shape[other] for other in axes if other != axis):
        return axis
    if len(axes) == 3 and axis == axes[-1] and uneven[axis] > 3 * uneven[rival]:
        return axis
    if len(axes) == 2 and shape[rival] < _FEWEST_LISTED_PIXELS:
        return axis
    # But so does a patchy background along a list of pixels.
    own, others = (_pulse_share(totals[each]) for each in (axis, rival))
    is_patchy = own == 1 and _is_abrupt(totals[axis]) and len(axes) == 2
    is_band = 0.25 < own < 1 and others < own and len(axes) == 2  # An image's bright half.
    return None if is_patchy or is_band or others < own / 2 else axis


def _pulse_share(totals: Array) -> float:
    """The share of places that a few clear peaks cover, or 1 if there are none, or many."""
    floor = np.quantile(totals, 0.1)
    height = totals.max() - floor
    if height < 8 * math.sqrt(floor + 1):
        return 1.0
    above = totals > floor + 0.6 * height
    decided = above[above | (totals < floor + 0.4 * height)]
    peaks = np.sum(decided[1:] & ~decided[:-1])
    return float(above.mean()) if peaks <= _MOST_RETURNS else 1.0


def _is_abrupt(totals: Array) -> bool:
    """Whether it often steps further at once than a pulse or counting noise would."""
    steps = np.abs(np.diff(totals))
    noise = np.sqrt(totals[1:] + totals[:-1])
    return bool(np.sum(steps > np.maximum(0.3 * np.ptp(totals), 4 * noise)) > _MOST_RETURNS)
