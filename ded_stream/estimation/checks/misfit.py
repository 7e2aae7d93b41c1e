"""How badly a fit explains its counts: Pearson's χ², over groups of bins chosen for each pixel.

Single bins hold too few detections for χ², and so many bins would drown any real fault. Groups
hold equal shares of a blend of the fitted signal and background, so each gets its part of them.
What a change of θ could still explain is projected out (Dzhaparidze and Nikulin's statistic),
which leaves a χ² whatever the estimator. A wrong width is the commonest fault, so that one degree
of freedom is tested apart from the rest.
"""

import math

import numpy as np

from ded_stream.estimation.returns.cells import BACKGROUND, DELAYS, SIGNALS, Cells
from ded_stream.estimation.returns.phases import Phases
from ded_stream.model.arrays import Array, Floats
from ded_stream.model.likelihood import detection_probability

CUTS = 64
"""The cells should cut the background into at least so many parts."""

POOR_FIT = 2.0
"""A misfit above this is seen in 1 % of the pixels that the model does describe."""

_MOST_GROUPS = 20
_DETECTIONS_A_GROUP = 5.0
_LEAST_DETECTIONS_A_GROUP = 2.0  # To make one group more than there are parameters.
_NEGLIGIBLE = 1e-6  # Of a gradient's squared length.
_MOST_MISFIT = 99.0

_erfc = np.vectorize(math.erfc, otypes=[np.float64])


def misfit_of(phases: Phases, cells: Cells, theta: Floats) -> Floats:
    """−log₁₀ of the chance of so poor a fit, up to 99. NaN where detections are too few to tell."""
    chance = detection_probability(cells.rates)
    expected = cells.armed * chance
    floor = cells.armed * detection_probability(theta[:, BACKGROUND, None])
    groups = _group(expected, floor, cells.detected.sum(axis=1), theta.shape[1])

    variance = _sum_groups(expected * (1 - chance), groups)
    used = variance > _NEGLIGIBLE
    scale = np.where(used, 1 / np.sqrt(variance), 0.0)
    residual = _sum_groups(cells.detected - expected, groups) * scale
    response = cells.armed * (1 - chance)
    curvature = phases.curvature(cells.edges[:, None, :-1], theta[:, DELAYS, None])
    widening = (theta[:, SIGNALS, None] * curvature).sum(axis=1)
    changes = *cells.gradient.swapaxes(0, 1), widening
    columns = [_sum_groups(change * response, groups) * scale for change in changes]

    counted, along = _project_out(columns, residual)
    left = used.sum(axis=1) - counted.sum(axis=0)
    freedoms = np.stack([counted[-1], np.maximum(left, 0)])
    tails = chi_square_tail(np.stack([along[-1] ** 2, (residual**2).sum(axis=1)]), freedoms)
    least = np.where(freedoms > 0, tails, 1.0).min(axis=0)
    either = np.where((freedoms > 0).all(axis=0), least * (2 - least), least)
    misfit = np.clip(-np.log10(either), 0.0, _MOST_MISFIT)
    return np.where(used.sum(axis=1) > theta.shape[1], misfit, np.nan)


def chi_square_tail(value: Floats, freedom: Array) -> Floats:
    """P(χ² > value), by its finite series: SciPy would take longer to import than this to run."""
    half, odd = np.minimum(value / 2, 600.0), freedom % 2 == 1
    tail = np.where(odd, _erfc(np.sqrt(half)), 0.0)
    term = np.exp(-half) * np.where(odd, 2 * np.sqrt(half / math.pi), 1.0)
    for step in range(int(freedom.max(initial=0)) // 2):
        tail += np.where(step < freedom // 2, term, 0.0)
        term *= half / (step + 1 + odd / 2)
    return tail


def _group(expected: Floats, floor: Floats, detections: Floats, parameters: int) -> Array:
    """Each cell's group."""
    number = np.clip(detections // _DETECTIONS_A_GROUP, 1, _MOST_GROUPS)
    enough = detections >= _LEAST_DETECTIONS_A_GROUP * (parameters + 1)
    number = np.where(enough, np.maximum(number, parameters + 1), number)[:, None]

    # The weaker of signal and background gets up to half the groups, if it can fill them.
    parts = np.stack([expected - floor, floor])
    totals = parts.sum(axis=2, keepdims=True)
    fair = totals / totals.sum(axis=0)
    affordable = np.minimum(totals / (_DETECTIONS_A_GROUP * number), 0.5)
    weaker = np.maximum(fair, affordable)
    shares = np.where(fair < 0.5, weaker, 1 - weaker[::-1])
    weights = (parts * (shares / np.maximum(totals, 1e-300))).sum(axis=0)
    middles = np.nan_to_num(np.cumsum(weights, axis=1) - weights / 2)
    return np.asarray(np.clip(middles * number, 0, number - 1).astype(np.int64))


def _sum_groups(values: Floats, groups: Array) -> Floats:
    pixels = len(values)
    places = groups + _MOST_GROUPS * np.arange(pixels)[:, None]
    sums = np.bincount(places.ravel(), values.ravel(), pixels * _MOST_GROUPS)
    return sums.astype(np.float64).reshape(pixels, _MOST_GROUPS)


def _project_out(columns: list[Floats], residual: Floats) -> tuple[Array, Floats]:
    """Take from `residual` all that lies along `columns`, in place, by Gram and Schmidt.

    Returns, for each column, whether it added a direction, and how much lay along that.
    """
    added, along = [], []
    lengths = [(column**2).sum(axis=1) for column in columns]
    for index, column in enumerate(columns):
        left = (column**2).sum(axis=1)
        new = left > _NEGLIGIBLE * lengths[index]
        unit = column * np.where(new, 1 / np.sqrt(left), 0.0)[:, None]
        added.append(new)
        along.append((unit * residual).sum(axis=1))
        for other in (*columns[index + 1 :], residual):
            other -= unit * (unit * other).sum(axis=1, keepdims=True)
    return np.array(added, np.int64), np.array(along)
