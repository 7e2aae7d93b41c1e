"""The shifts that lay one lobe of a measured pulse over another."""

import numpy as np

from ded_stream.estimation.pixel_model import PixelModel
from ded_stream.model.arrays import Floats
from ded_stream.model.pulse import GaussianPulse

_LEAST_HEIGHT = 0.25  # Of the main lobe's.
_LEAST_APART_IN_SIGMAS = 2
_STEPS_PER_SIGMA = 4
_MOST_LOBES = 5


def hops_of(model: PixelModel) -> Floats:
    """Either way, with a short step too: hard edges put a maximum at every bin along a peak."""
    pulse = model.pulse
    if isinstance(pulse, GaussianPulse):
        return np.zeros(0)
    step = max(pulse.sigma / _STEPS_PER_SIGMA, 0.5)
    times = np.arange(*pulse.support, step)
    heights = pulse.cumulative(times + 2 * step) - pulse.cumulative(times - 2 * step)
    padded = np.pad(heights, 1)
    is_top = (heights > padded[:-2]) & (heights >= padded[2:])
    tops = np.flatnonzero(is_top & (heights > _LEAST_HEIGHT * heights.max()))
    lobes = [0.0]
    for time in times[tops[np.argsort(-heights[tops])]]:
        if np.abs(time - np.array(lobes)).min() > _LEAST_APART_IN_SIGMAS * pulse.sigma:
            lobes.append(time)
    hops = np.array([max(step, 1.0), *lobes[1 : _MOST_LOBES + 1]])
    return np.concatenate([hops, -hops])
