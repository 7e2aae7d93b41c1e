"""The Fisher bound: the least covariance that an estimator can have, given enough periods."""

import math

import numpy as np
from numpy.typing import ArrayLike

from ded_stream.errors import DedStreamError
from ded_stream.model.arrays import Floats
from ded_stream.model.gating import Rule, armed_share
from ded_stream.model.likelihood import information, invert
from ded_stream.model.pulse import Pulse
from ded_stream.model.rates import Lidar, RateModel


def fisher_bound(
    signal: float,
    delay: float,
    background: float,
    pulse: Pulse,
    *,
    bins: int,
    dead_bins: int,
    periods: float = 1,
    gating: Rule = "free-running",
) -> Floats:
    """The least covariance (3, 3) of a lidar's signal, delay and background after `periods`.

    `signal` is in photons a period and `background` in photons a bin; `delay`, the pulse and the
    dead time are in bins, of which a period has `bins`. Free-running with `dead_bins=0` gives
    the dead-time-free bound. It is NaN where the three cannot be told apart, as with no signal.

    >>> from ded_stream import GaussianPulse
    >>> bound = fisher_bound(1, 370.4, 0.003, GaussianPulse(10), bins=1000, dead_bins=500)
    >>> round(float(bound[1, 1]), 2)
    597.09
    """
    if not (0 <= signal < math.inf and 0 <= background < math.inf and math.isfinite(delay)):
        raise DedStreamError("signal, delay and background must be finite, and no flux negative")
    if not (bins >= 1 and float(bins).is_integer() and 0 < periods < math.inf):
        raise DedStreamError("bins must be a whole number above zero, and periods above zero")
    model, theta = Lidar(pulse, int(bins)), (signal, delay, background)
    share = armed_share(model.evaluate(theta)[0], dead_bins=dead_bins, gating=gating)
    return covariance_bound(model, theta, share * periods)


def covariance_bound(model: RateModel, theta: ArrayLike, armed: ArrayLike) -> Floats:
    """The bound (..., d, d) for any rate model, or NaN where the information is singular.

    `armed` is N_r as observed, or γ_r × periods as predicted, or just the number of periods for
    the dead-time-free bound.
    """
    return invert(information(*model.evaluate(theta), np.asarray(armed)))
