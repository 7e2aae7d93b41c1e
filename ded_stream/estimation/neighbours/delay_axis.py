"""The delays that a surface may have, and how likely each is before its own photons are seen."""

import math
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from ded_stream.compiled import inlined
from ded_stream.model.arrays import Floats

_CELL_IN_WIDTHS, _MOST_CELLS = 4.0, 4096
_ANYWHERE = 0.05  # The least share of the prior that is uniform.
_UNIFORM_PIXELS = 300.0  # So that one false surface cannot vouch for itself.


class DelayAxis(NamedTuple):
    """In bins."""

    width: float
    """The pulse's."""
    bins: int
    period: float
    """Huge if unknown."""
    log_prior: Floats
    """For equal cells of the bins: the log of the prior's density there, times `width`."""


def uniform_axis(width: float, bins: int, period: float) -> DelayAxis:
    cells = min(math.ceil(bins / (_CELL_IN_WIDTHS * width)), _MOST_CELLS)
    return DelayAxis(width, bins, period, np.full(cells, min(math.log(width / bins), 0.0)))


def with_surfaces(axis: DelayAxis, delays: Floats, pixels: Floats) -> DelayAxis:
    """Expect more surfaces near those at `delays`, which cover so many pixels each."""
    cells = len(axis.log_prior)
    seen = np.bincount(cells_of(axis, delays), pixels, cells)
    uniform = (_ANYWHERE * seen.sum() + _UNIFORM_PIXELS) / cells
    weights = gaussian_filter1d(seen.astype(float), 1.0) + uniform
    return axis._replace(log_prior=np.log(weights / weights.mean() * axis.width / axis.bins))


def cells_of(axis: DelayAxis, delays: Floats) -> np.ndarray:
    """The cell of `log_prior` for each delay: the first for NaN."""
    cells = len(axis.log_prior)
    return np.clip(np.nan_to_num(delays) * (cells / axis.bins), 0, cells - 1).astype(np.int64)


@inlined
def log_prior_at(axis: DelayAxis, delay: float) -> float:
    cells = len(axis.log_prior)
    return float(axis.log_prior[int(min(max(delay * cells / axis.bins, 0.0), cells - 1.0))])


@inlined
def wrapped(difference: float, period: float) -> float:
    """The same difference of delays, within half a period of zero."""
    if abs(difference) < 0.5 * period:
        return difference
    return float(difference - period * np.rint(difference / period))
