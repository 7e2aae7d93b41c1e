"""What the steps of the estimator pass on: each pixel's surfaces and its background."""

from typing import NamedTuple

import numpy as np

from ded_stream.estimation.pixel_model import PixelModel
from ded_stream.model.arrays import Array, Floats
from ded_stream.model.fit import VALID_CONFIDENCE, Fit

_SLOTTED = 8  # The fields that have a column for each slot come first.


class Surfaces(NamedTuple):
    """In the units of `Fit`. The first eight are (pixels, slots), and the others (pixels,).

    An unused slot is NaN, with a broadening of 1 and no confidence.
    """

    signal: Floats
    signal_std: Floats
    delay: Floats
    delay_std: Floats
    delay_spread: Floats
    broadening: Floats
    confidence: Floats
    pooled: Array
    """Whether the surface needed the neighbours to be valid."""
    background: Floats
    background_std: Floats
    uneven: Array
    """Whether the pixel's background has a smooth shape of its own."""

    @property
    def valid(self) -> Array:
        return self.confidence >= VALID_CONFIDENCE

    def take(self, pixels: Array | slice) -> "Surfaces":
        return Surfaces(*(each[pixels] for each in self))

    def rearrange(self, slots: Array) -> "Surfaces":
        """For each pixel, the slots that its row of `slots` lists."""
        places = slots + np.arange(0, self.delay.size, self.delay.shape[1])[:, None]
        slotted = (each.take(places) for each in self[:_SLOTTED])
        return Surfaces(*slotted, *self[_SLOTTED:])

    def with_slots(self, slots: int) -> "Surfaces":
        """A copy, with unused slots added until there are so many."""
        wider = no_surfaces(len(self.background), slots)
        for whole, part in zip(wider, self, strict=True):
            whole[tuple(map(slice, part.shape))] = part
        return wider

    def nearest_first(self, model: PixelModel, zero: float) -> "Surfaces":
        """The valid surfaces by their delay after `zero`, and then the rest by their confidence."""
        if self.delay.shape[1] == 1:
            return self
        doubt = np.where(self.valid, 0.0, 2 - self.confidence)
        return self.rearrange(np.lexsort((model.fold(self.delay - zero), doubt)))


def no_surfaces(pixels: int, slots: int) -> Surfaces:
    signal, signal_std, delay, delay_std, delay_spread = np.full((5, pixels, slots), np.nan)
    return Surfaces(
        signal,
        signal_std,
        delay,
        delay_std,
        delay_spread,
        broadening=np.ones((pixels, slots)),
        confidence=np.zeros((pixels, slots)),
        pooled=np.zeros((pixels, slots), bool),
        background=np.full(pixels, np.nan),
        background_std=np.full(pixels, np.nan),
        uneven=np.zeros(pixels, bool),
    )


def surfaces_of(fit: Fit) -> Surfaces:
    """A flat Fit, as one slot."""
    signal_std, delay_std, background_std = fit.std.T
    first = fit.signal, signal_std, fit.delay, delay_std, fit.delay_spread, fit.broadening
    slotted = (each[:, None] for each in (*first, fit.confidence, np.zeros(len(fit.delay), bool)))
    return Surfaces._make([*slotted, fit.background, background_std, fit.uneven])
