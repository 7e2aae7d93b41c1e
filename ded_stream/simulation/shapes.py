"""The shape in time of the light that reaches the detector."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ded_stream.errors import DedStreamError
from ded_stream.model.arrays import Floats
from ded_stream.model.pulse import GaussianPulse, Pulse

_SAMPLES_PER_SIGMA = 32
_MAX_SAMPLES = 2**16
_TAIL_SIGMAS = 6
_DECONVOLUTION_ROUNDS = 2000
_LARGEST_MISMATCH = 0.01  # In the cumulative share, once the jitter is added again.


@dataclass(frozen=True, eq=False)
class SampledShape:
    """Light whose share of [i, i + 1) × `step` after `start` is `shares[i]`."""

    start: float
    step: float
    shares: Floats

    @property
    def sigma(self) -> float:
        """The scale of its finest detail."""
        return _SAMPLES_PER_SIGMA * self.step

    @property
    def support(self) -> tuple[float, float]:
        return self.start, self.start + self.step * len(self.shares)

    def cumulative(self, time: ArrayLike) -> Floats:
        edges = self.start + self.step * np.arange(len(self.shares) + 1)
        totals = np.concatenate([[0.0], np.cumsum(self.shares)])
        return np.asarray(np.interp(np.asarray(time, np.float64), edges, totals))

    def in_units_of(self, unit: float) -> "SampledShape":
        return SampledShape(self.start / unit, self.step / unit, self.shares)


Shape: TypeAlias = Pulse | SampledShape


def fog_shape(scale: float) -> SampledShape:
    """Return a Gamma distribution of shape 2."""
    edges = np.linspace(0.0, 20.0, 2001)
    return SampledShape(0.0, scale * edges[1], -np.diff((1 + edges) * np.exp(-edges)))


def return_shapes(pulse: Pulse, jitter: float, broadenings: Iterable[float]) -> list[Shape]:
    """Return, for each broadening, the light that is that many pulses wide once jitter is added."""
    light = _without_jitter(pulse, jitter)
    light_variance = pulse.sigma**2 - jitter**2
    shapes: list[Shape] = []
    for broadening in broadenings:
        extra_variance = (broadening**2 - 1) * pulse.sigma**2
        if light_variance + extra_variance <= 0:
            raise DedStreamError(
                f"a return of {broadening:g} times the pulse's width (--broadening) "
                "would be narrower than the jitter alone (--jitter)"
            )
        if extra_variance <= 0 or isinstance(light, GaussianPulse):
            shapes.append(light.in_units_of((1 + extra_variance / light_variance) ** -0.5))
        else:
            blur = math.sqrt(extra_variance)
            sampled = _sampled(light, pulse.sigma, margin=_TAIL_SIGMAS * blur)
            shares = _blurred(sampled.shares, blur / sampled.step)
            shapes.append(SampledShape(sampled.start, sampled.step, shares))
    return shapes


def _without_jitter(pulse: Pulse, jitter: float) -> Shape:
    """A measured pulse is deconvolved by Richardson and Lucy's method."""
    if not jitter:
        return pulse
    if isinstance(pulse, GaussianPulse):
        return GaussianPulse(math.sqrt(pulse.sigma**2 - jitter**2))
    whole = _sampled(pulse, pulse.sigma, margin=_TAIL_SIGMAS * jitter)
    blur = jitter / whole.step
    light = whole.shares
    for _ in range(_DECONVOLUTION_ROUNDS):
        light = light * _blurred(whole.shares / (_blurred(light, blur) + 1e-12), blur)
    if np.abs(np.cumsum(_blurred(light, blur) - whole.shares)).max() > _LARGEST_MISMATCH:
        raise DedStreamError(
            "the measured pulse (--pulse) has edges too sharp to include that much --jitter"
        )
    return SampledShape(whole.start, whole.step, light)


def _sampled(shape: Shape, sigma: float, margin: float) -> SampledShape:
    start = shape.support[0] - margin
    length = shape.support[1] + margin - start
    samples = min(2 ** math.ceil(math.log2(_SAMPLES_PER_SIGMA * length / sigma)), _MAX_SAMPLES)
    totals = shape.cumulative(start + np.linspace(0.0, length, samples + 1))
    return SampledShape(start, length / samples, np.maximum(np.diff(totals), 0.0))


def _blurred(values: Floats, sigma: float) -> Floats:
    """Convolve with a Gaussian of `sigma` samples. The ends wrap, so they must be empty."""
    response = np.exp(-2 * (np.pi * sigma * np.fft.rfftfreq(len(values))) ** 2)
    return np.maximum(np.fft.irfft(np.fft.rfft(values) * response, len(values)), 0.0)
