"""Pixels that cannot decide borrow from the square around them.

The square's summed counts propose surfaces. Each pixel's own counts then vote on where a surface
ends, and the pixels that it covers measure it.
"""

from typing import NamedTuple

import numpy as np

from ded_stream.estimation.neighbours.outlines import weigh_outlines
from ded_stream.estimation.neighbours.planes import value_at_middle
from ded_stream.estimation.neighbours.tiles import Tile, own_delays, read_tile, sum_squares
from ded_stream.estimation.returns.cells import BACKGROUND, DELAYS, SIGNALS, add_up
from ded_stream.estimation.returns.further import add_surfaces, fit_one_surface
from ded_stream.estimation.returns.joint import off_the_floor
from ded_stream.estimation.returns.phases import Phases
from ded_stream.estimation.returns.surfaces import (
    Surfaces,
    chance_within_reach,
    log_prior_share,
    no_surfaces,
)
from ded_stream.estimation.settings import EstimateSettings
from ded_stream.model.arrays import Array, Floats, Integers
from ded_stream.model.counts import Counts
from ded_stream.model.fit import VALID_CONFIDENCE
from ded_stream.model.likelihood import detection_probability

_WORTH_A_VOTE = 0.02  # The confidence of a proposal.
# A covered pixel's signal over the square's mean, and how likely each is.
_BRIGHTNESS, _BRIGHTNESS_PRIOR = np.array([0.5, 1.0, 2.0]), np.array([0.2, 0.55, 0.25])
_USUAL_SLOPE_IN_SIGMAS, _USUAL_SHADING = 0.4, 0.1  # From one pixel to the next.
_PLAINLY_UNLIKE, _LEAST_CONTRAST = 2.0, 0.25  # In standard errors, and about a factor of 1.7.
_PHOTONS_OF_DOUBT = 4.0  # With fewer, a pixel is taken to be about as bright as the rest.


class _Window(NamedTuple):
    """The bins under one proposed surface, for each pixel that might borrow it."""

    rows: Array
    armed: Floats
    """(rows, square, bins)"""
    detected: Floats
    share: Floats
    """(rows, bins)"""
    slope: Floats
    others: Floats
    """The rate without this surface."""


def pool_tile(
    surfaces: Surfaces, counts: Counts, phases: Phases, settings: EstimateSettings, tile: Tile
) -> None:
    """Put borrowed surfaces into the slots of a tile's pixels that hold no valid one, in place."""
    pixels, slots = tile.pixels(counts.rig.shape), surfaces.confidence.shape[1]
    starved = np.flatnonzero(~surfaces.take(pixels).valid.all(axis=1))
    if len(starved) == 0:
        return
    both, pixels = read_tile(tile, counts, phases, settings.corrections), pixels[starved]
    with np.errstate(all="ignore"):  # What cannot be known comes out as NaN.
        proposed = _propose(phases, sum_squares(both, tile.radius)[:, starved], slots + 1)
        borrowed = _judge(proposed, phases, both, tile.neighbours(starved), settings.sandwich)
        own = own_delays(counts, settings.corrections)[np.divmod(pixels, counts.rig.shape[1])]
        borrowed.theta[:, DELAYS] += own[:, None]
        merged = _merge(surfaces.take(pixels), borrowed, phases)
    for whole, part in zip(surfaces, merged, strict=True):
        whole[pixels] = part


def _propose(phases: Phases, summed: Integers, slots: int) -> Surfaces:
    proposed, sums = fit_one_surface(phases, *summed, slots=slots), add_up(*summed)
    add_surfaces(proposed, phases, sums)
    return proposed._replace(theta=off_the_floor(proposed.theta, sums, np.arange(len(sums.armed))))


def _judge(
    proposed: Surfaces, phases: Phases, both: Integers, neighbours: Integers, wary: bool
) -> Surfaces:
    """Each proposal as the middle pixel of its square sees it."""
    pixels, slots = proposed.confidence.shape
    windows = [_window(proposed, slot, phases, both, neighbours) for slot in range(slots)]
    totals = both.sum(axis=3).reshape(2, -1)[:, neighbours]
    windows = _among_alike(windows, totals, proposed.theta[:, BACKGROUND])
    ratios = np.full((slots, *neighbours.shape), -np.inf)
    for slot, window in enumerate(windows):
        ratios[slot, window.rows] = _log_ratios(window, proposed.theta[window.rows, 2 * slot])
    log_priors = log_prior_share(proposed.theta, proposed.std, phases)

    borrowed = no_surfaces(pixels, slots)
    for slot, window in enumerate(windows):
        rows, pair = window.rows, slice(2 * slot, 2 * slot + 2)
        rival = np.delete(ratios[:, rows], slot, axis=0).max(axis=0)
        chance, members = weigh_outlines(ratios[slot, rows], rival, log_priors[rows, slot])
        sure = chance >= VALID_CONFIDENCE
        window = _Window(*(each[sure] for each in window))
        rows = window.rows
        theta, std = _measure(window, members[sure], proposed.theta[rows, pair], phases, wary)
        borrowed.theta[rows, pair], borrowed.std[rows, pair] = theta, std
        borrowed.confidence[rows, slot] = chance[sure] * chance_within_reach(std[:, 1], phases)
    borrowed.pooled[:] = True
    return borrowed


def _window(
    proposed: Surfaces, slot: int, phases: Phases, both: Integers, neighbours: Integers
) -> _Window:
    theta = proposed.theta
    rows = np.flatnonzero((proposed.confidence[:, slot] > _WORTH_A_VOTE) & (theta[:, 2 * slot] > 0))
    signals, delays = np.nan_to_num(theta[rows, SIGNALS]), np.nan_to_num(theta[rows, DELAYS])
    if phases.pulse_bins < phases.bins:
        bins = phases.under_pulse(delays[:, slot])
    else:
        bins = np.tile(np.arange(phases.bins), (len(rows), 1))
    recorded = (bins >= 0) & (bins < phases.bins)
    share, slope = phases.shares(bins[:, None], delays[..., None])
    signals[:, slot] = 0.0
    others = (signals[..., None] * share).sum(axis=1) + theta[rows, BACKGROUND, None]
    places = neighbours[rows, :, None] * phases.bins + (bins * recorded)[:, None]
    armed, detected = (each.take(places) * recorded[:, None].astype(float) for each in both)
    return _Window(rows, armed, detected, share[:, slot], slope[:, slot], others)


def _among_alike(windows: list[_Window], totals: Integers, background: Floats) -> list[_Window]:
    """Without the neighbours whose background is plainly not the middle pixel's.

    Glare hides the absence of a surface, so bright sky could not outvote a dark wall beside it.
    """
    armed, detected = totals.astype(np.float64)
    for window in windows:
        armed[window.rows] -= window.armed.sum(axis=2)
        detected[window.rows] -= window.detected.sum(axis=2)
    armed, detected, middle = np.maximum(armed, 0), np.maximum(detected, 0), [armed.shape[1] // 2]
    share, pair = armed / (armed + armed[:, middle]), detected + detected[:, middle]
    excess = np.abs(detected - share * pair) - 0.5
    unlike = excess > _PLAINLY_UNLIKE * np.sqrt(pair * share * (1 - share))
    alike = ~(unlike & (excess > _LEAST_CONTRAST * pair * np.minimum(share, 1 - share)))

    def mean_rate(chosen: Array | bool) -> Array:
        hits, trials = ((each * chosen).sum(axis=1) + 1 for each in (detected, armed))
        return np.asarray(hits / trials)

    change = (background * (mean_rate(alike) / mean_rate(True) - 1))[:, None]
    return [
        window._replace(
            armed=window.armed * alike[window.rows, :, None],
            detected=window.detected * alike[window.rows, :, None],
            others=window.others + change[window.rows],
        )
        for window in windows
    ]


def _log_ratios(window: _Window, signal: Floats) -> Floats:
    """(rows, square): each pixel's log-likelihood ratio for this surface against its absence."""
    extra = (signal[:, None] * window.share)[..., None] * _BRIGHTNESS
    others = window.others[..., None]
    gain = np.log(detection_probability(others + extra) / detection_probability(others))
    ratios = window.detected @ (gain + extra) - window.armed @ extra
    top = ratios.max(axis=2)
    return np.asarray(top + np.log(np.exp(ratios - top[..., None]) @ _BRIGHTNESS_PRIOR))


def _measure(
    window: _Window, members: Floats, start: Floats, phases: Phases, wary: bool
) -> tuple[Floats, Floats]:
    """(signal, delay) at the middle pixel, and their σ, by a Fisher step over the members."""
    signal = start[:, :1]
    for _ in range(2):  # The square's mean was diluted by the pixels that are not covered.
        score, information = _evidence(window, signal, window.share)
        step = (members * score).sum(axis=1) / (members * information).sum(axis=1)
        signal = np.fmax(signal + step[:, None], signal / 2)

    score, information = _evidence(window, signal, window.share)
    slope = _USUAL_SHADING * signal[:, 0]
    step, signal_std = value_at_middle(score, information, members, slope, wary=wary)
    photons = information * signal**2
    brightness = np.maximum(1 + score * signal / (photons + _PHOTONS_OF_DOUBT), 0.1)

    score, information = _evidence(window, signal, signal * window.slope)
    slope = np.full(len(start), _USUAL_SLOPE_IN_SIGMAS * phases.pulse.sigma)
    shift, delay_std = value_at_middle(score, information * brightness, members, slope, wary=wary)
    theta = np.column_stack([np.maximum(signal[:, 0] + step, 0.0), start[:, 1] + shift])
    return theta, np.column_stack([signal_std, delay_std])


def _evidence(window: _Window, signal: Floats, gradient: Floats) -> tuple[Floats, Floats]:
    """Each pixel's score and information for one parameter, given the rate's derivative in it."""
    chance = detection_probability(window.others + signal * window.share)
    by_trial = window.armed @ np.stack([gradient, gradient**2 * (1 / chance - 1)], axis=2)
    by_hit = (window.detected @ (gradient / chance)[..., None])[..., 0]
    return by_hit - by_trial[..., 0], by_trial[..., 1]


def _merge(own: Surfaces, borrowed: Surfaces, phases: Phases) -> Surfaces:
    """A pixel's own valid surfaces, then valid ones that are new to it, then its own guesses."""
    delays = own.theta[:, DELAYS, None], borrowed.theta[:, None, DELAYS]
    same = phases.apart(*delays) < max(1.5 * phases.reach, 1.0)
    new = borrowed.valid & ~(same & own.valid[..., None]).any(axis=1)
    confirmed = (same & new[:, None]).any(axis=2) & ~own.valid
    slots = own.confidence.shape[1]
    empty = no_surfaces(len(new), slots)
    rank = np.hstack(
        [
            np.where(confirmed, -2.0, own.confidence + own.valid),
            np.where(new, borrowed.confidence, -2.0),
            empty.confidence - 1,
        ]
    )
    parts = own, borrowed, empty
    together = Surfaces(
        np.hstack([*(part.theta[:, :-1] for part in parts), own.theta[:, -1:]]),
        np.hstack([*(part.std[:, :-1] for part in parts), own.std[:, -1:]]),
        np.hstack([part.confidence for part in parts]),
        np.hstack([part.pooled for part in parts]),
    )
    return together.rearrange(np.argsort(-rank, axis=1, kind="stable")[:, :slots])
