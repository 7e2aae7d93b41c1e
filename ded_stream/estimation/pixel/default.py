"""The default estimator: find the likeliest peak, climb it, and say how sure that is."""

import math
from typing import NamedTuple

from ded_stream.compiled import inlined, kernel, spliced
from ded_stream.estimation.pixel.alignments import best_alignment
from ded_stream.estimation.pixel.average import average_peak
from ded_stream.estimation.pixel.fisher_scoring import LEAST_BACKGROUND, distance, fisher_scoring
from ded_stream.estimation.pixel.likelihood import Local, Symmetric, Theta, expand, invert
from ded_stream.estimation.pixel.pilot import Scores, pilot_at, posterior_near, survey_delays
from ded_stream.estimation.pixel.running_totals import CountSource, Pixel, RunningTotals, load_pixel
from ded_stream.estimation.pixel.spikes import NO_SPIKE, find_spike
from ded_stream.estimation.pixel.tables import REACH_IN_SIGMAS, PilotGrid, Template
from ded_stream.model.arrays import Floats

_CONVINCING = 0.5


class FitArrays(NamedTuple):
    """Arrays to fill, with a row for each pixel of the source."""

    theta: Floats
    covariance: Floats
    confidence: Floats
    spread: Floats
    """The delay's, about the estimate. Filled only if the template is not smooth."""


@kernel
def fit_pixels(
    source: CountSource,
    first: int,
    end: int,
    given: bool,
    template: Template,
    grid: PilotGrid,
    totals: RunningTotals,
    scores: Scores,
    results: FitArrays,
) -> int:
    """Fit pixels `first` to `end`. Return the first whose counts are impossible, or -1.

    If estimates are `given` in `results`, keep them, and add their covariance and confidence.
    """
    for index in range(first, end):
        pixel = load_pixel(source, index, totals, template.bins)
        if pixel.armed < 0:
            return index
        if not 0 < pixel.detected < pixel.armed:
            _record_no_fit(results, index, pixel)
            continue

        best, local, belief = _find_peak(pixel, totals, template, grid, scores)
        covariance = invert(local.information)
        variance = covariance.tt
        if not template.smooth:
            best, variance = average_peak(best, local, pixel, totals, template)

        row = results.theta[index]
        theta = Theta(row[0], row[1], row[2]) if given else best
        if given or not template.smooth:
            covariance = _covariance_at(theta, pixel, totals, template)
        away = distance(theta.delay, best.delay, template)
        confidence = min(belief, _chance_within_reach(away, variance, template))
        _record(results, index, theta, covariance, confidence)
        if not template.smooth:
            results.spread[index] = math.sqrt(max(covariance.tt, variance + away**2))
    return -1


@spliced
def _find_peak(
    pixel: Pixel, totals: RunningTotals, template: Template, grid: PilotGrid, scores: Scores
) -> tuple[Theta, Local, float]:
    """The top of the likeliest peak, and the probability that this peak is a target."""
    survey = survey_delays(pixel, totals, grid, scores, NO_SPIKE)
    pilot = pilot_at(survey.peak, survey, grid, scores)
    belief = posterior_near(pilot.delay, survey, grid, scores)
    theta, local = fisher_scoring(pilot, pixel, totals, template)
    if not template.smooth:
        theta, local, belief = best_alignment(
            theta, local, belief, survey, pixel, totals, template, grid, scores
        )

    spike = find_spike(theta, pixel, totals, template)
    if spike.end:
        survey = survey_delays(pixel, totals, grid, scores, spike)
        pilot = pilot_at(survey.peak, survey, grid, scores)
        other_belief = posterior_near(pilot.delay, survey, grid, scores)
        apart = distance(pilot.delay, theta.delay, template) > REACH_IN_SIGMAS * template.sigma
        if apart and other_belief > _CONVINCING:
            theta, local = fisher_scoring(pilot, pixel, totals, template)
            belief = other_belief
    return theta, local, belief


@inlined
def _covariance_at(
    theta: Theta, pixel: Pixel, totals: RunningTotals, template: Template
) -> Symmetric:
    if not (theta.signal >= 0 and abs(theta.delay) <= template.period and theta.background >= 0):
        return _unknown()
    background = max(theta.background, LEAST_BACKGROUND / pixel.armed)
    local = expand(Theta(theta.signal, theta.delay, background), pixel, totals, template)
    return invert(local.information)


@inlined
def _chance_within_reach(away: float, variance: float, template: Template) -> float:
    """The chance that a target on the peak is within reach of a delay `away` from its middle."""
    reach = REACH_IN_SIGMAS * template.sigma
    if not away < math.inf:
        return 0.0
    scale = 1 / math.sqrt(2 * variance)
    if (reach - away) * scale > 5:
        return 1.0
    return 0.5 * (math.erf((reach - away) * scale) + math.erf((reach + away) * scale))


@inlined
def _unknown() -> Symmetric:
    return Symmetric(math.nan, math.nan, math.nan, math.nan, math.nan, math.nan)


@inlined
def _record_no_fit(results: FitArrays, index: int, pixel: Pixel) -> None:
    """A pixel that saw nothing has rates of zero. One never watched, or saturated, has none."""
    rate = 0.0 if pixel.detected < pixel.armed else math.nan
    _record(results, index, Theta(rate, math.nan, rate), _unknown(), 0.0)


@inlined
def _record(results: FitArrays, index: int, theta: Theta, m: Symmetric, confidence: float) -> None:
    row, out = results.theta[index], results.covariance[index]
    row[0], row[1], row[2] = theta
    out[0, 0], out[0, 1], out[0, 2] = m.aa, m.at, m.ab
    out[1, 0], out[1, 1], out[1, 2] = m.at, m.tt, m.tb
    out[2, 0], out[2, 1], out[2, 2] = m.ab, m.tb, m.bb
    results.confidence[index] = confidence
