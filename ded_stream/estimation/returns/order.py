"""Which of a pixel's surfaces are reported, and in what order."""

import numpy as np

from ded_stream.estimation.returns.cells import DELAYS, SIGNALS
from ded_stream.estimation.returns.phases import Phases
from ded_stream.estimation.returns.surfaces import Surfaces


def nearest_first(surfaces: Surfaces, phases: Phases, zero: float) -> Surfaces:
    """The valid surfaces by their delay after `zero`, and then the rest by their confidence."""
    doubt = np.where(surfaces.valid, 0.0, 2 - surfaces.confidence)
    return surfaces.rearrange(np.lexsort((phases.fold(surfaces.theta[:, DELAYS] - zero), doubt)))


def nearest_and_brightest(surfaces: Surfaces, slots: int) -> Surfaces:
    """Of surfaces that are nearest first, as many as fit: an obstacle is never dropped."""
    merit = np.where(surfaces.valid, surfaces.theta[:, SIGNALS], surfaces.confidence - 1)
    merit[:, 0] = np.inf
    return surfaces.rearrange(np.sort(np.argsort(-merit, axis=1, kind="stable")[:, :slots]))
