"""Takes the counting noise out of a measured pulse.

The information about a delay is the roughness of the pulse's square root. Noise adds to that
roughness, and so promises a precision that the real pulse cannot give.
"""

import math

import numpy as np

from ded_stream.model.arrays import Floats

_LEAST_SAMPLES = 24  # With fewer, noise cannot be told from shape.
_ORDER = 6  # Of the differences that measure the noise, and of the filter's fall.
_QUARTILE = 0.6745  # The median size of a standard normal number.
_NEGLIGIBLE = 1e-4  # Of the peak's square root.


def denoise(values: Floats) -> Floats:
    """A histogram at any scale, smoothed as far as its own noise calls for. It may grow longer.

    The noise is judged from the middling sample, so a clean pulse keeps its edges and kinks.
    """
    roots = np.sqrt(values)  # Their noise is the same at every height.
    near_light = np.convolve(roots, np.ones(_ORDER + 1), "valid") > 0
    if np.count_nonzero(near_light) < _LEAST_SAMPLES:
        return values
    differences = np.abs(np.diff(roots, _ORDER)[near_light])
    noise = np.median(differences) / _QUARTILE / math.sqrt(math.comb(2 * _ORDER, _ORDER))
    if noise < _NEGLIGIBLE * roots.max():
        return values

    padded = np.pad(roots, len(roots) // 2)
    spectrum, frequency = np.fft.rfft(padded), np.fft.rfftfreq(len(padded))
    gains = 1 / (1 + (frequency / np.geomspace(2, 2 / len(roots), 60)[:, None]) ** _ORDER)
    # Mallows's estimate of each filter's error, with the noise counted double: slopes feel it more.
    risk = np.abs((1 - gains) * spectrum) ** 2 + 4 * gains * len(differences) * noise**2
    gain = gains[np.argmin(risk.sum(axis=1))]
    smooth = np.fft.irfft(gain * spectrum, len(padded))
    # A mean square is the squared mean and the variance. In a faint tail, mostly the variance.
    variance = np.fft.irfft(gain * np.fft.rfft((padded - smooth) ** 2), len(padded))
    heights = np.maximum(np.maximum(smooth, 0.0) ** 2 + variance, 0.0)
    kept = np.flatnonzero(heights > min(noise**2, heights.max()) / 16)
    return np.asarray(heights[kept[0] : kept[-1] + 1])
