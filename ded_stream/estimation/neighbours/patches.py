"""The few surfaces that each block of pixels chooses among, as small planes.

A patch is fitted to the pixels that chose it, and to those that chose its continuation in the
blocks around: as many rings of blocks as it needs for enough photons.
"""

import math
from itertools import product
from typing import NamedTuple

import numpy as np

from ded_stream.compiled import inlined, kernel, subroutine
from ded_stream.estimation.neighbours.bands import ROWS_PER_BAND, Bands
from ded_stream.estimation.neighbours.delay_axis import DelayAxis, log_prior_at, wrapped
from ded_stream.estimation.neighbours.evidence import (
    EXCESS,
    EXPECTED,
    INFORMATION,
    LOG_RATIO,
    PILE_UP,
    SCORE,
)
from ded_stream.estimation.neighbours.planes import (
    ACROSS,
    BLOCK,
    DELAY,
    DOWN,
    LOG_ODDS,
    PATCHES_PER_BLOCK,
    SIGNAL,
    from_middle,
    no_planes,
)
from ded_stream.model.arrays import Floats, Singles

_SAME = 1.5  # In pulse widths: patches that come this close are one surface.
_USUAL_SLOPE = 0.4  # In pulse widths per pixel.
_ENOUGH_PHOTONS = 40.0
_MOST_RINGS = 3
_LEAST_MEMBERS = 0.3
_FREEDOM = 5.0  # What choosing its slopes, signal and pixels gains a patch of noise.
_HOPELESS, _CERTAIN = -4.0, 12.0  # Log odds.
_NEAREST_FIRST = np.array(
    sorted(product(range(-2, 3), repeat=2), key=lambda step: math.hypot(*step))
)


class _Moments(NamedTuple):
    """Sums over a patch's pixels, which lie y rows and x columns from its block's middle.

    Each pixel has information i and score u for the delay.
    """

    i: float
    iy: float
    ix: float
    iyy: float
    ixy: float
    ixx: float
    u: float
    uy: float
    ux: float
    signal: float
    """Weighted by `exposure`."""
    exposure: float
    log_ratio: float
    photons: float
    pile_up: float
    unexplained: float
    """The photons beyond those expected, that texture does not account for."""


# What follows those sums in an array of moments: the patch's number of pixels, the excess variance
# of their photons and what a texture of 1 would make that, and the most that one pixel proves.
MEMBERS, _DISPERSION, _UNIT_DISPERSION, _BEST_PIXEL = range(len(_Moments._fields), 19)


def no_moments(patches: Floats) -> Floats:
    return np.zeros((*patches.shape[:3], _BEST_PIXEL + 1))


def add_moments(
    patches: Floats, evidence: Singles, chances: Singles, size: int, texture: float, bands: Bands
) -> Floats:
    """Sum the pixels' evidence by patch, weighted by the `chances` of cells of this size."""
    moments = no_moments(patches)
    bands.run(_add_moments, len(evidence), patches, evidence, chances, size, texture, moments)
    return moments


def texture_of(moments: Floats) -> float:
    """Return `Observations.texture`."""
    dispersion, unit = (moments[..., field].sum() for field in (_DISPERSION, _UNIT_DISPERSION))
    return float(np.clip(dispersion / (unit + 1), 0, 1))


def renew(
    patches: Floats, moments: Floats, proposals: Floats, axis: DelayAxis, bands: Bands
) -> Floats:
    """Each block's next patches: its own and its neighbours', fitted again, then proposals."""
    renewed = no_planes(*patches.shape[:3])
    height = ROWS_PER_BAND // BLOCK
    bands.run(_renew, len(patches), patches, moments, proposals, axis, renewed, height=height)
    return renewed


@kernel
def _add_moments(
    first_row: int,
    end_row: int,
    patches: Floats,
    evidence: Singles,
    chances: Singles,
    size: int,
    texture: float,
    out: Floats,
) -> None:
    for row in range(first_row, end_row):
        for column in range(evidence.shape[1]):
            y, x = from_middle(row, 1), from_middle(column, 1)
            shares = chances[row // size, column // size]
            for patch in range(PATCHES_PER_BLOCK):
                share = np.float64(shares[patch])
                if share < 0.01:
                    continue
                signal = patches[row // BLOCK, column // BLOCK, patch, SIGNAL]
                own = evidence[row, column, patch]
                i, u = share * own[INFORMATION], share * own[SCORE]
                photons, log_ratio = share * own[EXPECTED], share * own[LOG_RATIO]
                excess = share * own[EXCESS]
                damping = 1 / (1 + 0.2 * own[EXPECTED]) ** 2  # Or the brightest would decide.
                terms = (
                    i, i * y, i * x, i * y * y, i * x * y, i * x * x, u, u * y, u * x,
                    photons + excess, photons / signal, log_ratio, photons,
                    share * own[PILE_UP], excess / (1 + texture * own[EXPECTED]), share,
                    share * (own[EXCESS] ** 2 - own[EXPECTED]) * damping,
                    photons * own[EXPECTED] * damping,
                )  # fmt: skip
                sums = out[row // BLOCK, column // BLOCK, patch]
                for index in range(len(terms)):
                    sums[index] += terms[index]
                sums[_BEST_PIXEL] = max(sums[_BEST_PIXEL], log_ratio)


@kernel
def _renew(
    first: int,
    end: int,
    patches: Floats,
    moments: Floats,
    proposals: Floats,
    axis: DelayAxis,
    renewed: Floats,
) -> None:
    for row in range(first, end):
        for column in range(patches.shape[1]):
            kept = renewed[row, column]
            count = _inherit(kept, row, column, patches, moments, axis)
            for proposal in proposals[row, column]:
                if count < PATCHES_PER_BLOCK and not math.isnan(proposal[DELAY]):
                    for field in range(len(proposal)):
                        kept[count, field] = proposal[field]
                    count += _is_new(kept, count, axis)
            if count < PATCHES_PER_BLOCK:
                kept[count, DELAY] = math.nan
                kept[count, LOG_ODDS] = 0.0


@inlined
def _inherit(
    kept: Floats, row: int, column: int, patches: Floats, moments: Floats, axis: DelayAxis
) -> int:
    """Fit the patches of a block and those around it into `kept`. Return how many hold."""
    count, members = 0, 0.0
    for patch in range(PATCHES_PER_BLOCK):
        members += moments[row, column, patch, MEMBERS]
    # A block that has found no surface looks further for one.
    for near in range(9 if members > BLOCK**2 / 2 else len(_NEAREST_FIRST)):
        down, across = _NEAREST_FIRST[near, 0], _NEAREST_FIRST[near, 1]
        if not (0 <= row + down < patches.shape[0] and 0 <= column + across < patches.shape[1]):
            continue
        for patch in range(PATCHES_PER_BLOCK):
            at = row + down, column + across, patch
            if moments[at][MEMBERS] < _LEAST_MEMBERS or count == PATCHES_PER_BLOCK:
                continue
            source, new = patches[at], kept[count]
            if near >= 9 and source[LOG_ODDS] <= 0:
                continue
            new[DELAY] = source[DELAY] - BLOCK * (down * source[DOWN] + across * source[ACROSS])
            new[DOWN] = source[DOWN]
            new[ACROSS] = source[ACROSS]
            if _is_new(kept, count, axis):
                _fit(new, row, column, patches, moments, axis)
                count += new[LOG_ODDS] > _HOPELESS and _is_new(kept, count, axis)
    return count


@inlined
def _is_new(kept: Floats, last: int, axis: DelayAxis) -> bool:
    for other in range(last):
        gap = abs(wrapped(kept[other, DELAY] - kept[last, DELAY], axis.period))
        tilt = abs(kept[other, DOWN] - kept[last, DOWN]) + abs(
            kept[other, ACROSS] - kept[last, ACROSS]
        )
        if max(gap, 1.5 * tilt) < _SAME * axis.width:
            return False
    return True


@subroutine
def _fit(
    plane: Floats, row: int, column: int, patches: Floats, moments: Floats, axis: DelayAxis
) -> None:
    """Move a block's `plane` by one scoring step, and fill in its signal and odds."""
    rows, columns = patches.shape[:2]
    total = _Moments(0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
    best_pixel = log_odds = 0.0
    for ring in range(_MOST_RINGS + 1):
        for r in range(max(row - ring, 0), min(row + ring + 1, rows)):
            stride = 1 if abs(r - row) == ring else 2 * ring
            for c in range(column - ring, column + ring + 1, stride):
                if not 0 <= c < columns:
                    continue
                y, x = BLOCK * (r - row), BLOCK * (c - column)
                for patch in range(PATCHES_PER_BLOCK):
                    if not moments[r, c, patch, MEMBERS]:
                        continue
                    other = patches[r, c, patch]
                    gap = other[DELAY] - (plane[DELAY] + y * plane[DOWN] + x * plane[ACROSS])
                    gap = wrapped(gap, axis.period)
                    down, across = other[DOWN] - plane[DOWN], other[ACROSS] - plane[ACROSS]
                    if abs(gap - 0.5 * (y * down + x * across)) < _SAME * axis.width:
                        total = _joined(total, moments[r, c, patch], y, x, gap, down, across)
                        best_pixel = max(best_pixel, moments[r, c, patch, _BEST_PIXEL])
        # One pixel alone is not a surface: it has a label of its own.
        log_odds = total.log_ratio - best_pixel + log_prior_at(axis, plane[DELAY]) - _FREEDOM
        if total.i * axis.width**2 > _ENOUGH_PHOTONS and log_odds > _CERTAIN:
            break
    plane[LOG_ODDS] = log_odds if total.signal > 0 and total.i > 0 else -math.inf
    # The prior on slopes has a heavy tail: a floor is far steeper than most things.
    steepness = 0.5 * (plane[DOWN] ** 2 + plane[ACROSS] ** 2)
    _move(plane, total, 1 / ((_USUAL_SLOPE * axis.width) ** 2 + steepness))


@inlined
def _joined(
    total: _Moments, sums: Floats, y: float, x: float, gap: float, down: float, across: float
) -> _Moments:
    """Add the sums of a patch (y, x) pixels away, whose plane differs by (gap, down, across)."""
    i, iy, ix, iyy, ixy, ixx = sums[0], sums[1], sums[2], sums[3], sums[4], sums[5]
    u = sums[6] + gap * i + down * iy + across * ix
    uy = sums[7] + gap * iy + down * iyy + across * ixy
    ux = sums[8] + gap * ix + down * ixy + across * ixx
    return _Moments(
        total.i + i,
        total.iy + iy + y * i,
        total.ix + ix + x * i,
        total.iyy + iyy + y * (2 * iy + y * i),
        total.ixy + ixy + y * ix + x * (iy + y * i),
        total.ixx + ixx + x * (2 * ix + x * i),
        total.u + u,
        total.uy + uy + y * u,
        total.ux + ux + x * u,
        total.signal + sums[9],
        total.exposure + sums[10],
        total.log_ratio + sums[11],
        total.photons + sums[12],
        total.pile_up + sums[13],
        total.unexplained + sums[14],
    )


@inlined
def _move(plane: Floats, m: _Moments, stiffness: float) -> None:
    """Solve the normal equations, with a prior of this precision on each slope."""
    # Under pile-up, a brighter surface looks like a nearer one, so the two move together.
    lead = m.pile_up / m.photons
    y, x = m.iy / m.i, m.ix / m.i
    yy, xy, xx = m.iyy - y * m.iy + stiffness, m.ixy - y * m.ix, m.ixx - x * m.ix + stiffness
    pull_down = m.uy - y * m.u - stiffness * plane[DOWN]
    pull_across = m.ux - x * m.u - stiffness * plane[ACROSS]
    down = (xx * pull_down - xy * pull_across) / (xx * yy - xy * xy)
    across = (yy * pull_across - xy * pull_down) / (xx * yy - xy * xy)
    step = (m.u - lead * m.unexplained) / m.i
    plane[SIGNAL] = m.signal / m.exposure * math.exp(min(max(-lead * step, -1.0), 1.0))
    plane[DELAY] += step - y * down - x * across
    plane[DOWN] += down
    plane[ACROSS] += across
