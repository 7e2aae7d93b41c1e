"""What a sample of the pixels adds to the checks of the whole frame.

One pixel seldom has the photons to show a wrong model. Pixels share a rig, so their residuals are
lined up on each one's return, to be summed.
"""

import math
from typing import NamedTuple

import numpy as np

from ded_stream.compiled import inlined, subroutine
from ded_stream.estimation.pixel import workspace
from ded_stream.estimation.pixel.pilot import PilotScan, Scores, pilot_at
from ded_stream.estimation.pixel.pilot_grid import PilotGrid
from ded_stream.estimation.pixel.rates import Theta, bin_of, log_broadening, render
from ded_stream.estimation.pixel.running_totals import Pixel
from ded_stream.estimation.pixel.tables import Template
from ded_stream.estimation.pixel.workspace import HITS, RATE, TRIALS, Workspace
from ded_stream.estimation.simd.elementary import decay
from ded_stream.estimation.simd.vectors import LANES, if_less, lane_numbers, largest, load, store
from ded_stream.estimation.simd.vectors import spread as in_every_lane
from ded_stream.model.arrays import Array, Singles

GROUPS, GROUPS_PER_SIGMA = 16, 2
"""Stretches of time, centred on the return."""

RESIDUAL, VARIANCE, BY_SIGNAL, BY_DELAY, BY_WIDTH = range(5)
"""For each group: S_r less its expectation, its variance, and that expectation's derivatives in
log signal, in the delay, and in log width."""

SIGNAL, RIVAL_SIGNAL, RIVAL_DELAY = range(3)
"""The return's signal; a second peak's over that, or 0 if there is none; and its delay after it."""

_MOST_SAMPLES = 512
_SURE_OF_A_RIVAL = 14.0  # The pilot's log-likelihood ratio.


class Evidence(NamedTuple):
    """A row for every `stride`-th pixel. It stays zero unless that pixel is valid."""

    stride: int
    groups: Singles
    """(samples, `GROUPS`, 5)."""
    returns: Singles
    """(samples, 3)."""
    free_spread: Singles
    """For every pixel: the delay's spread if the stated width is no likelier than another."""


def make_evidence(pixels: int) -> Evidence:
    stride = -(-pixels // _MOST_SAMPLES) | 1  # Odd, so that it meets every column of most images.
    samples = -(-pixels // stride)
    groups = np.zeros((samples, GROUPS, BY_WIDTH + 1), np.float32)
    return Evidence(
        stride, groups, np.zeros((samples, 3), np.float32), np.zeros(pixels, np.float32)
    )


def forget_pixels(evidence: Evidence, unwanted: Array) -> None:
    """Clear the rows of the pixels that a mask marks."""
    evidence.groups[unwanted[:: evidence.stride]] = 0.0
    evidence.returns[unwanted[:: evidence.stride]] = 0.0


@subroutine
def add_residuals(
    out: Singles, theta: Theta, pixel: Pixel, work: Workspace, template: Template
) -> None:
    rendered = render(theta, pixel, work, template)
    rows, stride = work.rows, work.stride
    log_width, per_step = log_broadening(theta.width, template)
    for i in range(work.margin, work.margin + rendered.length, LANES):
        miss, hit = decay(load(rows, i + RATE * stride))
        survivors = load(rows, i + TRIALS * stride) * miss
        store(rows, i + HITS * stride, load(rows, i + HITS * stride) - survivors * hit / miss)
        store(rows, i + RATE * stride, survivors * hit)
        store(rows, i + TRIALS * stride, survivors)

    pace = GROUPS_PER_SIGMA / (template.sigma * math.exp(log_width))
    by_log_width = 1 / per_step if per_step > 0 else 0.0
    for i in range(rendered.length):
        place = _after(bin_of(i, rendered) + 0.5, theta.delay, template) * pace + GROUPS / 2
        if 0 <= place < GROUPS:
            group, at = np.uint64(place), np.uint64(work.margin + i)
            survivors = _entry(work, TRIALS, at)
            out[group, RESIDUAL] += _entry(work, HITS, at)
            out[group, VARIANCE] += _entry(work, RATE, at)
            out[group, BY_SIGNAL] += (
                survivors * _entry(work, workspace.BY_SIGNAL, at) * theta.signal
            )
            out[group, BY_DELAY] += survivors * _entry(work, workspace.BY_DELAY, at)
            out[group, BY_WIDTH] += survivors * _entry(work, workspace.BY_WIDTH, at) * by_log_width


@subroutine
def add_peaks(
    out: Singles,
    theta: Theta,
    survey: PilotScan,
    work: Workspace,
    template: Template,
    grid: PilotGrid,
    scores: Scores,
) -> None:
    """The rival is the pilot's best peak among the delays that are clear of this return."""
    out[SIGNAL] = theta.signal
    overlap = grid.extent * math.exp(max(log_broadening(theta.width, template)[0], 0.0))
    top = top_place = in_every_lane(0.0)
    for block in range(survey.blocks):
        away = lane_numbers() + (scores.blocks[block] + 0.5 - theta.delay / grid.width)
        away = if_less(away, 0.0, 0.0 - away, away)
        away = if_less(away, grid.ring / 2, away, grid.ring - away)
        ratio = if_less(overlap, away, load(scores.best, block * LANES), 0.0)
        top_place = if_less(top, ratio, lane_numbers() + block * LANES, top_place)
        top = if_less(top, ratio, ratio, top)
    if largest(top) > _SURE_OF_A_RIVAL:
        peak = int(largest(if_less(top, largest(top), 0.0, top_place)))
        rival = pilot_at(peak, survey, grid, scores, work.shape, theta.width)
        out[RIVAL_SIGNAL] = rival.signal / theta.signal
        out[RIVAL_DELAY] = _after(rival.delay, theta.delay, template)


@inlined
def _entry(work: Workspace, row: int, at: np.uint64) -> float:
    return float(work.rows[at + np.uint64(row * work.stride)])


@inlined
def _after(time: float, delay: float, template: Template) -> float:
    """The shorter way round the period."""
    after, half = time - delay, template.period / 2
    return after - template.period * (int(after > half) - int(after < -half))
