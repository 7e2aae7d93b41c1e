"""Several surfaces in a pixel: add one at a time, refit all, and keep it if the evidence holds."""

import math

import numpy as np

from ded_stream.estimation import fitting
from ded_stream.estimation.returns.cells import DELAYS, SIGNALS, Sums, add_up
from ded_stream.estimation.returns.joint import Peak, climb, off_the_floor
from ded_stream.estimation.returns.phases import Phases
from ded_stream.estimation.returns.search import find_candidates
from ded_stream.estimation.returns.surfaces import (
    Surfaces,
    chance_within_reach,
    columns_of,
    log_prior_share,
    surfaces_of,
)
from ded_stream.model.arrays import Array, Floats, Integers

_LEAST_SURPRISE = 3.5  # Of a box. With less, the joint fit all but never finds a surface.
_LEAST_APART_IN_SIGMAS = 2.0
_FLANK_IN_SIGMAS = 2.0, 10.0
_BEYOND_DOUBT = 0.9999


def fit_one_surface(
    phases: Phases, armed: Integers, detected: Integers, *, slots: int, estimator: str = "default"
) -> Surfaces:
    fit = fitting.estimate_from_counts(
        armed, detected, phases.pulse, estimator=estimator, period=phases.period
    )
    return surfaces_of(fit, slots)


def add_surfaces(surfaces: Surfaces, phases: Phases, sums: Sums) -> None:
    """Fill further slots, in place. A pixel that gains no surface keeps its estimate exactly."""
    theta = surfaces.theta
    rows = np.flatnonzero(np.isfinite(theta[:, columns_of(1)]).all(axis=1) & (theta[:, 0] > 0))
    for known in range(1, surfaces.confidence.shape[1]):
        rows = _add_one(surfaces, phases, sums, rows, known)
    several = np.isfinite(theta[:, DELAYS]).sum(axis=1) > 1
    chances = chance_within_reach(surfaces.std[several, DELAYS], phases)
    surfaces.confidence[several] = np.minimum(surfaces.confidence[several], chances)


def _add_one(surfaces: Surfaces, phases: Phases, sums: Sums, rows: Array, known: int) -> Array:
    """Try one surface more than `known` in pixels `rows`. Return those that took it."""
    theta = off_the_floor(surfaces.theta[np.ix_(rows, columns_of(known))], sums, rows)
    found = find_candidates(phases, sums, rows, theta)
    hopeful = found.surprise > _LEAST_SURPRISE
    rows, theta = rows[hopeful], theta[hopeful]
    signal, delay, surprise, distinct = (each[hopeful] for each in found)

    peak = climb(phases, sums, rows, np.column_stack([theta[:, :-1], signal, delay, theta[:, -1]]))
    std = peak.std
    prior = log_prior_share(peak.theta, std, phases)
    # Only what stands clear of the flanks counts, and not what the fit gains by mending elsewhere.
    gain = distinct * _gain(phases, sums, rows, peak.theta, known)
    evidence = np.minimum(gain, 1.5 * surprise + 10 * distinct) + prior[:, -1]
    kept = (evidence > 0) & _are_apart(peak.theta[:, DELAYS], phases) & np.isfinite(std).all(axis=1)

    rows, peak, prior = rows[kept], Peak(*(each[kept] for each in peak)), prior[kept]
    places = np.ix_(rows, columns_of(known + 1))
    surfaces.theta[places], surfaces.std[places] = peak.theta, std[kept]
    surfaces.confidence[rows, known] = _probability(evidence[kept])
    # An earlier surface was judged with the new one as its rival, or as part of the background.
    for slot in range(known):
        doubted = surfaces.confidence[rows, slot] < _BEYOND_DOUBT
        gain = _gain(phases, sums, rows[doubted], peak.theta[doubted], slot)
        surfaces.confidence[rows[doubted], slot] = _probability(gain + prior[doubted, slot])
    return rows


def _gain(phases: Phases, sums: Sums, rows: Array, theta: Floats, slot: int) -> Floats:
    """The log-likelihood that one surface adds to the best fit of the others.

    The flanks of those far from it are left out: a real pulse's tail would pass for background.
    """
    sigma, delays = phases.pulse.sigma, theta[:, DELAYS]
    armed, detected = (np.diff(each[rows]) for each in sums)
    inner, outer = (edge * sigma + 0.5 for edge in _FLANK_IN_SIGMAS)
    steps = np.arange(math.ceil(inner), outer)
    for other in np.delete(delays, slot, axis=1).T:
        far = np.flatnonzero(phases.apart(other, delays[:, slot]) > outer + phases.reach)
        bins = np.floor(phases.fold(other[far, None] + np.append(steps, -steps)))
        which, place = np.nonzero((bins >= 0) & (bins < phases.bins))
        flanks = far[which], bins[which, place].astype(np.int64)
        armed[flanks] = detected[flanks] = 0
    clear, rows = add_up(armed, detected), np.arange(len(rows))
    without = climb(phases, clear, rows, _without(theta, slot, phases))
    return climb(phases, clear, rows, theta).height - without.height


def _without(theta: Floats, slot: int, phases: Phases) -> Floats:
    """θ, with one surface's photons given to the background."""
    others = np.delete(theta, [2 * slot, 2 * slot + 1], axis=1)
    others[:, -1] += theta[:, SIGNALS][:, slot] / phases.bins
    return others


def _are_apart(delays: Floats, phases: Phases) -> Array:
    first, second = np.triu_indices(delays.shape[1], 1)
    least = max(_LEAST_APART_IN_SIGMAS * phases.pulse.sigma, 1.0)
    return np.asarray((phases.apart(delays[:, first], delays[:, second]) >= least).all(axis=1))


def _probability(log_odds: Floats) -> Floats:
    return np.asarray(0.5 + 0.5 * np.tanh(log_odds / 2))
