"""Which pixels of a square a surface covers: a posterior over simple outlines.

An outline is the whole square, one side of a straight edge, a corner, a hollow corner or a bar.
Weighing them all tells whether the middle pixel is on the surface or only beside it.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from ded_stream.model.arrays import Floats

_EDGE_DIRECTIONS = 16
_PRIORS = {"whole": 0.6, "edge": 0.3, "corner": 0.04, "hollow": 0.03, "bar": 0.03}
_LOG_PRIOR_OF_LAYERS = math.log(0.1)  # That a rival surface fills the square, and not the rest.
_ODD_ONE_OUT = 0.004  # The chance that a pixel defies the outline: a hole, or a speck.


class Cover(NamedTuple):
    chance: Floats
    """That the surface is real and covers the middle pixel."""
    members: Floats
    """For each pixel of the square: the chance that it is covered, if the middle one is."""


def weigh_outlines(ratios: Floats, rival: Floats, log_prior: Floats) -> Cover:
    """From (pixels, square) log-likelihood ratios for a surface, and for another, against none.

    `log_prior` is the log of the odds for this very surface before any photon.
    """
    masks, log_priors = _outlines(math.isqrt(ratios.shape[1]) // 2)
    middle, rival = ratios.shape[1] // 2, _softened(rival)
    all_rival = rival.sum(axis=1, keepdims=True)
    # Beside the surface lies nothing, or the rival; or the rival lies behind it too.
    unaffected = np.logaddexp(0.0, all_rival + _LOG_PRIOR_OF_LAYERS)
    beside = np.maximum(all_rival - rival @ masks.T, unaffected) - unaffected
    scores = _softened(ratios) @ masks.T + beside + log_priors + log_prior[:, None]

    top = scores.max(axis=1, keepdims=True)
    weights = np.exp(scores - top)
    covering = weights * masks[:, middle]
    mass = covering.sum(axis=1)
    conforms = 1 / (1 + _ODD_ONE_OUT * np.exp(-ratios))
    chance = conforms[:, middle] * mass / (weights.sum(axis=1) + np.exp(-top[:, 0]))
    return Cover(chance, conforms * (covering @ masks) / mass[:, None])


def _softened(ratios: Floats) -> Floats:
    """The ratio for lying inside an outline against outside it, when either may be defied."""
    odd = math.log(_ODD_ONE_OUT)
    return np.asarray(np.logaddexp(ratios, odd) - np.logaddexp(0.0, ratios + odd))


@cache
def _outlines(radius: int) -> tuple[Floats, Floats]:
    """(outlines, square) masks, and the log of each one's prior probability."""
    down, across = np.mgrid[-radius : radius + 1, -radius : radius + 1].reshape(2, -1)
    # Half a pixel apart for a small square, and thinning out away from the middle of a large one.
    steps = np.array([0.25, 0.75, 1.25, 1.75, 2.5, 3.5, 5.5, 7.5])
    offsets = np.concatenate([-steps[::-1], steps])

    def sides(turn: float, places: Floats) -> Floats:
        along = down * math.sin(2 * math.pi * turn) + across * math.cos(2 * math.pi * turn)
        return np.asarray(along > places[:, None], np.float64)

    def both(turn: float, other: float) -> Floats:
        places = np.array([-3.5, -1.5, -0.5, 0.5, 1.5, 3.5])
        return (sides(turn, places)[:, None] * sides(other, places)).reshape(-1, len(down))

    turns = np.arange(8) / 8
    corners = np.vstack([both(turn, turn + 0.25) for turn in turns])
    kinds = {
        "edge": np.vstack([sides(n / _EDGE_DIRECTIONS, offsets) for n in range(_EDGE_DIRECTIONS)]),
        "corner": corners,
        "hollow": 1 - corners,
        "bar": np.vstack([both(turn, turn + 0.5) for turn in turns[:4]]),
    }
    masks, priors = [np.ones((1, len(down)))], [np.array([_PRIORS["whole"]])]
    for kind, shapes in kinds.items():
        masks.append(shapes[shapes.any(axis=1) & ~shapes.all(axis=1)])
        priors.append(np.full(len(masks[-1]), _PRIORS[kind] / len(masks[-1])))
    distinct, which = np.unique(np.vstack(masks), axis=0, return_inverse=True)
    return distinct, np.log(np.bincount(which.ravel(), np.concatenate(priors)))
