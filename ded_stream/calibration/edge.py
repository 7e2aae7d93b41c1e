"""The edge at which the gaps begin, where it is blurred.

Jitter after detection moves both ends of a gap, so it blurs the edge by √2 times its σ. A detector
that recovers gradually blurs it too.
"""

import math
from typing import NamedTuple

import numpy as np

from ded_stream.calibration.deviance import SURE, fit_counts, is_adequate
from ded_stream.model.arrays import Floats
from ded_stream.model.rig import Rig

_CELLS_PER_SIGMA = 8
_BEFORE, _AFTER = 2, 14  # The fitted stretch about the shortest gaps, in pulse σs.
_MIN_GAPS = 500


class BlurredEdge(NamedTuple):
    middle_s: float
    """The dead time."""
    jitter_s: float
    """The jitter that would explain the blur."""


def blurred_edge(gaps_s: Floats, shortest_s: float, rig: Rig) -> BlurredEdge | None:
    """None unless a Gaussian blur, of about the pulse's width or less, surely fits the gaps."""
    from scipy.special import log_ndtr, ndtr

    sigma_s = rig.pulse_shape.sigma
    cell_s = rig.tick_s * max(1, int(sigma_s / _CELLS_PER_SIGMA / rig.tick_s))
    cells = np.arange(-math.ceil(_BEFORE * sigma_s / cell_s), math.ceil(_AFTER * sigma_s / cell_s))
    edges_s = shortest_s - rig.tick_s / 2 + cells * cell_s
    # Gaps from pulse to pulse pile up at whole periods, in a shape that would pass for an edge.
    turns = np.array([edges_s[0] - 6 * sigma_s, edges_s[-1] + 6 * sigma_s]) // rig.cycle_s
    seen = np.histogram(gaps_s, edges_s)[0].astype(np.float64)
    is_free_running = rig.gating == "free-running" and not rig.frame_periods
    if turns[0] != turns[1] or seen.sum() < _MIN_GAPS or not is_free_running:
        return None
    times = ((edges_s[:-1] + cell_s / 2) - shortest_s) / sigma_s
    least_blur = cell_s / sigma_s / 2

    def expected(values: Floats) -> Floats:
        """A step, and a decaying excess from re-arming within a pulse or from afterpulses."""
        middle, blur, level, excess, decay = values
        since = (times - middle) / blur
        decayed = log_ndtr(since - blur / decay) + (blur / decay) * (blur / decay / 2 - since)
        return np.asarray(seen.max() * (level * ndtr(since) + excess * np.exp(decayed)))

    low = [-1, least_blur / 2, 0, 0, 0.3]
    high = [_AFTER / 2, 3 + least_blur, 2, 20, 100]
    sharp = fit_counts(
        expected, seen, [0, least_blur, 0.8, 0.1, 1], low, [1, least_blur, *high[2:]]
    )
    free = fit_counts(expected, seen, [2, 1 + least_blur, 0.8, 0.1, 1], low, high)
    if sharp.deviance - free.deviance < SURE or not is_adequate(free.deviance, len(seen)):
        return None
    middle_s, blur_s = free.values[:2] * sigma_s
    rounding = rig.tick_s**2 / 6 + (cell_s**2 - rig.tick_s**2) / 12
    return BlurredEdge(float(shortest_s + middle_s), math.sqrt(max(blur_s**2 - rounding, 0) / 2))
