"""The four lidar methods with which the paper compares its own. It names them without detail.

Counts are shaped (..., bins), and the results (..., 3). Three of them find only a delay; as in
the paper, the signal and background are then the likeliest at that delay.
"""

import numpy as np

from ded_stream.estimation.toolbox.correlation import best_match, correlate, lagged_template
from ded_stream.estimation.toolbox.pilots import coates_rates
from ded_stream.estimation.toolbox.refine import maximise_likelihood
from ded_stream.model.arrays import Array, Floats
from ded_stream.model.likelihood import detection_probability
from ded_stream.model.rates import Lidar

_MOST_ROUNDS = 10


def pulse_correlation(model: Lidar, armed: Array, detected: Array) -> Floats:
    """The plain matched filter, on the raw histogram. Dead time pulls it early."""
    return _fill_in(model, best_match(model, detected), armed, detected)


def coates_max_bin(model: Lidar, armed: Array, detected: Array) -> Floats:
    """The centre of the highest bin, once Coates's correction has undone the pile-up."""
    delay = np.argmax(coates_rates(armed, detected), axis=-1) + 0.5
    return _fill_in(model, np.asarray(delay), armed, detected)


def quadratic_peak(model: Lidar, armed: Array, detected: Array) -> Floats:
    """The top of a least-squares parabola through the raw histogram, within σ of its highest bin.

    Where the parabola has no top among those bins, the highest bin stands.
    """
    reach = max(1, round(model.pulse.sigma))
    lags, top = np.arange(-reach, reach + 1), np.argmax(detected, axis=-1)
    mode = "wrap" if model.parameters[1].circular else "clip"
    near = np.take(np.arange(model.bins), top[..., None] + lags, mode=mode)  # type: ignore[call-overload]
    terms = np.take_along_axis(detected, near, axis=-1) @ np.linalg.pinv(np.vander(lags, 3)).T
    bend, tilt = terms[..., 0], terms[..., 1]
    peaked = np.abs(tilt) < -2 * bend * reach
    shift = np.divide(tilt, -2 * bend, out=np.zeros_like(tilt), where=peaked)
    return _fill_in(model, top + 0.5 + shift, armed, detected)


def alternating_likelihood(model: Lidar, armed: Array, detected: Array) -> Floats:
    """The likeliest whole-numbered delay and the likeliest fluxes in turn, until neither moves."""
    shape = (*detected.shape[:-1], 3)
    armed, detected = armed.reshape(-1, model.bins), detected.reshape(-1, model.bins)
    template = lagged_template(model)
    theta = _censor(model, best_match(model, detected), armed, detected)
    rows = np.arange(len(theta))
    for done in range(_MOST_ROUNDS):
        rates = theta[rows, :1] * template + theta[rows, 2:]
        hits, misses = detected[rows], armed[rows] - detected[rows]
        height = correlate(hits, np.log(detection_probability(rates))) - correlate(misses, rates)
        delay = np.argmax(height, axis=-1)
        moved = (delay != theta[rows, 1]) | (done == 0)
        theta[rows, 1] = delay
        rows = rows[moved]
        if not len(rows):
            break
        theta[rows] = maximise_likelihood(
            model, theta[rows], armed[rows], detected[rows], fixed=["delay"]
        )
    return theta.reshape(shape)


def _censor(model: Lidar, delay: Floats, armed: Array, detected: Array) -> Floats:
    """Rough fluxes: detections away from the pulse are background, and the excess on it signal."""
    share, _ = model.template(delay)
    lit = share > 0.05 * share.max(axis=-1, keepdims=True)
    background = (np.vecdot(detected, ~lit) + 0.5) / (np.vecdot(armed, ~lit) + 1)
    excess = np.vecdot(detected, lit) - background * np.vecdot(armed, lit)
    signal = np.maximum(excess, 0.5) / (np.vecdot(armed, share * lit) + 1)
    return np.stack([signal, delay, background], axis=-1)


def _fill_in(model: Lidar, delay: Floats, armed: Array, detected: Array) -> Floats:
    start = _censor(model, delay, armed, detected)
    return maximise_likelihood(model, start, armed, detected, fixed=["delay"])
