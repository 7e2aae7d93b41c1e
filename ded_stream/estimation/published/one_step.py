"""The paper's robust pilot and one-step update, as published. The toolbox has the plain version."""

import math
from typing import NamedTuple

import numpy as np

from ded_stream.compiled import inlined, kernel
from ded_stream.estimation.pixel.likelihood import expand, invert, times
from ded_stream.estimation.pixel.rates import Theta
from ded_stream.estimation.pixel.running_totals import (
    CountSource,
    Pixel,
    RunningTotals,
    load_pixel,
    reveal,
)
from ded_stream.estimation.pixel.tables import Template
from ded_stream.estimation.pixel.workspace import Workspace
from ded_stream.estimation.published.matched_filter import (
    MARGIN,
    Filter,
    Matches,
    best_match,
    make_matches,
)
from ded_stream.estimation.simd.elementary import log1p
from ded_stream.estimation.simd.median import median
from ded_stream.estimation.simd.vectors import (
    LANES,
    aligned_zeros,
    if_less,
    lane_numbers,
    load,
    rises,
    spread,
    store,
    total,
)
from ded_stream.model.arrays import Floats, Singles
from ded_stream.model.rates import Lidar


class Box(NamedTuple):
    """The paper's Θ."""

    least_rate: float
    most_rate: float
    last_delay: float
    circular: bool


class Profiles(NamedTuple):
    """Room for one pixel's pilot."""

    rates: Singles
    centred: Singles
    residuals: Singles
    matches: Matches


def box_of(model: Lidar) -> Box:
    rate, delay, _ = model.parameters
    return Box(rate.low, rate.high, float(delay.high), bool(delay.circular))


def make_profiles(bins: int) -> Profiles:
    rates, centred, residuals = (aligned_zeros(bins + 2 * MARGIN, np.float32) for _ in range(3))
    return Profiles(rates, centred, residuals, make_matches(bins))


@kernel
def one_step_pixels(
    source: CountSource,
    first: int,
    end: int,
    template: Template,
    pulse: Filter,
    box: Box,
    work: Workspace,
    profiles: Profiles,
    estimates: Floats,
) -> None:
    """Fill the rows of `estimates` whose pixels have a detection."""
    totals = work.totals
    for index in range(first, end):
        pixel = load_pixel(source, index, totals, template.bins)
        if pixel.armed > 0 and pixel.detected > 0:
            reveal(totals, pixel, 0, template.bins)
            signal, delay, background = _robust_pilot(totals, template.bins, pulse, profiles)
            pilot = Theta(_clip(signal, box), delay, _clip(background, box), template.stated)
            theta = _one_step(pilot, pixel, work, template, box)
            estimates[index, 0], estimates[index, 1], estimates[index, 2], _ = theta


@inlined
def _robust_pilot(
    totals: RunningTotals, bins: int, pulse: Filter, profiles: Profiles
) -> tuple[float, float, float]:
    rates, centred, residuals, matches = profiles
    all_rates = energy = spread(0.0)
    for r in range(0, bins, LANES):
        trials, hits = rises(totals.armed, r, 1), rises(totals.detected, r, 1)
        rate = log1p((hits + 0.5) / (trials - hits + 0.5))  # -log(1 - (S + ½) / (N + 1))
        store(rates, r, if_less(lane_numbers(), bins - r, rate, math.inf))
        all_rates += if_less(lane_numbers(), bins - r, rate, 0.0)
    level = median(rates, bins, total(all_rates) / bins)
    for r in range(0, bins, LANES):
        store(centred, MARGIN + r, if_less(lane_numbers(), bins - r, load(rates, r) - level, 0.0))

    delay, match = best_match(centred, level, totals, bins, pulse, matches)
    shares = pulse.rough_shares[bins - 1 - delay :]
    for r in range(0, bins, LANES):
        energy += if_less(lane_numbers(), bins - r, load(shares, r) * load(shares, r), 0.0)
    signal = max(match / total(energy), 0.0)
    for r in range(0, bins, LANES):
        store(residuals, r, load(rates, r) - signal * load(shares, r))
    return signal, float(delay), median(residuals, bins, level)


@inlined
def _one_step(pilot: Theta, pixel: Pixel, work: Workspace, template: Template, box: Box) -> Theta:
    """The pilot stands where the information is singular, and where the step would leave Θ."""
    local = expand(pilot, pixel, work, template)
    step = times(invert(local.information), local.score)
    signal = pilot.signal + step.signal
    delay = pilot.delay + step.delay
    background = pilot.background + step.background
    if box.circular:
        delay -= box.last_delay * np.floor(delay / box.last_delay)
    rates_inside = _clip(signal, box) == signal and _clip(background, box) == background
    if rates_inside and 0 <= delay <= box.last_delay:
        return Theta(signal, delay, background, pilot.width)
    return pilot


@inlined
def _clip(rate: float, box: Box) -> float:
    return min(max(rate, box.least_rate), box.most_rate)
