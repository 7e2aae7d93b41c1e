"""The rate of several pulses on a flat background, over as few cells as describe it exactly.

θ is (signal, delay, signal, delay, …, background). Under a pulse each bin is a cell. Elsewhere the
rate is the background, so a whole run of bins is one.
"""

from typing import NamedTuple

import numpy as np

from ded_stream.estimation.returns.phases import Phases
from ded_stream.model.arrays import Array, Floats, Integers

SIGNALS, DELAYS, BACKGROUND = slice(0, -1, 2), slice(1, -1, 2), -1
"""Where each lies in θ."""


class Sums(NamedTuple):
    """(pixels, bins + 1): N_r and S_r, summed over the bins before each edge."""

    armed: Integers
    detected: Integers


class Cells(NamedTuple):
    """Shaped (pixels, cells). Some cells are empty."""

    edges: Integers
    """One more than there are cells."""
    armed: Floats
    detected: Floats
    rates: Floats
    gradient: Floats
    """(pixels, parameters, cells)"""


def add_up(armed: Integers, detected: Integers) -> Sums:
    sums = np.zeros((2, len(armed), armed.shape[1] + 1), np.int64)
    np.cumsum(armed, axis=1, out=sums[0, :, 1:])
    np.cumsum(detected, axis=1, out=sums[1, :, 1:])
    return Sums(*sums)


def make_cells(phases: Phases, sums: Sums, rows: Array, theta: Floats, *, cuts: int = 1) -> Cells:
    """The cells of pixels `rows`, each at its own θ. No cell is over 1/`cuts` of all the bins."""
    signals, delays = theta[:, SIGNALS, None], theta[:, DELAYS]
    edges = _edges(phases, delays, cuts)
    places = edges + rows[:, None] * (phases.bins + 1)
    armed, detected = (np.diff(each.take(places)).astype(np.float64) for each in sums)
    share, slope = phases.shares(edges[:, None, :-1], delays[..., None])
    gradient = np.ones((*theta.shape, armed.shape[1]))
    gradient[:, SIGNALS], gradient[:, DELAYS] = share, signals * slope
    rates = (signals * share).sum(axis=1) + theta[:, BACKGROUND, None]
    return Cells(edges, armed, detected, rates, gradient)


def _edges(phases: Phases, delays: Floats, cuts: int) -> Integers:
    pixels, surfaces = delays.shape
    if surfaces * phases.pulse_bins + cuts >= phases.bins:
        return np.tile(np.arange(phases.bins + 1), (pixels, 1))
    fixed = np.tile(np.arange(cuts + 1) * phases.bins // cuts, (pixels, 1))
    lit = np.maximum(phases.under_pulse(delays), 0)
    return np.sort(np.hstack([fixed, *lit.swapaxes(0, 1)]), axis=1)
