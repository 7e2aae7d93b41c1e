"""Which surface each pixel sees.

Squares of pixels propose surfaces. Then, in turns, each pixel weighs its block's surfaces and
chooses one with its neighbours, and each surface is fitted again to the pixels that chose it.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from ded_stream.estimation.neighbours.background import fit_background, stands_out
from ded_stream.estimation.neighbours.bands import Bands
from ded_stream.estimation.neighbours.coupling import along_outlines, couple
from ded_stream.estimation.neighbours.delay_axis import (
    DelayAxis,
    cells_of,
    uniform_axis,
    with_surfaces,
)
from ded_stream.estimation.neighbours.evidence import INFORMATION, LOG_RATIO, Observations, weigh
from ded_stream.estimation.neighbours.labelling import Choices, label
from ded_stream.estimation.neighbours.patches import (
    MEMBERS,
    add_moments,
    no_moments,
    renew,
    texture_of,
)
from ded_stream.estimation.neighbours.planes import (
    BLOCK,
    DELAY,
    LOG_ODDS,
    PATCHES_PER_BLOCK,
    SIGNAL,
    no_planes,
)
from ded_stream.estimation.neighbours.posterior import Posterior, summarise
from ded_stream.estimation.neighbours.problem import Problem
from ded_stream.estimation.neighbours.proposals import Squares, propose
from ded_stream.model.arrays import Floats
from ded_stream.model.fit import VALID_CONFIDENCE


class _Turn(NamedTuple):
    fits_background: bool
    grids: tuple[Squares, ...]
    """Those that propose surfaces."""


_TURNS = (
    _Turn(True, (Squares(8, is_steep=True), Squares(8), Squares(32))),
    _Turn(False, (Squares(4), Squares(16), Squares(4, is_steep=True))),
    _Turn(True, (Squares(8, 4, is_steep=True), Squares(8, 4))),
    _Turn(False, ()),
)
_CELL, _SWEEPS = 2, 4  # These turns label cells of so many pixels on a side.
_LAST_SWEEPS = 15
_SHADING = 0.6  # A surface's signal follows its background to this power: both follow its albedo.
_FOUND = 0.2  # The chance from which a pixel's return is left out of the background and proposals.
_ESTABLISHED = 6.0  # The log odds from which a surface shapes the prior of others.
_OWN_PEAK_COST = 1.0  # In log odds, beyond what its neighbours and its delay cost.
# The log odds from which an own peak far from every known surface needs no neighbours, and how
# many more if they offer a surface. In a large image, chance makes a few such peaks.
_STANDS_ALONE, _STANDS_AGAINST = 2.0, 7.0


def find_surfaces(problem: Problem, bands: Bands) -> tuple[Observations, DelayAxis, Posterior]:
    photons, pulse, alone = problem.photons, problem.pulse, problem.alone
    axis = uniform_axis(pulse.width, photons.bins, photons.period)
    own = no_planes(photons.rows, photons.columns, 1)
    own[..., 0, DELAY] = alone.delay
    own[..., 0, SIGNAL] = alone.signal
    stand_in_signal = np.where(problem.is_precise, alone.signal, np.nan).ravel()
    couplings = couple(photons.detections, photons.exposure)
    found = plain = np.full(len(photons.offset), np.nan)
    patches = no_planes(-(-photons.rows // BLOCK), -(-photons.columns // BLOCK), PATCHES_PER_BLOCK)
    moments = no_moments(patches)

    for turn in _TURNS:
        if turn.fits_background:
            known = problem.model.background
            background = fit_background(photons, pulse, plain, stand_in_signal, known, bands)
            shade = _shade(background.level, problem)
            observations = Observations(photons, background, pulse, shade, texture_of(moments))
        proposals = propose(observations, found, turn.grids, bands)
        patches = renew(patches, moments, proposals, axis, bands)
        evidence = weigh(observations, patches, BLOCK, bands)
        choices = Choices(patches, evidence, own, np.empty((0, 0)), couplings, problem.is_layered)
        chances = label(choices, _CELL, _SWEEPS, axis, bands)
        if turn.grids:
            posterior = summarise(choices, chances, _CELL, axis, bands)
            planes = posterior.planes[:, :, 0]
            found = np.where(posterior.chance > _FOUND, planes[..., DELAY], np.nan).ravel()
            signal = shade * planes[..., SIGNAL].ravel()
            plain = stands_out(background, pulse, found, signal, photons)
        moments = add_moments(patches, evidence, chances, _CELL, observations.texture, bands)
        observations = observations._replace(texture=texture_of(moments))
        pixels = moments[..., MEMBERS] * expit(patches[..., LOG_ODDS] - _ESTABLISHED)
        axis = with_surfaces(axis, patches[..., DELAY].ravel(), np.nan_to_num(pixels).ravel())

    # Last, single pixels choose, and each may choose its own peak.
    patches = renew(patches, moments, no_planes(len(patches), patches.shape[1], 0), axis, bands)
    couplings = (
        along_outlines(couplings[0], found.reshape(photons.rows, -1), axis.width),
        *couplings[1:],
    )
    unshaded = observations._replace(shade=np.ones(len(shade)))
    own_log_odds = _odds_of_own(unshaded, own, axis, bands)
    own[..., 0, SIGNAL] /= shade.reshape(photons.rows, -1)
    evidence = weigh(observations, patches, BLOCK, bands)
    choices = Choices(patches, evidence, own, own_log_odds, couplings, problem.is_layered)
    posterior = summarise(choices, label(choices, 1, _LAST_SWEEPS, axis, bands), 1, axis, bands)
    posterior.planes[..., 0, SIGNAL] *= shade.reshape(photons.rows, -1)
    _keep_own(posterior, problem, own_log_odds, axis)
    return unshaded._replace(texture=0.0), axis, posterior


def _shade(level: Floats, problem: Problem) -> Floats:
    """Return `Observations.shade`."""
    is_measured = ~problem.is_precise.ravel()
    usual = level[is_measured].mean() if is_measured.any() else 1.0
    return np.where(is_measured, level / usual, 1.0) ** _SHADING


def _odds_of_own(observations: Observations, own: Floats, axis: DelayAxis, bands: Bands) -> Floats:
    """The log odds of each pixel's own peak against no target, by Laplace's approximation."""
    evidence = weigh(observations, own, 1, bands)[:, :, 0]
    log_span = 0.5 * np.log(2 * math.pi / (1 + evidence[..., INFORMATION] * axis.width**2))
    log_prior = axis.log_prior[cells_of(axis, own[..., 0, DELAY])]
    log_odds = evidence[..., LOG_RATIO] + log_span + log_prior - _OWN_PEAK_COST
    return np.where(log_odds > -1, log_odds, -np.inf)


def _keep_own(posterior: Posterior, problem: Problem, log_odds: Floats, axis: DelayAxis) -> None:
    """A pixel that is valid alone stays so, unless its neighbours offer something better."""
    alone, planes = problem.alone, posterior.planes[:, :, 0]
    is_familiar = axis.log_prior[cells_of(axis, alone.delay)] > axis.log_prior.min() + 1
    needed = np.where(is_familiar, 0.0, _STANDS_ALONE + _STANDS_AGAINST * posterior.chance)
    stands = (alone.confidence >= VALID_CONFIDENCE) & (log_odds > needed)
    stands = problem.is_precise | (stands & (posterior.chance < VALID_CONFIDENCE))
    is_moved = ~(np.abs(planes[..., DELAY] - alone.delay) < axis.width)
    planes[stands & is_moved] = 0.0
    planes[stands, DELAY] = alone.delay[stands]
    planes[stands, SIGNAL] = alone.signal[stands]
    posterior.chance[stands] = alone.confidence[stands]
    posterior.shift[stands] = posterior.variance[stands] = 0.0
