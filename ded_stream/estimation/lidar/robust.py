"""The paper's robust pilot and one-step update, as published. The toolbox has the plain version."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ded_stream.compiled import inlined, kernel, subroutine
from ded_stream.estimation.lidar.lanes import LANES, largest, load, spread, store
from ded_stream.estimation.lidar.likelihood import Theta, expand, invert
from ded_stream.estimation.lidar.pixels import Pixel, Source, Totals, load_pixel, reveal
from ded_stream.estimation.lidar.tables import Template
from ded_stream.model.arrays import Floats, Integers, Singles
from ded_stream.model.pulse import Pulse
from ded_stream.model.rates import Lidar

_BLOCK = 4 * LANES
_TABULATED = 4096
_HALF_LOGS = np.log(np.arange(1, 2 * _TABULATED + 2) / 2)  # log ½, log 1, log 1½, ...


class Matcher(NamedTuple):
    """The pulse at whole-numbered delays, and the box Θ of the toolbox's lidar model."""

    shares: Floats
    """Entry r - j + bins - 1 is the share of bin r at delay j."""
    rough_shares: Singles
    stretches: Integers
    """Rows of (first, end): where `shares` is not zero."""
    half_logs: Floats
    least_rate: float
    most_rate: float
    last_delay: float
    circular: bool


class Profiles(NamedTuple):
    """Room for one pixel's rates."""

    rates: Floats
    residuals: Floats
    spare: Floats
    centred: Singles
    """With `_BLOCK` zeros on either side."""
    matches: Singles


@lru_cache(maxsize=16)
def make_matcher(pulse: Pulse, bins: int, period: float) -> Matcher:
    shares = Lidar(pulse, 2 * bins - 1, period).template(bins - 1)[0]
    edges = np.flatnonzero(np.diff(shares > 0, prepend=False, append=False))
    rate, delay, _ = Lidar(pulse, bins, period).parameters
    box = rate.low, rate.high, float(delay.high), bool(delay.circular)
    stretches = edges.astype(np.int64).reshape(-1, 2)
    return Matcher(shares, shares.astype(np.float32), stretches, _HALF_LOGS, *box)


def make_profiles(bins: int) -> Profiles:
    return Profiles(*np.empty((3, bins)), *np.zeros((2, bins + 2 * _BLOCK), np.float32))


@kernel
def one_step_pixels(
    source: Source,
    first: int,
    end: int,
    template: Template,
    matcher: Matcher,
    totals: Totals,
    profiles: Profiles,
    estimates: Floats,
) -> None:
    """Fill the rows of `estimates` whose pixels have a detection."""
    for index in range(first, end):
        pixel = load_pixel(source, index, totals, template.bins)
        if pixel.armed > 0 and pixel.detected > 0:
            _smooth_rates(pixel, totals, matcher.half_logs, profiles.rates)
            theta = _one_step(_robust_pilot(matcher, profiles), pixel, totals, template, matcher)
            estimates[index, 0], estimates[index, 1], estimates[index, 2] = theta


@inlined
def _smooth_rates(pixel: Pixel, totals: Totals, half_logs: Floats, rates: Floats) -> None:
    """-log(1 - (S + ½) / (N + 1)), which is log(N + 1) - log(N - S + ½)."""
    reveal(totals, pixel, 0, len(rates))
    for r in range(len(rates)):
        trials = totals.armed[r + 1] - totals.armed[r]
        hits = totals.detected[r + 1] - totals.detected[r]
        if trials < _TABULATED:
            whole, half = np.uint64(2 * trials + 1), np.uint64(2 * (trials - hits))
            rates[r] = half_logs[whole] - half_logs[half]
        else:
            rates[r] = -math.log1p(-(hits + 0.5) / (trials + 1))


@inlined
def _robust_pilot(matcher: Matcher, profiles: Profiles) -> Theta:
    rates, residuals, bins = profiles.rates, profiles.residuals, len(profiles.rates)
    for r in range(bins):
        residuals[r] = rates[r]
    level = _median(residuals, profiles.spare)
    delay, match = _best_match(level, matcher, profiles)

    shares, energy = matcher.shares[bins - 1 - delay :], 0.0
    for r in range(bins):
        energy += shares[r] * shares[r]
    signal = max(match / energy, 0.0)
    for r in range(bins):
        residuals[r] = rates[r] - signal * shares[r]
    background = _median(residuals, profiles.spare)
    return Theta(_clip(signal, matcher), float(delay), _clip(background, matcher))


@inlined
def _one_step(
    pilot: Theta, pixel: Pixel, totals: Totals, template: Template, matcher: Matcher
) -> Theta:
    """The pilot stands where the information is singular, and where the step would leave Θ."""
    local = expand(pilot, pixel, totals, template)
    m, u = invert(local.information), local.score
    signal = pilot.signal + (m.aa * u.signal + m.at * u.delay + m.ab * u.background)
    delay = pilot.delay + (m.at * u.signal + m.tt * u.delay + m.tb * u.background)
    background = pilot.background + (m.ab * u.signal + m.tb * u.delay + m.bb * u.background)
    if matcher.circular:
        delay -= matcher.last_delay * np.floor(delay / matcher.last_delay)
    rates_inside = _clip(signal, matcher) == signal and _clip(background, matcher) == background
    if rates_inside and 0 <= delay <= matcher.last_delay:
        return Theta(signal, delay, background)
    return pilot


@inlined
def _clip(rate: float, matcher: Matcher) -> float:
    return min(max(rate, matcher.least_rate), matcher.most_rate)


@inlined
def _best_match(level: float, matcher: Matcher, profiles: Profiles) -> tuple[int, float]:
    """The delay with the greatest correlation. Float32 shortlists, and float64 decides."""
    rates, centred, bins = profiles.rates, profiles.centred[_BLOCK:], len(profiles.rates)
    size = 0.0
    for r in range(bins):
        centred[r] = rates[r] - level
        size += abs(rates[r] - level)
    _correlate(profiles.centred, matcher, bins, profiles.matches)
    for j in range(bins, bins + LANES):
        profiles.matches[j] = -math.inf
    rough = -math.inf
    for j in range(0, bins, LANES):
        rough = max(rough, largest(load(profiles.matches, j)))
    rough -= 1e-4 * abs(rough) + 1e-5 * size / bins

    delay, best = 0, -math.inf
    for j in range(bins):
        if profiles.matches[j] >= rough:
            shares, match = matcher.shares[bins - 1 - j :], 0.0
            for stretch in range(len(matcher.stretches)):
                first = max(matcher.stretches[stretch, 0] - (bins - 1 - j), 0)
                for r in range(first, min(matcher.stretches[stretch, 1] - (bins - 1 - j), bins)):
                    match += (rates[r] - level) * shares[r]
            if match > best:
                delay, best = j, match
    return delay, best


@inlined
def _correlate(centred: Singles, matcher: Matcher, bins: int, matches: Singles) -> None:
    for j in range(0, bins, _BLOCK):
        one = two = three = four = spread(0.0)  # Four sums at once hide each other's latency.
        for stretch in range(len(matcher.stretches)):
            first = max(matcher.stretches[stretch, 0], bins - j - _BLOCK)
            for entry in range(first, min(matcher.stretches[stretch, 1], 2 * bins - 1 - j)):
                share, at = matcher.rough_shares[np.uint64(entry)], _BLOCK + j + entry - (bins - 1)
                one += share * load(centred, at)
                two += share * load(centred, at + LANES)
                three += share * load(centred, at + 2 * LANES)
                four += share * load(centred, at + 3 * LANES)
        store(matches, j, one)
        store(matches, j + LANES, two)
        store(matches, j + 2 * LANES, three)
        store(matches, j + 3 * LANES, four)


@subroutine
def _median(values: Floats, spare: Floats) -> float:
    """Quickselect without branches to mispredict. Both arrays are overwritten."""
    even, count, rank = len(values) % 2 == 0, len(values), len(values) // 2
    below = 0.0  # The greatest value set aside as too small.
    while True:
        a, b, c = values[count // 4], values[count // 2], values[3 * count // 4]
        pivot = max(min(a, b), min(max(a, b), c))
        less = more = 0
        for i in range(count):
            value = values[i]
            spare[np.uint64(less)] = values[np.uint64(more)] = value
            less += value < pivot
            more += value > pivot
        if rank < less:
            values, spare, count = spare, values, less
        elif rank >= count - more:
            below, rank, count = pivot, rank - (count - more), more
        else:
            if rank > less or not even:
                return float(pivot)
            if less:
                below = spare[0]
                for i in range(less):
                    below = max(below, spare[i])
            return float((below + pivot) / 2)
