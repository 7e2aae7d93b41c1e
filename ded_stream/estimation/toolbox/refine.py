"""From a pilot to an efficient estimate, for any rate model.

Counts are shaped (..., bins) and parameters (..., d). A pilot is first moved into Θ.
"""

from collections.abc import Collection

import numpy as np
from numpy.typing import ArrayLike

from ded_stream.model.arrays import Array, Floats
from ded_stream.model.likelihood import information, invert, log_likelihood, score
from ded_stream.model.rates import RateModel, confine, inside

_MOST_EVALUATIONS = 200
_LEAST_GAIN = 1e-6  # Of log-likelihood: a step of about a thousandth of a standard error.


def one_step(model: RateModel, pilot: ArrayLike, armed: Array, detected: Array) -> Floats:
    """One Fisher-scoring step, with the information at the observed N_r.

    The pilot stands where the information is singular, and where the step would leave Θ.
    """
    start = confine(model, pilot)
    rates, gradient = model.evaluate(start)
    covariance = invert(information(rates, gradient, armed))
    stepped = start + (covariance @ score(rates, gradient, armed, detected)[..., None])[..., 0]
    return confine(model, np.where(inside(model, stepped)[..., None], stepped, start))


def maximise_likelihood(
    model: RateModel,
    pilot: ArrayLike,
    armed: Array,
    detected: Array,
    *,
    fixed: Collection[str] = (),
) -> Floats:
    """The local maximum uphill of the pilot, with the parameters named in `fixed` held still.

    It climbs by damped Fisher scoring, and takes only steps that raise the likelihood.
    """
    start = confine(model, pilot)
    theta = start.reshape(-1, start.shape[-1])
    armed, detected = (np.reshape(each, (-1, np.shape(each)[-1])) for each in (armed, detected))
    logarithmic = np.array([each.low > 0 for each in model.parameters])
    height, step, gain = _survey(model, theta, armed, detected, fixed)
    for _ in range(_MOST_EVALUATIONS):
        rows = np.flatnonzero(gain > _LEAST_GAIN)
        if not len(rows):
            break
        scaled = theta[rows] * np.exp(np.clip(step[rows], -30, 30))
        tried = confine(model, np.where(logarithmic, scaled, theta[rows] + step[rows]))
        found = _survey(model, tried, armed[rows], detected[rows], fixed)
        better = found[0] > height[rows]
        step[rows] /= 4
        gain[rows] /= 4
        for kept, new in zip((theta, height, step, gain), (tried, *found), strict=True):
            kept[rows[better]] = new[better]
    return theta.reshape(start.shape)


def _survey(
    model: RateModel, theta: Floats, armed: Array, detected: Array, fixed: Collection[str]
) -> tuple[Floats, Floats, Floats]:
    """The log-likelihood, the next step (in logarithms where used), and the gain it promises."""
    rates, gradient = model.evaluate(theta)
    low, high, circular, stride = np.array([each[1:] for each in model.parameters]).T
    slope = score(rates, gradient, armed, detected)
    pinned = (circular == 0) & np.where(slope > 0, theta >= high, theta <= low)
    free = ~pinned & [each.name not in fixed for each in model.parameters]
    chain = np.where(low > 0, theta, 1.0) * free
    slope *= chain
    curvature = information(rates, gradient, armed) * chain[:, :, None] * chain[:, None, :]
    # Far from the top this keeps a step near its stride; at the top it vanishes with the slope.
    damping = np.abs(slope) / stride + 1e-9
    curvature += damping[:, :, None] * np.eye(len(stride))
    step = (invert(curvature) @ slope[..., None])[..., 0]
    return log_likelihood(rates, armed, detected), step, np.sum(step * slope, axis=-1)
