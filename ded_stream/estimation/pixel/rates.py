"""The rate in each bin under a return, and its derivatives, beside that bin's counts."""

import math
from typing import NamedTuple

import numpy as np

from ded_stream.compiled import inlined, subroutine
from ded_stream.estimation.pixel.jitter import add_jitter
from ded_stream.estimation.pixel.running_totals import Pixel, reveal
from ded_stream.estimation.pixel.tables import Template
from ded_stream.estimation.pixel.workspace import (
    BY_DELAY,
    BY_SIGNAL,
    BY_WIDTH,
    HITS,
    RATE,
    SHAPE,
    TRIALS,
    Workspace,
)
from ded_stream.estimation.simd.vectors import LANES, Lanes, load, rises, spread, store
from ded_stream.model.arrays import Singles


class Theta(NamedTuple):
    """The parameters, or a vector in their space."""

    signal: float
    delay: float
    background: float
    width: float
    """A place in the template's list of widths."""


class Rendered(NamedTuple):
    """Which bins the rows hold, and the counts of all the others."""

    length: int
    first: int
    """The rows start at this bin."""
    split: int
    """After so many entries the period wraps, and they go on from bin `second`."""
    second: int
    other_trials: float
    """Weighted by the background's shape."""
    other_hits: float


@inlined
def render(theta: Theta, pixel: Pixel, work: Workspace, template: Template) -> Rendered:
    """Fill the workspace's rows, in order of time. They end with `LANES` bins never armed."""
    return _render(theta, pixel, work, template, np.bool_(True))


@inlined
def render_rates(theta: Theta, pixel: Pixel, work: Workspace, template: Template) -> Rendered:
    """The same, but `BY_DELAY` and `BY_WIDTH` may be left as they were."""
    return _render(theta, pixel, work, template, np.bool_(len(template.jitter) > 0))


@subroutine
def _render(
    theta: Theta, pixel: Pixel, work: Workspace, template: Template, slopes: np.bool_
) -> Rendered:
    totals, rows, stride = work.totals, work.rows, work.stride
    k = min(int(theta.width), len(template.widths) - 2)
    wider = theta.width - k
    next_width = (template.phases + 1) * template.stride
    other_trials = pixel.armed + work.excess[template.bins]
    other_hits = pixel.detected
    length = split = leading = second = 0

    # The period's wrap may cut the return in two, and each part has its own place among the bins.
    lead, span = template.widths[k, 1], template.widths[k, 2]
    delay = theta.delay + template.period * (theta.delay + lead < 0)
    limit = template.bins
    for part in range(2):
        first = max(math.ceil(delay + lead), 0)
        end = max(min(math.ceil(delay + lead + span), limit), first)
        entry, blend = _locate(template, delay)
        entry += k * next_width
        delay = theta.delay - template.period * (theta.delay + lead >= 0)
        if first == end:
            continue
        if part == 0:
            leading, split = first, end - first
        second = limit = first
        reveal(totals, pixel, first, end)
        other_trials -= totals.armed[end] - totals.armed[first]
        other_trials -= work.excess[end] - work.excess[first]
        other_hits -= totals.detected[end] - totals.detected[first]
        for r in range(first, end, LANES):
            at = work.margin + length + r - first
            share = _look_up(template.share, entry + r, template.stride, blend)
            if slopes or wider:
                slope = _look_up(template.slope, entry + r, template.stride, blend)
                widening = _look_up(template.share, entry + next_width + r, template.stride, blend)
                widening -= share
                if wider:
                    share += wider * widening
                    other = _look_up(template.slope, entry + next_width + r, template.stride, blend)
                    slope += wider * (other - slope)
                store(rows, at + BY_DELAY * stride, theta.signal * slope)
                store(rows, at + BY_WIDTH * stride, theta.signal * widening)
            shape = load(work.shape, r)
            store(rows, at + TRIALS * stride, rises(totals.armed, r, 1))
            store(rows, at + HITS * stride, rises(totals.detected, r, 1))
            store(rows, at + SHAPE * stride, shape)
            store(rows, at + RATE * stride, theta.signal * share + theta.background * shape)
            store(rows, at + BY_SIGNAL * stride, share)
        length += end - first

    if len(template.jitter) and length:
        add_jitter(rows, stride, work.margin, length, template.jitter, template.jitter_step)
    for row in range(BY_WIDTH + 1):
        store(rows, work.margin + row * stride + length, spread(row > HITS))
    return Rendered(length, leading, split, second, max(other_trials, other_hits), other_hits)


@inlined
def bin_of(entry: int, rendered: Rendered) -> int:
    """The bin that an entry of the rows is for."""
    before_wrap = entry < rendered.split
    return rendered.first + entry if before_wrap else rendered.second + entry - rendered.split


@inlined
def log_broadening(width: float, template: Template) -> tuple[float, float]:
    """The logarithm of a width over the stated one, and its derivative in `Theta.width`."""
    k = min(int(width), len(template.widths) - 2)
    slope = template.widths[k + 1, 0] - template.widths[k, 0]
    return template.widths[k, 0] + (width - k) * slope, slope


@inlined
def _locate(template: Template, delay: float) -> tuple[int, float]:
    """For the narrowest width: bin 0's entry, and how far it is towards the next phase."""
    begin = delay + template.start
    first = math.ceil(begin)
    place = (first - begin) * template.phases
    phase = min(int(place), template.phases - 1)
    return phase * template.stride - first, place - phase


@inlined
def _look_up(table: Singles, entry: int, stride: int, blend: float) -> Lanes:
    below = load(table, entry)
    return below + blend * (load(table, entry + stride) - below)
