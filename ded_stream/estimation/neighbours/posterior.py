"""From each pixel's chance of each label, to its likeliest surface and the doubt about it."""

import math
from typing import NamedTuple

import numpy as np

from ded_stream.compiled import inlined, kernel
from ded_stream.estimation.neighbours.bands import Bands
from ded_stream.estimation.neighbours.delay_axis import DelayAxis, wrapped
from ded_stream.estimation.neighbours.evidence import LOG_RATIO
from ded_stream.estimation.neighbours.labelling import Choices
from ded_stream.estimation.neighbours.planes import (
    ACROSS,
    BLOCK,
    DELAY,
    DOWN,
    LOG_ODDS,
    NO_TARGET,
    OWN_PEAK,
    PATCHES_PER_BLOCK,
    SIGNAL,
    delay_at,
    no_planes,
)
from ded_stream.estimation.pixel_model import REACH_IN_SIGMAS
from ded_stream.model.arrays import Floats, Singles
from ded_stream.model.fit import VALID_CONFIDENCE

_GUESS = 0.1  # The weight of a patch that is too faint to be told from no target.
# The labels take outlines to be smooth and a pixel to see one surface. These are the costs, in
# log odds, at which its own photons overrule that: against no target, and against another surface.
_RAGGED_EDGE, _MIXED_PIXEL = 0.5, 2.5
_LEAST_WEIGHT = 0.01  # With less for all its surfaces, a pixel gets no delay.


class Posterior(NamedTuple):
    """Images."""

    planes: Floats
    """(rows, columns, 1, 5): the likeliest surface."""
    chance: Floats
    """That there is a target within reach of it."""
    shift: Floats
    """From its delay to the mean over the surfaces that the pixel may see."""
    variance: Floats
    """Among those surfaces."""


def summarise(
    choices: Choices, chances: Singles, size: int, axis: DelayAxis, bands: Bands
) -> Posterior:
    """Sum up the `chances` of cells of `size` pixels."""
    rows, columns = choices.own.shape[:2]
    posterior = Posterior(no_planes(rows, columns, 1), *np.zeros((3, rows, columns)))

    def summarise_band(first: int, end: int) -> None:
        room = np.empty((4, OWN_PEAK + 1))
        _summarise(first, end, choices, chances, size, axis, room, posterior)

    bands.run(summarise_band, rows)
    return posterior


@kernel
def _summarise(
    first_row: int,
    end_row: int,
    choices: Choices,
    chances: Singles,
    size: int,
    axis: DelayAxis,
    room: Floats,
    out: Posterior,
) -> None:
    rows, columns = out.chance.shape
    real, guess, shares, weights = room[0], room[1], room[2], room[3]
    for top in range(first_row, end_row, BLOCK):
        for left in range(0, columns, BLOCK):
            block = choices.patches[top // BLOCK, left // BLOCK]
            bottom, right = min(top + BLOCK, rows), min(left + BLOCK, columns)
            for patch in range(PATCHES_PER_BLOCK):
                support = 0.0
                for row in range(top, bottom):
                    for column in range(left, right):
                        support += choices.evidence[row, column, patch, LOG_RATIO]
                real[patch] = 1 / (1 + math.exp(-block[patch, LOG_ODDS]))
                guess[patch] = _GUESS / (1 + math.exp(-support))
            for row in range(top, bottom):
                for column in range(left, right):
                    labels = chances[row // size, column // size]
                    evidence = choices.evidence[row, column]
                    total = shares[OWN_PEAK] = weights[OWN_PEAK] = labels[OWN_PEAK]
                    for patch in range(PATCHES_PER_BLOCK):
                        ragged = 0.0
                        if labels[NO_TARGET] > _LEAST_WEIGHT:
                            ragged = _beyond(evidence[patch, LOG_RATIO], _RAGGED_EDGE)
                        shares[patch] = real[patch] * (labels[patch] + labels[NO_TARGET] * ragged)
                        weights[patch] = (
                            shares[patch] + real[patch] * labels[NO_TARGET] * guess[patch]
                        )
                        total += weights[patch]
                    if total > _LEAST_WEIGHT:
                        _describe(choices, row, column, shares, weights, axis, out)


@inlined
def _beyond(log_ratio: float, cost: float) -> float:
    """About the chance of a surface that must first make up for this cost, and 0 if it does not."""
    return 1 - math.exp(cost - log_ratio) if log_ratio > cost else 0.0


@inlined
def _describe(
    choices: Choices,
    row: int,
    column: int,
    shares: Floats,
    weights: Floats,
    axis: DelayAxis,
    out: Posterior,
) -> None:
    """Record a pixel's weightiest surface. `shares` are chances, and `weights` add guesses."""
    block, own = choices.patches[row // BLOCK, column // BLOCK], choices.own[row, column, 0]
    best = OWN_PEAK
    for patch in range(PATCHES_PER_BLOCK):
        best = patch if weights[patch] > weights[best] else best
    plane = out.planes[row, column, 0]
    _place(plane, own if best == OWN_PEAK else block[best], row, column)

    chance = 0.0
    near = everywhere = 0.0, 0.0, 0.0
    for label in range(OWN_PEAK + 1):
        if weights[label] > 0:
            delay = delay_at(own if label == OWN_PEAK else block[label], row, column, 1)
            gap = wrapped(delay - plane[DELAY], axis.period)
            everywhere = _add(everywhere, weights[label], gap)
            if abs(gap) < REACH_IN_SIGMAS * axis.width:
                near = _add(near, weights[label], gap)
                chance += shares[label]
    if chance < VALID_CONFIDENCE:
        for patch in range(PATCHES_PER_BLOCK):
            proof = choices.evidence[row, column, patch, LOG_RATIO] + min(block[patch, LOG_ODDS], 0)
            proven = _beyond(proof, _MIXED_PIXEL)
            if proven >= VALID_CONFIDENCE and proven > chance:
                _place(plane, block[patch], row, column)
                chance, near = proven, (1.0, 0.0, 0.0)
    # A valid pixel is on its surface, and not drawn towards an unlikely one far away.
    weight, first, second = near if chance >= VALID_CONFIDENCE else everywhere
    out.chance[row, column] = min(chance, 1.0)
    out.shift[row, column] = first / weight
    out.variance[row, column] = max(second / weight - (first / weight) ** 2, 0.0)


@inlined
def _place(plane: Floats, patch: Floats, row: int, column: int) -> None:
    """Make `plane` the part of a block's patch that one pixel sees."""
    for field in DOWN, ACROSS, SIGNAL:
        plane[field] = patch[field]
    plane[DELAY] = delay_at(patch, row, column, 1)


@inlined
def _add(sums: tuple[float, float, float], weight: float, gap: float) -> tuple[float, float, float]:
    return sums[0] + weight, sums[1] + weight * gap, sums[2] + weight * gap * gap
