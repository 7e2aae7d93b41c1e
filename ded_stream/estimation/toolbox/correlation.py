"""Correlation of histograms with a function of the lidar pulse, at every whole-numbered delay."""

import numpy as np

from ded_stream.model.arrays import Array, Floats
from ded_stream.model.rates import Lidar


def lagged_template(model: Lidar) -> Floats:
    """f_0 at each lag r − τ, in the order that an FFT wants.

    Unless the period is the bins exactly, negative lags need places of their own.
    """
    if model.cycle == model.bins:
        return model.template(0.0)[0]
    size = 1 << (2 * model.bins - 1).bit_length()
    return np.fft.ifftshift(Lidar(model.pulse, size, model.cycle).template(size // 2)[0])


def correlate(values: Array, kernel: Floats) -> Floats:
    """Σ_r values[r] × kernel[r − j], for each delay j. `kernel` is laid out as the template is."""
    size = kernel.shape[-1]
    spectrum = np.fft.rfft(np.asarray(values, np.float64), size) * np.fft.rfft(kernel).conj()
    return np.fft.irfft(spectrum, size)[..., : values.shape[-1]]


def best_match(model: Lidar, values: Array) -> Floats:
    """The whole-numbered delay at which the pulse correlates best with `values`."""
    return np.asarray(np.argmax(correlate(values, lagged_template(model)), axis=-1), np.float64)
