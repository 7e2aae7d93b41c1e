"""From the numbers in a file to whole ticks within a period."""

from typing import Any

import numpy as np

from ded_stream.errors import DedStreamError
from ded_stream.files.readers.variables import PIECE, Numbers, piece
from ded_stream.model.arrays import Array, Integers
from ded_stream.model.rig import Rig

_SAMPLE = 2**16
_SLACK = 2e-3  # Of a tick: times that were stored on a tick's edge may have been rounded down.
_STEPS_IN_RANGE = 1e6


def is_whole(values: Array) -> bool:
    return values.dtype.kind != "f" or bool(np.all(values == np.floor(values)))


def survey(vector: Numbers, name: str) -> tuple[Any, Any, bool]:
    """The least and greatest value, and whether all are whole. Refuses what cannot be a time."""
    least, greatest, whole = [], [], True
    for start in range(0, vector.size, PIECE):
        values = piece(vector, start, start + PIECE)
        least.append(values.min().item())
        greatest.append(values.max().item())
        check_range(least[-1], greatest[-1], name)
        whole = whole and is_whole(values)
    return min(least, default=0), max(greatest, default=0), whole


def check_range(least: float, greatest: float, name: str) -> None:
    if not 0 <= least <= greatest < 2**62:
        raise DedStreamError(
            f"{name} holds {greatest if least >= 0 else least}, which is no time, index or "
            "count: correct the file, or choose another --variable. If it stands for no photon, "
            "give it as --no-photon"
        )


def finest_step(vector: Numbers) -> float:
    """The step of the grid that fractional times lie on or, if there is none, a fine one."""
    levels = np.unique(piece(vector, 0, _SAMPLE)).astype(np.float64)
    gaps = np.diff(levels)
    if len(gaps) >= 16:
        for digits in range(1, 8):  # Rounding removes what single precision or printing added.
            step = float(f"{gaps.min():.{digits}g}")
            offsets = (levels - levels[0]) / step
            if offsets[-1] < 2**40 and np.all(np.abs(offsets - np.rint(offsets)) < _SLACK):
                return step
    scale = max(levels[-1] - levels[0], levels[-1] / 100)
    return min(1.0, 10.0 ** float(np.floor(np.log10(scale / _STEPS_IN_RANGE))))


def to_ticks(values: Array, ticks_in_unit: float) -> Integers:
    if values.dtype.kind != "f" and abs(ticks_in_unit - 1) < 1e-12:
        return values.astype(np.int64)
    ticks = values.astype(np.float64) * ticks_in_unit
    if ticks.max(initial=0) >= 2**62:
        raise DedStreamError("the times are too long to count in ticks: check --tick")
    return np.floor(ticks * (1 + 4e-16) + _SLACK).astype(np.int64)


def fold(ticks: Integers, rig: Rig) -> tuple[Integers, Integers]:
    """Split ticks since a period's start into whole periods, and ticks within the last."""
    period = rig.cycle_s / rig.tick_s
    if ticks.max(initial=0) < rig.ticks:
        return np.zeros_like(ticks), ticks
    if abs(period - rig.ticks) < 1e-14 * period:
        return np.divmod(ticks, rig.ticks)
    periods, phase = np.divmod(np.where(ticks < rig.ticks, ticks, ticks + 0.5), period)
    return periods.astype(np.int64), np.minimum(phase.astype(np.int64), rig.ticks - 1)
