"""Estimates for pixels that may hold several surfaces, and how likely each is to be real."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ded_stream.estimation.returns.cells import BACKGROUND, DELAYS, SIGNALS
from ded_stream.estimation.returns.phases import Phases
from ded_stream.model.arrays import Array, Floats
from ded_stream.model.fit import VALID_CONFIDENCE, Fit

_LOG_SIGNAL_RANGE = math.log(10)  # Beforehand, a faint signal is unknown by about this factor.

_erf = np.vectorize(math.erf, otypes=[np.float64])


class Surfaces(NamedTuple):
    """In the model's units, a row for each pixel. An unused slot is NaN, with no confidence."""

    theta: Floats
    """(signal, delay, signal, delay, …, background)"""
    std: Floats
    confidence: Floats
    """For each slot."""
    pooled: Array
    """For each slot: whether neighbours had a part in it."""

    @property
    def valid(self) -> Array:
        return self.confidence >= VALID_CONFIDENCE

    def take(self, rows: Array | slice) -> "Surfaces":
        return Surfaces(*(each[rows] for each in self))

    def rearrange(self, slots: Array) -> "Surfaces":
        """For each pixel, the slots that its row of `slots` lists."""
        pairs = (2 * slots[..., None] + np.arange(2)).reshape(len(slots), 2 * slots.shape[1])
        columns = np.pad(pairs, ((0, 0), (0, 1)), constant_values=BACKGROUND)
        chosen = zip(self, (columns, columns, slots, slots), strict=True)
        return Surfaces(*(np.take_along_axis(each, which, axis=1) for each, which in chosen))

    def by_number(self) -> Iterator[tuple[Array, Array]]:
        """For each number of surfaces: the pixels that have so many, and the columns of their θ."""
        numbers = np.isfinite(self.theta[:, DELAYS] + self.theta[:, SIGNALS]).sum(axis=1)
        numbers[~np.isfinite(self.theta[:, BACKGROUND])] = 0
        for number in np.unique(numbers[numbers > 0]):
            yield np.flatnonzero(numbers == number), columns_of(number)


def columns_of(surfaces: int) -> Array:
    """Where the first few surfaces and the background lie in θ."""
    return np.append(np.arange(2 * surfaces), BACKGROUND)


def no_surfaces(pixels: int, slots: int) -> Surfaces:
    theta, std = np.full((2, pixels, 2 * slots + 1), np.nan)
    return Surfaces(theta, std, np.zeros((pixels, slots)), np.zeros((pixels, slots), bool))


def surfaces_of(fit: Fit, slots: int = 1) -> Surfaces:
    """A flat Fit, in the first of `slots`."""
    surfaces, columns = no_surfaces(len(fit.delay), slots), columns_of(1)
    surfaces.theta[:, columns] = np.stack([fit.signal, fit.delay, fit.background], axis=1)
    surfaces.std[:, columns], surfaces.confidence[:, 0] = fit.std, fit.confidence
    return surfaces


def log_prior_share(theta: Floats, std: Floats, phases: Phases) -> Floats:
    """For each surface: the log of the share of all signals and delays that fit as well as its own.

    With the log-likelihood ratio, that makes Laplace's approximation to the Bayes factor.
    """
    width = math.sqrt(2 * math.pi)
    delays = np.fmin(std[:, DELAYS], phases.pulse.sigma + 0.3) / np.count_nonzero(~phases.excluded)
    signals = np.fmin(std[:, SIGNALS] / theta[:, SIGNALS], 1.0) / _LOG_SIGNAL_RANGE
    return np.asarray(np.log(np.minimum(width * delays, 1.0) * width * signals))


def chance_within_reach(delay_std: Floats, phases: Phases) -> Floats:
    """The chance that an error of this σ is under three of the pulse's. None if it is unknown."""
    return np.asarray(np.nan_to_num(_erf(np.minimum(phases.reach / delay_std / math.sqrt(2), 9))))
