"""The likelihood pilot: a posterior over coarse delays, with "no target" as one more hypothesis.

Over a cell the detections are nearly Poisson, with exposure E = N - S/2. Let the rate be
b (1 + ρ g), where g is the pulse at some delay. With b profiled out, the log-likelihood ratio
against no target is

    Σ S log(1 + ρ g)  -  (Σ S) log(1 + ρ Σ E g / Σ E),

two short correlations. A background's shape h weighs E, so that ρ is the local ratio.
It is taken for a few ratios ρ, from the faintest that could be seen.
Delays are scored `LANES` at a time, in *blocks*, and only where a photon is within reach.
"""

import math
from typing import NamedTuple

import numpy as np

from ded_stream.compiled import inlined, subroutine
from ded_stream.estimation.pixel.pilot_grid import LADDER_FOOT, LADDER_RUNGS, PilotGrid
from ded_stream.estimation.pixel.rates import Theta
from ded_stream.estimation.pixel.running_totals import (
    Pixel,
    RunningTotals,
    list_lit_cells,
    reveal,
    reveal_each,
)
from ded_stream.estimation.pixel.workspace import Workspace
from ded_stream.estimation.simd.elementary import decay, log1p
from ded_stream.estimation.simd.vectors import (
    LANES,
    aligned_zeros,
    if_less,
    lane_numbers,
    largest,
    load,
    spread,
    store,
    total,
)
from ded_stream.model.arrays import Integers, Singles

_RUNGS = (0, 3, 6, 9)  # Above the faintest, each as likely as the others.
_RUNG_COUNT = len(_RUNGS)
_NEGLIGIBLE = 25.0  # A log-likelihood ratio this far below the best adds nothing to the posterior.
_NEVER = -1e30


class Scores(NamedTuple):
    """Room for one pixel's pilot."""

    hits: Singles
    """For each slot of the grid."""
    exposure: Singles
    lit: Integers
    blocks: Integers
    """The first cell of each block that is scored. What follows is in the order of this list."""
    ratios: Singles
    """The log-likelihood ratio by block, rung and lane."""
    best: Singles
    """Its maximum over the rungs."""


def make_scores(grid: PilotGrid) -> Scores:
    blocks = -(-grid.cells // LANES)
    hits, exposure = np.zeros((2, len(grid.starts)), np.float32)
    return Scores(
        hits,
        exposure,
        np.empty(grid.cells + 1, np.int64),
        np.empty(blocks, np.int64),
        aligned_zeros(blocks * _RUNG_COUNT * LANES, np.float32),
        aligned_zeros(blocks * LANES, np.float32),
    )


class PilotScan(NamedTuple):
    """What scoring a pixel found. The rest is in `Scores`."""

    blocks: int
    rung: int
    hits: float
    exposure: float
    peak: int
    """The place of the greatest ratio in `Scores.best`."""


@subroutine
def survey_delays(
    pixel: Pixel, work: Workspace, grid: PilotGrid, scores: Scores, ignored: tuple[int, int]
) -> PilotScan:
    """Score a pixel that has a detection, as if the `ignored` range of bins were not watched."""
    blocks = _choose_blocks(pixel, work.totals, grid, scores)
    hits, exposure = _fill_slots(pixel, work, grid, scores, blocks, ignored)
    faintest = (2.5 * math.sqrt(hits * grid.duty) + 1) / hits
    rung = min(max(int(2 * math.log2(faintest) - LADDER_FOOT + 0.5), 0), LADDER_RUNGS // 2)
    peak = _score_blocks(grid, scores, blocks, rung, hits, exposure)
    return PilotScan(blocks, rung, hits, exposure, peak)


@subroutine
def pilot_at(
    peak: int, survey: PilotScan, grid: PilotGrid, scores: Scores, shape: Singles, width: float
) -> Theta:
    """A rough estimate from one peak of `scores.best`."""
    cell = scores.blocks[peak // LANES] + peak % LANES
    centre = cell + 0.5 + _vertex(scores.best[: survey.blocks * LANES], peak)
    signal, background = _share_out(grid, scores, cell, survey.hits, survey.exposure)
    level = shape[min(cell * grid.width + grid.width // 2, len(shape) - 1)]
    return Theta(signal * level, centre * grid.width, background, width)


@inlined
def _choose_blocks(pixel: Pixel, totals: RunningTotals, grid: PilotGrid, scores: Scores) -> int:
    """List the blocks from which the pulse would reach a photon, and return how many."""
    if pixel.detected > len(scores.blocks):
        for block in range(len(scores.blocks)):
            scores.blocks[block] = block * LANES
        return len(scores.blocks)
    lit = list_lit_cells(totals, pixel, grid.width, grid.cells, scores.lit)
    count = unlisted = 0
    for lap in (-grid.ring, 0, grid.ring):
        for cell in scores.lit[:lit]:
            last = cell + lap - grid.first
            first = max((last - len(grid.shape) + 1) & -LANES, unlisted)
            while first <= min(last, grid.cells - 1):
                scores.blocks[count] = first
                count += 1
                unlisted = first = first + LANES
    return count


@inlined
def _fill_slots(
    pixel: Pixel,
    work: Workspace,
    grid: PilotGrid,
    scores: Scores,
    blocks: int,
    ignored: tuple[int, int],
) -> tuple[float, float]:
    """Sum S and E over each slot that the blocks need, and return the sums over all bins."""
    totals = work.totals
    low, high = ignored
    is_weighted = work.excess[len(work.excess) - 1] != 0
    reveal(totals, pixel, low, high)
    end = 0
    for block in scores.blocks[:blocks]:
        first, end = max(block, end), block + LANES + len(grid.shape) - 1
        reveal_each(totals, pixel, grid.starts[first : end + 1])
        for slot in range(np.uint64(first), np.uint64(end)):
            start, stop = grid.starts[slot], grid.ends[slot]
            found = np.float32(totals.detected[stop] - totals.detected[start])
            trials = np.float32(totals.armed[stop] - totals.armed[start])
            scores.hits[slot] = found
            scores.exposure[slot] = trials - np.float32(0.5) * found
        for slot in range(np.uint64(first), np.uint64(end if is_weighted else 0)):
            scores.exposure[slot] += work.excess[grid.ends[slot]] - work.excess[grid.starts[slot]]
        for slot in range(np.uint64(first), np.uint64(end if low < high else 0)):
            begin = max(int(np.int64(grid.starts[slot])), low)
            finish = min(int(np.int64(grid.ends[slot])), high)
            if begin < finish:
                hits, exposure = _between(begin, finish, work)
                scores.hits[slot] -= hits
                scores.exposure[slot] = max(scores.exposure[slot] - exposure, 0.0)
    hits, exposure = _between(low, high, work)
    whole = pixel.armed - pixel.detected / 2 + work.excess[len(work.excess) - 1]
    return max(pixel.detected - hits, 1.0), max(whole - exposure, 0.5)


@inlined
def _between(first: int, end: int, work: Workspace) -> tuple[float, float]:
    """S and E over a range of bins."""
    hits = float(work.totals.detected[end] - work.totals.detected[first])
    trials = work.totals.armed[end] - work.totals.armed[first]
    return hits, trials - 0.5 * hits + (work.excess[end] - work.excess[first])


@inlined
def _score_blocks(
    grid: PilotGrid, scores: Scores, blocks: int, rung: int, hits: float, exposure: float
) -> int:
    """Fill in the log-likelihood ratios, and return the place of the greatest in `best`."""
    top, top_place = spread(_NEVER), spread(0.0)
    for block in range(blocks):
        first = scores.blocks[block]
        # One loop for all five sums, so that none waits on its own last addition.
        seen = faintest = faint = strong = strongest = spread(0.0)
        for tap in grid.taps:
            seen += grid.shape[tap] * load(scores.exposure, first + tap)
            found = load(scores.hits, first + tap)
            faintest += grid.gains[np.uint64(rung + _RUNGS[0]), tap] * found
            faint += grid.gains[np.uint64(rung + _RUNGS[1]), tap] * found
            strong += grid.gains[np.uint64(rung + _RUNGS[2]), tap] * found
            strongest += grid.gains[np.uint64(rung + _RUNGS[3]), tap] * found
        seen *= 1 / exposure
        best = spread(_NEVER)
        for step, gain in enumerate((faintest, faint, strong, strongest)):
            ratio = gain - hits * log1p(grid.ratios[rung + _RUNGS[step]] * seen)
            ratio = if_less(lane_numbers(), grid.cells - first, ratio, _NEVER)
            store(scores.ratios, (block * _RUNG_COUNT + step) * LANES, ratio)
            best = if_less(best, ratio, ratio, best)
        store(scores.best, block * LANES, best)
        top_place = if_less(top, best, lane_numbers() + block * LANES, top_place)
        top = if_less(top, best, best, top)
    return int(largest(if_less(top, largest(top), 0.0, top_place)))


@inlined
def _vertex(values: Singles, peak: int) -> float:
    """How far from `peak` the parabola through it and its neighbours has its top."""
    if peak == 0 or peak == len(values) - 1:
        return 0.0
    left, right = values[peak] - values[peak - 1], values[peak] - values[peak + 1]
    return float(0.5 * (left - right) / (left + right)) if 0 < left + right < -_NEVER / 2 else 0.0


@inlined
def _share_out(
    grid: PilotGrid, scores: Scores, cell: int, hits: float, exposure: float
) -> tuple[float, float]:
    """The signal and background that explain the detections in and outside the pulse's core."""
    core_hits = core_exposure = core_seen = seen = 0.0
    for tap in range(len(grid.shape)):
        inside, watched = grid.shape[tap] >= grid.core, scores.exposure[cell + tap]
        core_hits += inside * scores.hits[cell + tap]
        core_exposure += inside * watched
        core_seen += inside * watched * grid.shape[tap]
        seen += watched * grid.shape[tap]
    core_seen = max(core_seen, 0.1)
    background = (hits * core_seen - core_hits * seen) / (
        exposure * core_seen - core_exposure * seen
    )
    if not 0 <= background <= hits / exposure:
        background = 0.1 * hits / exposure
    excess = max(core_hits - background * core_exposure, 0.5 * math.sqrt(core_hits), 0.1)
    return excess / core_seen * grid.cells * grid.width, background


@subroutine
def posterior_near(delay: float, survey: PilotScan, grid: PilotGrid, scores: Scores) -> float:
    """The posterior mass within reach of `delay`. Beforehand, a target is as likely as none."""
    blocks, rung, hits, _, peak = survey
    centre, top = delay / grid.width - 0.5, max(scores.best[peak], 0.0)
    near = anywhere = spread(0.0)
    for block in range(blocks):
        if largest(load(scores.best, block * LANES)) < top - _NEGLIGIBLE:
            continue
        mass = spread(0.0)
        for step in range(_RUNG_COUNT):
            mass += decay(top - load(scores.ratios, (block * _RUNG_COUNT + step) * LANES))[0]
        away = lane_numbers() + (scores.blocks[block] - centre)
        away = if_less(away, 0.0, 0.0 - away, away)
        away = if_less(away, grid.ring / 2, away, grid.ring - away)
        inside = (grid.reach + 0.5) - away
        near += mass * if_less(inside, 0.0, 0.0, if_less(inside, 1.0, inside, 1.0))
        anywhere += mass

    elsewhere = float(grid.cells * _RUNG_COUNT)  # No target.
    unscored = grid.cells - min(blocks * LANES, grid.cells)
    if unscored:  # With no photon in reach, a target would only have taken some of the others.
        elsewhere += unscored * math.exp(-hits * math.log1p(grid.ratios[rung]))
    return float(total(near) / (total(anywhere) + elsewhere * math.exp(-top)))
