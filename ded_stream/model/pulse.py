"""Pulse shapes, with unit area, as functions of the time since the pulse's centre or peak."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from ded_stream.errors import DedStreamError
from ded_stream.model.arrays import Floats

FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))

_erfc = np.vectorize(math.erfc, otypes=[np.float64])  # SciPy's costs more to import than to run.


class Pulse(Protocol):
    """What the estimators need of a pulse. Pulses are hashable, so that tables can be cached."""

    def __hash__(self) -> int: ...

    @property
    def sigma(self) -> float:
        """The width of the main lobe."""

    @property
    def support(self) -> tuple[float, float]:
        """The times outside which the pulse is negligible."""

    def cumulative(self, time: ArrayLike) -> Floats:
        """The share of the pulse that arrives before `time`."""

    def density(self, time: ArrayLike) -> Floats:
        """The derivative of `cumulative`."""

    def in_units_of(self, unit: float) -> "Pulse":
        """The same pulse with every time divided by `unit`."""


@dataclass(frozen=True)
class GaussianPulse:
    """A Gaussian pulse of standard deviation `sigma`. Its delay is that of its centre."""

    sigma: float

    def __post_init__(self) -> None:
        if not 0 < self.sigma < math.inf:
            raise DedStreamError(f"a pulse's sigma must be positive and finite, not {self.sigma}")
        object.__setattr__(self, "sigma", float(self.sigma))

    @property
    def support(self) -> tuple[float, float]:
        return -5.5 * self.sigma, 5.5 * self.sigma

    def cumulative(self, time: ArrayLike) -> Floats:
        scaled = np.asarray(time, np.float64) / (self.sigma * math.sqrt(2))
        return np.asarray(0.5 * _erfc(-scaled))

    def density(self, time: ArrayLike) -> Floats:
        scaled = np.asarray(time, np.float64) / self.sigma
        return np.asarray(np.exp(-0.5 * scaled**2) / (self.sigma * math.sqrt(2 * math.pi)))

    def in_units_of(self, unit: float) -> "GaussianPulse":
        return GaussianPulse(self.sigma / unit)


@dataclass(frozen=True, init=False)
class MeasuredPulse:
    """A pulse from its histogram: `values[i]` is its share of [i, i + 1) × `step`, at any scale.

    The cumulative shape is interpolated monotonically (PCHIP), so the density is continuous and
    never negative. Its delay is that of its peak. Remove any floor first.

    Args:
        values: The histogram, shaped (samples,), with no negative value.
        step: The width of a sample, in the unit of time in use: bins, or seconds.
        origin: The time from the first sample's start that stands in for the peak, if any.

    Raises:
        DedStreamError: If the values or the step make no pulse.
    """

    values: tuple[float, ...]
    step: float
    origin: float | None

    def __init__(self, values: ArrayLike, step: float = 1.0, origin: float | None = None) -> None:
        samples = np.asarray(values, np.float64)
        usable = samples.ndim == 1 and np.all(samples >= 0) and 0 < samples.sum() < math.inf
        if not usable:
            raise DedStreamError(
                "a measured pulse needs one row of finite values, none negative and not all zero"
            )
        if not 0 < step < math.inf:
            raise DedStreamError(f"a pulse's step must be positive and finite, not {step}")
        object.__setattr__(self, "values", tuple(samples.tolist()))
        object.__setattr__(self, "step", float(step))
        object.__setattr__(self, "origin", origin)

    @cached_property
    def sigma(self) -> float:
        """That of a Gaussian as wide at half its height: tails would swamp a second moment."""
        heights, top = self._padded, int(np.argmax(self._padded))
        half = heights[top] / 2
        width = 0.0
        for flank in (heights[top:], heights[top::-1]):
            below = int(np.argmax(flank < half))
            width += below - (half - flank[below]) / (flank[below - 1] - flank[below])
        return width * self.step / FWHM_PER_SIGMA

    @cached_property
    def peak(self) -> float:
        """The peak's time from the first sample's start, by a parabola through the top three."""
        if self.origin is not None:
            return self.origin
        top = int(np.argmax(self._padded))
        before, at, after = self._padded[top - 1 : top + 2]
        return float(top - 0.5 + 0.5 * (before - after) / (before - 2 * at + after)) * self.step

    @cached_property
    def support(self) -> tuple[float, float]:
        shares = np.cumsum(self._padded)
        first, last = np.searchsorted(shares, [2e-8, 1 - 2e-8])
        return float(first - 1) * self.step - self.peak, float(last) * self.step - self.peak

    def cumulative(self, time: ArrayLike) -> Floats:
        return self._interpolate(time, 0)

    def density(self, time: ArrayLike) -> Floats:
        return np.maximum(self._interpolate(time, 1) / self.step, 0.0)

    def in_units_of(self, unit: float) -> "MeasuredPulse":
        origin = None if self.origin is None else self.origin / unit
        return MeasuredPulse(self.values, self.step / unit, origin)

    @cached_property
    def _padded(self) -> Floats:
        """The shares, with an empty sample at each end so that the density falls to zero."""
        return np.pad(np.array(self.values) / sum(self.values), 1)

    @cached_property
    def _spline(self) -> Callable[..., Floats]:
        from scipy.interpolate import PchipInterpolator

        edges = np.arange(-1.0, len(self.values) + 2)
        return PchipInterpolator(edges, np.concatenate([[0.0], np.cumsum(self._padded)]))

    def _interpolate(self, time: ArrayLike, derivative: int) -> Floats:
        samples = (np.asarray(time, np.float64) + self.peak) / self.step
        return self._spline(np.clip(samples, -1, len(self.values) + 1), derivative)


def bin_shares(pulse: Pulse, offset: ArrayLike, period: float) -> tuple[Floats, Floats]:
    """The share of a periodic pulse in unit bins, and its derivative in the delay.

    `offset` is each bin's start less the pulse's delay. `period` may be fractional, or infinite.
    """
    starts = np.asarray(offset, np.float64)
    images = [0.0]
    if math.isfinite(period):
        first, last = pulse.support
        starts = (starts - first + 1) % period + first - 1
        images = [image * period for image in range(math.ceil((last - first + 1) / period))]
    share, slope = np.zeros_like(starts), np.zeros_like(starts)
    for image in images:
        share += pulse.cumulative(starts + image + 1) - pulse.cumulative(starts + image)
        slope += pulse.density(starts + image) - pulse.density(starts + image + 1)
    return np.maximum(share, 0.0), slope
