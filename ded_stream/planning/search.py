"""The filter and the gates that give the least bound on depth."""

import math
from functools import cache
from itertools import product

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from ded_stream.model.gating import Gate
from ded_stream.planning.setup import Setup

CUSTOMARY_DETECTIONS = 0.05
"""Per period. The rule of thumb is to dim until dead time is this rare, and then ignore it."""

_MARGINS_IN_SIGMAS = (3, 4, 6, 12)  # Nearer than 3σ, a gate would hide the pulse's flanks.
_DESCENTS = 3
_WORTHWHILE_FILTER, _WORTHWHILE_MOVE = 0.99, 0.999  # Of the variance without.


def customary_dimming(setup: Setup) -> Setup:
    """Dimmed to 5 % detections per period, unless there are fewer already."""
    if setup.dimmed(1.0).detections <= CUSTOMARY_DETECTIONS:
        return setup.dimmed(1.0)

    def excess(logarithm: float) -> float:
        return setup.dimmed(math.exp(logarithm)).detections - CUSTOMARY_DETECTIONS

    too_dark = math.log(0.5 * CUSTOMARY_DETECTIONS / setup.photons)
    return setup.dimmed(math.exp(brentq(excess, too_dark, 0.0, xtol=1e-6)))


def dimming_curve(setup: Setup) -> list[Setup]:
    """The setup behind a row of filters, from well below the customary one up to none."""
    darkest = min(0.03, 0.4 * CUSTOMARY_DETECTIONS / setup.photons)
    steps = math.ceil(-5 * math.log10(darkest)) + 1
    return [setup.dimmed(float(share)) for share in np.geomspace(darkest, 1.0, steps)]


def best_dimming(curve: list[Setup]) -> Setup:
    """The lowest point of a `dimming_curve`, between its steps; no filter if it gains under 1 %."""
    best = int(np.argmin([each.variances[1] for each in curve]))
    setup = curve[best]
    darker, brighter = curve[max(best - 1, 0)], curve[min(best + 1, len(curve) - 1)]
    found = minimize_scalar(
        lambda share: min(setup.dimmed(share).variances[1], 1e100),
        bounds=(darker.transmission, brighter.transmission),
        method="bounded",
        options={"xatol": 0.02 * darker.transmission},
    )
    if found.fun > _WORTHWHILE_FILTER * curve[-1].variances[1]:
        return curve[-1]
    return setup.dimmed(float(found.x)) if found.fun < setup.variances[1] else setup


def best_gate(setup: Setup, *, once: bool) -> Setup:
    """The gate with the least bound, of those that are open within 3σ of the target.

    With `once`, the detector is armed only as the gate opens, and the gate never shuts.
    """
    bins = setup.model.bins
    sigma = setup.model.pulse.sigma
    margins = [math.ceil(each * sigma - 1e-6) for each in _MARGINS_IN_SIGMAS]
    centre = round(setup.delay)
    least = margins[0]

    @cache
    def between(before: int, after: int) -> Setup:
        length = None if once or before + after >= bins else before + after
        return setup.gated(Gate((centre - before) % bins, length, once))

    def cost(gate: tuple[int, int]) -> float:
        return float(between(*gate).variances[1])

    def descend(best: tuple[int, int]) -> tuple[int, int]:
        """A compass search: the bound has corners where a dead time just spans the gap."""
        step = max(1, max(best) // 3)
        while step:
            moves = [(-step, 0), (step, 0)] + ([] if once else [(0, -step), (0, step)])
            near = [
                (max(least, best[0] + early), max(least, best[1] + late)) for early, late in moves
            ]
            nearest = min(near, key=cost)
            if cost(nearest) < _WORTHWHILE_MOVE * cost(best):
                best = nearest
            else:
                step //= 2
        return best

    margins += [max(least, round(share * bins)) for share in (0.1, 0.25, 0.5)]
    starts = set(product(margins, [least] if once else margins))
    if not once:  # In bright light the bound has a dip for each dead time that the gate can hold.
        starts |= {(least, after) for after in range(least, bins, max(1, bins // 24))}
    return between(*min(map(descend, sorted(sorted(starts), key=cost)[:_DESCENTS]), key=cost))
