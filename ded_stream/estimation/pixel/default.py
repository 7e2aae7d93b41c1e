"""The default estimator for one surface: pilot, refinement, model checks, and how sure it is."""

import math
from typing import NamedTuple

from ded_stream.compiled import inlined, kernel
from ded_stream.compiled.references import by_reference
from ded_stream.estimation.pixel.alignments import best_alignment
from ded_stream.estimation.pixel.average import average_peak
from ded_stream.estimation.pixel.background import (
    belief_on_shape,
    fit_shape,
    has_uneven_flanks,
    is_prominent,
    restore_shape,
    weigh_trials,
)
from ded_stream.estimation.pixel.evidence import Evidence, add_peaks, add_residuals
from ded_stream.estimation.pixel.fisher_scoring import CLOSE, ROUGH, distance, fisher_scoring
from ded_stream.estimation.pixel.likelihood import (
    LEAST_BACKGROUND,
    Local,
    Symmetric,
    expand,
    invert,
    without_width,
)
from ded_stream.estimation.pixel.pilot import (
    PilotScan,
    Scores,
    pilot_at,
    posterior_near,
    survey_delays,
)
from ded_stream.estimation.pixel.pilot_grid import PilotGrid
from ded_stream.estimation.pixel.rates import Theta, bin_of, log_broadening, render
from ded_stream.estimation.pixel.running_totals import CountSource, Pixel, load_pixel
from ded_stream.estimation.pixel.spikes import NO_SPIKE, find_spike
from ded_stream.estimation.pixel.tables import CheckTables, Template
from ded_stream.estimation.pixel.width import NO_DOUBT, WidthDoubt, check_width, with_doubt
from ded_stream.estimation.pixel.workspace import RATE, Workspace
from ded_stream.estimation.pixel_model import REACH_IN_SIGMAS
from ded_stream.model.arrays import Floats, Integers
from ded_stream.model.fit import VALID_CONFIDENCE

SIGNAL, DELAY, BACKGROUND, CONFIDENCE, SPREAD, BROADENING, UNEVEN, COVARIANCE = range(8)
"""The columns of the results. The covariance takes nine."""

COLUMNS = COVARIANCE + 9

_HOPELESS, _CONVINCING = 0.1, 0.5  # Probabilities of a target.
_ROUNDS_WITH_A_TAIL = 3  # The background's shape and a measured pulse's tail are fitted in turn.


class Tables(NamedTuple):
    template: Template
    grid: PilotGrid
    background_grid: PilotGrid
    checks: CheckTables


class _Peak(NamedTuple):
    theta: Theta
    local: Local
    belief: float
    """The probability of a target there."""
    survey: PilotScan
    doubt: WidthDoubt
    broadening: float
    is_uneven: bool
    """Whether the workspace holds a background shape that was fitted to this pixel."""


@kernel
def fit_pixels(
    source: CountSource,
    pixels: Integers,
    given: bool,
    tables: Tables,
    work: Workspace,
    scores: Scores,
    cells: Floats,
    results: Floats,
    evidence: Evidence,
    rates: Floats,
) -> int:
    """Fill a row of `results` for each pixel. Return the first whose counts are impossible, or -1.

    If estimates are `given` in `results`, keep them, and add their covariance and confidence.
    `rates` is empty, or (pixels, bins) for the fitted rate.
    """
    source, tables, evidence = by_reference(source), by_reference(tables), by_reference(evidence)
    work, scores = by_reference(work), by_reference(scores)
    restore_shape(work.shape, work.excess, tables.checks.background)
    for row in range(len(pixels)):
        pixel = load_pixel(source, pixels[row], work.totals, tables.template.bins)
        if pixel.armed < 0:
            return int(pixels[row])
        if not 0 < pixel.detected < pixel.armed:
            _record_no_fit(results[row], pixel)
            continue
        peak = _fit_pixel(pixel, work, tables, scores, cells)
        _add_evidence(evidence, pixels[row], peak, pixel, work, tables, scores)
        if len(rates):
            _record_rates(rates[row], peak.theta, pixel, work, tables.template)
        free_spread = _report(results[row], given, peak, pixel, work, tables)
        if len(evidence.free_spread):
            evidence.free_spread[pixels[row]] = free_spread
        if peak.is_uneven:
            restore_shape(work.shape, work.excess, tables.checks.background)
    return -1


@inlined
def _fit_pixel(
    pixel: Pixel, work: Workspace, tables: Tables, scores: Scores, cells: Floats
) -> _Peak:
    """The best peak, found again if the background turns out to have a shape, and its width."""
    template, checks, coarse = tables.template, tables.checks, tables.background_grid
    if not checks.flat:
        weigh_trials(pixel, work)
    shapes = 0
    while True:
        theta, local, belief, survey = _find_peak(
            pixel, work, template, tables.grid, checks, scores
        )
        if shapes == (1 if template.smooth else _ROUNDS_WITH_A_TAIL):
            break
        if shapes:
            restore_shape(work.shape, work.excess, checks.background)
            weigh_trials(pixel, work)
        elif not has_uneven_flanks(theta, pixel, work, coarse, checks):
            break
        if not fit_shape(theta, pixel, work, coarse, checks, cells, shapes > 0):
            break
        shapes += 1
    if shapes and not is_prominent(theta.delay, coarse, cells):
        belief = 0.0

    doubt = NO_DOUBT
    if belief > _HOPELESS:
        theta, local, doubt = check_width(theta, local, pixel, work, template)
    broadening = math.exp(log_broadening(theta.width, template)[0])
    if shapes:
        belief = belief_on_shape(belief, theta, broadening, work, template.sigma)
    return _Peak(theta, local, belief, survey, doubt, broadening, shapes > 0)


@inlined
def _add_evidence(
    evidence: Evidence,
    index: int,
    peak: _Peak,
    pixel: Pixel,
    work: Workspace,
    tables: Tables,
    scores: Scores,
) -> None:
    sample, rest = divmod(index, evidence.stride)
    if rest == 0 and sample < len(evidence.groups) and peak.belief >= VALID_CONFIDENCE:
        theta, template = peak.theta, tables.template
        add_residuals(evidence.groups[sample], theta, pixel, work, template)
        add_peaks(evidence.returns[sample], theta, peak.survey, work, template, tables.grid, scores)


@inlined
def _report(
    out: Floats, given: bool, peak: _Peak, pixel: Pixel, work: Workspace, tables: Tables
) -> float:
    """Fill a row of the results. Return the spread if any width is as likely as the stated one."""
    template, theta, local = tables.template, peak.theta, peak.local
    is_free = theta.width != template.stated
    is_too_wide = is_free and theta.width == template.widest
    is_averaged = not (template.smooth or is_free)
    share = is_free / (local.coupling.width + template.width_precision)
    covariance = invert(without_width(local.information, local.coupling, share))
    variance = covariance.tt
    if is_averaged:
        theta, variance = average_peak(theta, local, pixel, work, template)

    best = theta.delay
    if given:  # It is another estimator's, which knows of no fitted shape or width.
        restore_shape(work.shape, work.excess, tables.checks.background)
        weigh_trials(pixel, work)
        theta = Theta(out[SIGNAL], out[DELAY], out[BACKGROUND], template.stated)
    if given or is_averaged:
        covariance = _covariance_at(theta, pixel, work, template)
    away = distance(theta.delay, best, template)
    belief = min(peak.belief, _chance_within_reach(away, variance, template.sigma))
    spread_squared = with_doubt(variance, peak.doubt, peak.doubt.hint) + away**2

    _record(out, theta, covariance)
    out[CONFIDENCE] = 0.0 if is_too_wide else belief
    out[SPREAD] = math.sqrt(max(covariance.tt, spread_squared))
    out[BROADENING] = peak.broadening
    out[UNEVEN] = peak.is_uneven or is_too_wide
    return math.sqrt(with_doubt(variance, peak.doubt, 1.0))


@inlined
def _find_peak(
    pixel: Pixel,
    work: Workspace,
    template: Template,
    grid: PilotGrid,
    checks: CheckTables,
    scores: Scores,
) -> tuple[Theta, Local, float, PilotScan]:
    """The top of the likeliest peak at the stated width, and the probability of a target there."""
    stated = template.stated, template.stated
    survey = survey_delays(pixel, work, grid, scores, NO_SPIKE)
    pilot = pilot_at(survey.peak, survey, grid, scores, work.shape, template.stated)
    belief = posterior_near(pilot.delay, survey, grid, scores)
    # The very top is not needed of a peak that will be averaged, or that is surely noise.
    tolerance = CLOSE if template.smooth and belief > _HOPELESS else ROUGH
    theta, local = fisher_scoring(pilot, pixel, work, template, stated, tolerance)
    if not template.smooth:
        theta, local, belief = best_alignment(
            theta, local, belief, survey, pixel, work, template, grid, scores
        )

    spike = find_spike(theta, pixel, work, template.sigma, checks)
    if spike.end:
        survey = survey_delays(pixel, work, grid, scores, spike)
        pilot = pilot_at(survey.peak, survey, grid, scores, work.shape, template.stated)
        other_belief = posterior_near(pilot.delay, survey, grid, scores)
        apart = distance(pilot.delay, theta.delay, template) > REACH_IN_SIGMAS * template.sigma
        if apart and other_belief > _CONVINCING:
            theta, local = fisher_scoring(pilot, pixel, work, template, stated, CLOSE)
            belief = other_belief
    return theta, local, belief, survey


@inlined
def _covariance_at(theta: Theta, pixel: Pixel, work: Workspace, template: Template) -> Symmetric:
    if not (theta.signal >= 0 and abs(theta.delay) <= template.period and theta.background >= 0):
        return _unknown()
    background = max(theta.background, LEAST_BACKGROUND / pixel.armed)
    local = expand(Theta(theta.signal, theta.delay, background, theta.width), pixel, work, template)
    return invert(local.information)


@inlined
def _chance_within_reach(away: float, variance: float, sigma: float) -> float:
    """The chance that a target on the peak is within reach of a delay `away` from its middle."""
    reach = REACH_IN_SIGMAS * sigma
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
def _record_no_fit(out: Floats, pixel: Pixel) -> None:
    """A pixel that saw nothing has rates of zero. One never watched, or saturated, has none."""
    rate = 0.0 if pixel.detected < pixel.armed else math.nan
    _record(out, Theta(rate, math.nan, rate, math.nan), _unknown())
    out[CONFIDENCE] = out[UNEVEN] = 0.0
    out[SPREAD] = math.nan
    out[BROADENING] = 1.0


@inlined
def _record(out: Floats, theta: Theta, m: Symmetric) -> None:
    out[SIGNAL], out[DELAY], out[BACKGROUND], _ = theta
    out[COVARIANCE + 0], out[COVARIANCE + 1], out[COVARIANCE + 2] = m.aa, m.at, m.ab
    out[COVARIANCE + 3], out[COVARIANCE + 4], out[COVARIANCE + 5] = m.at, m.tt, m.tb
    out[COVARIANCE + 6], out[COVARIANCE + 7], out[COVARIANCE + 8] = m.ab, m.tb, m.bb


@inlined
def _record_rates(
    out: Floats, theta: Theta, pixel: Pixel, work: Workspace, template: Template
) -> None:
    for r in range(template.bins):
        out[r] = theta.background * work.shape[r]
    rendered = render(theta, pixel, work, template)
    for i in range(rendered.length):
        out[bin_of(i, rendered)] = work.rows[work.margin + RATE * work.stride + i]
