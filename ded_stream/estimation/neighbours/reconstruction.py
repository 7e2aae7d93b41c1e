"""One surface for each pixel, from the photons of the whole image: measured, and how sure it is."""

import math

import numpy as np
from scipy.special import erf, expit

from ded_stream.estimation.neighbours.bands import Bands
from ded_stream.estimation.neighbours.evidence import EXPECTED, LOG_RATIO, Observations, weigh
from ded_stream.estimation.neighbours.measurement import Votes, measure
from ded_stream.estimation.neighbours.planes import DELAY, SIGNAL
from ded_stream.estimation.neighbours.posterior import Posterior
from ded_stream.estimation.neighbours.problem import Estimates, Problem
from ded_stream.estimation.neighbours.smoothing import Smoother
from ded_stream.estimation.neighbours.surface_search import find_surfaces
from ded_stream.estimation.pixel_model import REACH_IN_SIGMAS
from ded_stream.model.arrays import Singles
from ded_stream.model.fit import VALID_CONFIDENCE

_WIDEST_RADIUS = 8  # Of the square that measures a pixel.
_UNSEEN_OBJECT = 0.01  # The chance of a thing too small and faint to be proposed.
_FRINGE_PHOTONS = 1.5  # What a pixel is taken to catch of the surface beside it.


def reconstruct(problem: Problem, bands: Bands) -> Estimates:
    observations, axis, posterior = find_surfaces(problem, bands)
    alone, is_precise = problem.alone, problem.is_precise
    planes, reach = posterior.planes[:, :, 0], REACH_IN_SIGMAS * axis.width
    evidence = weigh(observations, posterior.planes, 1, bands)[:, :, 0]
    smoother = Smoother(planes, problem.radius or _WIDEST_RADIUS, axis, bands)
    _add_fringe(posterior, observations, evidence, smoother)

    with np.errstate(divide="ignore", invalid="ignore"):
        own = (np.nan_to_num(is_precise / std**2) for std in (alone.delay_spread, alone.signal_std))
        votes = Votes(evidence, np.where(is_precise, 0.0, posterior.chance), *own)
    delay, variance, signal, signal_variance = measure(smoother, votes, problem.model.jitter)
    is_lost = ~(np.abs(delay - planes[..., DELAY]) < reach)
    delay = np.where(is_lost, planes[..., DELAY], delay) + posterior.shift
    variance = np.where(is_lost, reach**2, variance + problem.pulse.unresolved * ~is_precise)
    variance[np.isnan(delay)] = np.nan

    log_ratio = np.nan_to_num(evidence[..., LOG_RATIO].astype(float), neginf=0)
    confidence = posterior.chance * (1 - _UNSEEN_OBJECT * np.exp(-np.maximum(log_ratio, 0)))
    confidence *= np.nan_to_num(erf(reach / np.sqrt(2 * variance)))
    if problem.radius:
        confidence *= expit(smoother.add_up(log_ratio) + math.log(axis.width / axis.bins))
    return Estimates(
        delay,
        np.sqrt(variance),
        np.sqrt(variance + posterior.variance),
        np.maximum(np.nan_to_num(signal), 0),
        np.sqrt(signal_variance),
        np.where(is_precise, alone.confidence, confidence),
    )


def _add_fringe(
    posterior: Posterior, observations: Observations, evidence: Singles, smoother: Smoother
) -> None:
    """Make sure of pixels that plainly catch a little of the surface beside them.

    The edge of a beam does. The labels expect the surface's whole signal, and so miss it.
    """
    is_sure = posterior.chance >= VALID_CONFIDENCE
    is_beside = smoother._replace(radius=1).add_up(is_sure.astype(float)) > 0
    photons = np.maximum(evidence[..., EXPECTED], _FRINGE_PHOTONS)
    faint = posterior.planes.copy()
    faint[..., 0, SIGNAL] *= (is_beside & ~is_sure) * _FRINGE_PHOTONS / photons
    chance = expit(weigh(observations, faint, 1, smoother.bands)[:, :, 0, LOG_RATIO])
    is_fringe = chance >= VALID_CONFIDENCE
    posterior.chance[is_fringe] = chance[is_fringe]
    posterior.shift[is_fringe] = posterior.variance[is_fringe] = 0.0
