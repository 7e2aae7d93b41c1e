"""Rate models: the mean number of photons in each phase bin, as a function of a few parameters.

The likelihood, the bound, the one-step and maximum likelihood work on any `RateModel`.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from ded_stream.model.arrays import Array, Floats
from ded_stream.model.pulse import Pulse, bin_shares

_SUBDIVISIONS = 8  # Of a bin, where a pulse is convolved with a decay.


class Parameter(NamedTuple):
    """One side of the box Θ in which parameters are sought. The default suits a photon rate."""

    name: str
    low: float = 1e-12
    """Where this is above zero, the parameter is optimised by its logarithm."""
    high: float = 1e6
    circular: bool = False
    """`high` wraps round to `low`."""
    stride: float = 1.0
    """About the longest step that an optimiser should take, in the logarithm if that is used."""


class RateModel(Protocol):
    """A periodic photon rate, the paper's λ_r(θ), which must be positive throughout Θ."""

    @property
    def parameters(self) -> tuple[Parameter, ...]: ...

    def evaluate(self, theta: ArrayLike) -> tuple[Floats, Floats]:
        """For `theta` shaped (..., d): the rates (..., bins) and their gradient (..., d, bins)."""


def confine(model: RateModel, theta: ArrayLike) -> Floats:
    """The nearest point of Θ."""
    low, high = np.array([(each.low, each.high) for each in model.parameters]).T
    circular = [each.circular for each in model.parameters]
    points = np.array(theta, np.float64)
    points[..., circular] = (points - low)[..., circular] % (high - low)[circular] + low[circular]
    return np.asarray(np.clip(points, low, high))


def inside(model: RateModel, theta: Floats) -> Array:
    """Which points lie in Θ. A circular parameter always does, if it is finite."""
    low, high, circular = np.array([each[1:4] for each in model.parameters]).T
    within = (theta >= low) & (theta <= high) | (circular > 0) & np.isfinite(theta)
    return np.asarray(within.all(axis=-1))


@dataclass(frozen=True)
class Lidar:
    """A delayed pulse on a flat background: θ = (signal a period, delay, background a bin).

    Times are in bins. `period` is `bins` unless given: it may be fractional, longer than the bins
    that were recorded (a range gate), or infinite.
    """

    pulse: Pulse
    bins: int
    period: float | None = None

    @property
    def cycle(self) -> float:
        """The period, given or not."""
        return self.bins if self.period is None else self.period

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        whole = self.cycle < self.bins + 2  # A part of a bin may be left out at either end.
        end = self.cycle if whole else self.bins
        delay = Parameter("delay", 0, end, whole, max(1.0, 2 * self.pulse.sigma))
        return Parameter("signal"), delay, Parameter("background")

    def template(self, delay: ArrayLike) -> tuple[Floats, Floats]:
        """The pulse's share of each bin, f_τ(r), and its derivative in τ: both (..., bins)."""
        first, last = self.pulse.support
        offset = np.arange(self.bins) - np.asarray(delay, np.float64)[..., None]
        reach = offset - (first - 1)
        if math.isfinite(self.cycle):
            reach -= self.cycle * np.floor(reach / self.cycle)
        lit = (reach >= 0) & (reach < last - first + 1)
        share, slope = np.zeros((2, *offset.shape))
        share[lit], slope[lit] = bin_shares(self.pulse, offset[lit], self.cycle)
        return share, slope

    def evaluate(self, theta: ArrayLike) -> tuple[Floats, Floats]:
        signal, delay, background = _columns(theta)
        share, slope = self.template(delay[..., 0])
        gradient = np.stack([share, signal * slope, np.ones_like(share)], axis=-2)
        return signal * share + background, gradient


@dataclass(frozen=True)
class ConstantFlux:
    """The same rate in every bin: θ = (photons a bin,)."""

    bins: int

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (Parameter("flux"),)

    def evaluate(self, theta: ArrayLike) -> tuple[Floats, Floats]:
        (flux,) = _columns(theta)
        return flux * np.ones(self.bins), np.ones((*flux.shape, self.bins))


@dataclass(frozen=True)
class FluorescenceDecay:
    """An exponential convolved with the pulse: θ = (signal a period, lifetime, background a bin).

    Times are in bins, and the period is `bins`. The pulse comes at a known `delay`. What is left
    of a decay at the period's end carries into the next.
    """

    pulse: Pulse
    bins: int
    delay: float

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        lifetime = Parameter("lifetime", 1e-2, 100.0 * self.bins)
        return Parameter("signal"), lifetime, Parameter("background")

    def evaluate(self, theta: ArrayLike) -> tuple[Floats, Floats]:
        signal, lifetime, background = _columns(theta)
        # A decay from a subdivision's centre is a geometric series, summed here in its spectrum.
        lag = np.exp(-2j * np.pi * np.fft.rfftfreq(self.bins * _SUBDIVISIONS))
        half_step = 0.5 / (_SUBDIVISIONS * lifetime)
        left = np.exp(-half_step)
        echo = left**2 * lag
        share = np.maximum(self._convolve(1 - left * (1 - lag) / (1 - echo)), 0.0)
        slope = self._convolve((lag - 1) * (1 + echo) / (1 - echo) ** 2)
        slope *= left * half_step / lifetime
        gradient = np.stack([share, signal * slope, np.ones_like(share)], axis=-2)
        return signal * share + background, gradient

    @cached_property
    def _spectrum(self) -> Array:
        fine = Lidar(self.pulse.in_units_of(1 / _SUBDIVISIONS), self.bins * _SUBDIVISIONS)
        return np.fft.rfft(fine.template(self.delay * _SUBDIVISIONS)[0])

    def _convolve(self, response: Array) -> Floats:
        fine = np.fft.irfft(self._spectrum * response)
        return np.asarray(fine.reshape(*fine.shape[:-1], self.bins, _SUBDIVISIONS).sum(axis=-1))


def _columns(theta: ArrayLike) -> Floats:
    """Each parameter in turn, with a last axis that broadcasts over bins."""
    return np.moveaxis(np.asarray(theta, np.float64), -1, 0)[..., None]
