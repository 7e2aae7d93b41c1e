"""One surface for each pixel, from the photons of the whole image.

Squares of pixels propose surfaces. Then, in turns, each pixel weighs its block's surfaces and
chooses one with its neighbours, and each surface is fitted again to the pixels that chose it.
Last, each pixel is measured together with the others on its surface.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import erf, expit

from ded_stream.estimation.neighbours.background import fit_background, stands_out
from ded_stream.estimation.neighbours.bands import Bands
from ded_stream.estimation.neighbours.delay_axis import (
    DelayAxis,
    cells_of,
    uniform_axis,
    with_surfaces,
)
from ded_stream.estimation.neighbours.evidence import INFORMATION, LOG_RATIO, Observations, weigh
from ded_stream.estimation.neighbours.labelling import Choices, couple, label
from ded_stream.estimation.neighbours.measurement import Votes, measure_delay, measure_signal
from ded_stream.estimation.neighbours.patches import (
    MEMBERS,
    add_moments,
    no_moments,
    renew,
    texture_of,
)
from ded_stream.estimation.neighbours.photons import Photons
from ded_stream.estimation.neighbours.planes import (
    BLOCK,
    DELAY,
    LOG_ODDS,
    PATCHES_PER_BLOCK,
    SIGNAL,
    no_planes,
)
from ded_stream.estimation.neighbours.posterior import Posterior, summarise
from ded_stream.estimation.neighbours.proposals import Squares, propose
from ded_stream.estimation.neighbours.pulse_table import PulseTable
from ded_stream.estimation.neighbours.smoothing import Smoother
from ded_stream.estimation.pixel_model import REACH_IN_SIGMAS, PixelModel
from ded_stream.model.arrays import Array, Floats
from ded_stream.model.fit import VALID_CONFIDENCE


class _Turn(NamedTuple):
    fits_background: bool
    grids: tuple[Squares, ...]
    """Those that propose surfaces."""
    finest: int
    """The side, in pixels, of the cells that are labelled."""
    sweeps: int


_TURNS = (
    _Turn(True, (Squares(8, is_steep=True), Squares(8), Squares(32)), 2, 4),
    _Turn(False, (Squares(4), Squares(16)), 2, 4),
    _Turn(True, (Squares(8, 4, is_steep=True), Squares(8, 4)), 2, 4),
    _Turn(False, (), 1, 4),
    _Turn(False, (), 1, 21),
)
_WIDEST_RADIUS = 8  # Of the square that measures a pixel.
_OWN_PEAK_COST = 1.0  # In log odds, beyond what its neighbours and its delay cost.
_STANDS_ALONE = 3.0  # The log odds from which it needs no neighbours.
_ESTABLISHED = 6.0  # The log odds from which a surface shapes the prior of others.
_UNSEEN_OBJECT = 0.01  # The chance of a thing too small and faint to be proposed.
_CONTRADICTED = 0.9  # The most confidence in a surface that the pixel alone puts elsewhere.


class Estimates(NamedTuple):
    """Images of one surface. Delays are in bins and signals in photons per period."""

    delay: Floats
    delay_std: Floats
    delay_spread: Floats
    signal: Floats
    signal_std: Floats
    confidence: Floats


class Problem(NamedTuple):
    photons: Photons
    pulse: PulseTable
    alone: Estimates
    """What each pixel found by itself."""
    is_precise: Array
    """Pixels whose own estimate stands in for their counts."""
    model: PixelModel
    is_layered: bool
    """Whether a pixel may see more surfaces behind the one that is sought."""
    radius: int | None
    """If set, the square of this radius must prove a pixel's surface, and alone measures it."""


def reconstruct(problem: Problem, bands: Bands) -> Estimates:
    observations, axis, posterior = _find_surfaces(problem, bands)
    alone, is_precise = problem.alone, problem.is_precise
    planes, reach = posterior.planes[:, :, 0], REACH_IN_SIGMAS * axis.width
    evidence = weigh(observations, posterior.planes, 1, bands)[:, :, 0]
    with np.errstate(divide="ignore", invalid="ignore"):
        own = (
            np.nan_to_num(is_precise / each**2) for each in (alone.delay_spread, alone.signal_std)
        )
        votes = Votes(evidence, np.where(is_precise, 0.0, posterior.chance), *own)
    smoother = Smoother(planes, problem.radius or _WIDEST_RADIUS, axis, bands)
    delay, variance = measure_delay(smoother, votes, problem.model.jitter)
    signal, signal_variance = measure_signal(smoother, votes)
    is_lost = ~(np.abs(delay - planes[..., DELAY]) < reach)
    delay = np.where(is_lost, planes[..., DELAY], delay) + posterior.shift
    variance = np.where(is_lost, reach**2, variance + problem.pulse.unresolved * ~is_precise)
    variance[np.isnan(delay)] = np.nan

    log_ratio = np.nan_to_num(evidence[..., LOG_RATIO].astype(float), neginf=0)
    confidence = posterior.chance * (1 - _UNSEEN_OBJECT * np.exp(-np.maximum(log_ratio, 0)))
    confidence *= np.nan_to_num(erf(reach / np.sqrt(2 * variance)))
    is_elsewhere = (alone.confidence >= VALID_CONFIDENCE) & (
        problem.model.apart(delay, alone.delay) > reach
    )
    confidence[is_elsewhere & (log_ratio < 0)] *= _CONTRADICTED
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


def _find_surfaces(problem: Problem, bands: Bands) -> tuple[Observations, DelayAxis, Posterior]:
    photons, pulse, alone = problem.photons, problem.pulse, problem.alone
    axis = uniform_axis(pulse.width, photons.bins, photons.period)
    own = no_planes(photons.rows, photons.columns, 1)
    own[..., 0, DELAY] = alone.delay
    own[..., 0, SIGNAL] = alone.signal
    own_log_odds = np.empty((0, 0))
    stand_in_signal = np.where(problem.is_precise, alone.signal, np.nan).ravel()
    coupling = couple(photons.detections, photons.exposure)
    found = plain = np.full(len(photons.offset), np.nan)
    patches = no_planes(-(-photons.rows // BLOCK), -(-photons.columns // BLOCK), PATCHES_PER_BLOCK)
    moments = no_moments(patches)

    for turn in _TURNS:
        if turn.fits_background:
            background = fit_background(
                photons, pulse, plain, stand_in_signal, problem.model.background, bands
            )
            observations = Observations(photons, background, pulse, texture_of(moments))
        patches = renew(
            patches, moments, propose(observations, found, turn.grids, bands), axis, bands
        )
        evidence = weigh(observations, patches, BLOCK, bands)
        if turn.finest == 1 and not own_log_odds.size:
            own_log_odds = _odds_of_own(observations, own, axis, bands)
        choices = Choices(patches, evidence, own, own_log_odds, coupling, problem.is_layered)
        chances = label(choices, turn.finest, turn.sweeps, axis, bands)
        posterior = summarise(choices, chances, turn.finest, axis, bands)
        if turn is not _TURNS[-1]:
            found = np.where(
                posterior.chance > 0.2, posterior.planes[..., 0, DELAY], np.nan
            ).ravel()
            plain = stands_out(
                background, pulse, found, posterior.planes[..., 0, SIGNAL].ravel(), photons
            )
            moments = add_moments(
                patches, evidence, chances, turn.finest, observations.texture, bands
            )
            observations = observations._replace(texture=texture_of(moments))
            pixels = moments[..., MEMBERS] * expit(patches[..., LOG_ODDS] - _ESTABLISHED)
            axis = with_surfaces(axis, patches[..., DELAY].ravel(), np.nan_to_num(pixels).ravel())
    # A pixel that is valid alone stays so, unless its neighbours offer something better.
    stands = (alone.confidence >= VALID_CONFIDENCE) & (own_log_odds > _STANDS_ALONE)
    stands = problem.is_precise | (stands & (posterior.chance < VALID_CONFIDENCE))
    is_moved = ~(np.abs(posterior.planes[..., 0, DELAY] - alone.delay) < axis.width)
    posterior.planes[stands & is_moved] = own[stands & is_moved]
    posterior.planes[stands, 0, DELAY] = alone.delay[stands]
    posterior.planes[stands, 0, SIGNAL] = alone.signal[stands]
    posterior.chance[stands] = alone.confidence[stands]
    posterior.shift[stands] = posterior.variance[stands] = 0.0
    return observations, axis, posterior


def _odds_of_own(observations: Observations, own: Floats, axis: DelayAxis, bands: Bands) -> Floats:
    """The log odds of each pixel's own peak against no target, by Laplace's approximation."""
    evidence = weigh(observations, own, 1, bands)[:, :, 0]
    log_span = 0.5 * np.log(2 * math.pi / (1 + evidence[..., INFORMATION] * axis.width**2))
    log_prior = axis.log_prior[cells_of(axis, own[..., 0, DELAY])]
    log_odds = evidence[..., LOG_RATIO] + log_span + log_prior - _OWN_PEAK_COST
    return np.where(log_odds > -1, log_odds, -np.inf)
