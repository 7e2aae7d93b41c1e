"""Pulses derived from the stated one: wider, narrower, or with its jitter taken out."""

import math

import numpy as np

from ded_stream.model.arrays import Floats
from ded_stream.model.pulse import GaussianPulse, MeasuredPulse, Pulse

_SAMPLES_PER_SIGMA = 16
_KERNEL_IN_SIGMAS = 5
_DECONVOLUTION_ROUNDS = 1500


def broaden(pulse: Pulse, factor: float) -> Pulse:
    """The pulse with its main lobe `factor` times as wide, at the same delay.

    A slanted or rough surface blurs a pulse, and leaves its tail as long as it was.
    """
    if factor <= 1 or isinstance(pulse, GaussianPulse):
        return pulse.in_units_of(1 / factor)
    step = pulse.sigma / _SAMPLES_PER_SIGMA
    kernel = gaussian_kernel(_SAMPLES_PER_SIGMA * math.sqrt(factor**2 - 1))
    blurred = np.convolve(_samples(pulse, step), kernel)
    return MeasuredPulse(blurred, step, origin=len(kernel) // 2 * step - pulse.support[0])


def remove_jitter(pulse: Pulse, jitter: float) -> Pulse:
    """The light that a Gaussian jitter of this σ would turn into `pulse`, at the same delay.

    A measured pulse is deconvolved by Richardson and Lucy's method, which keeps it positive.
    """
    if isinstance(pulse, GaussianPulse):
        return GaussianPulse(math.sqrt(pulse.sigma**2 - jitter**2))
    step = pulse.sigma / _SAMPLES_PER_SIGMA
    kernel = gaussian_kernel(jitter / step)
    light = _samples(pulse, step)
    observed = np.pad(light, len(kernel) // 2)
    for _ in range(_DECONVOLUTION_ROUNDS):
        light = light * np.convolve(
            observed / (np.convolve(light, kernel) + 1e-30), kernel, "valid"
        )
        light[light < 1e-30] = 0.0  # Subnormal numbers are slow.
    return MeasuredPulse(light, step, origin=-pulse.support[0])


def gaussian_kernel(sigma: float, reach: float = _KERNEL_IN_SIGMAS) -> Floats:
    """An odd number of weights that sum to 1 and have this σ, however small it is."""
    if sigma < 0.6:
        return np.array([sigma**2 / 2, 1 - sigma**2, sigma**2 / 2])
    half = math.ceil(reach * sigma)
    weights = np.exp(-0.5 * (np.arange(-half, half + 1) / sigma) ** 2)
    return np.asarray(weights / weights.sum())


def _samples(pulse: Pulse, step: float) -> Floats:
    """The pulse's share of each step, from the start of its support."""
    first, last = pulse.support
    edges = first + step * np.arange(math.ceil((last - first) / step) + 1)
    return np.maximum(np.diff(pulse.cumulative(edges)), 0.0)
