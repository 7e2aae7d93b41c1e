"""The likelihood of the counts (N_r, S_r), which is the same under every causal gating rule.

`rates` (..., bins) and `gradient` (..., d, bins) are what `RateModel.evaluate` returns.
"""

import numpy as np

from ded_stream.model.arrays import Array, Floats

_LEAST_RATE = 1e-100  # Keeps a bin that can hold no photon from dividing by zero.
_LEAST_EIGENVALUE = 1e-12  # Of a matrix with a unit diagonal.


def detection_probability(rates: Floats) -> Floats:
    """The chance that an armed bin fires: p_r = 1 − exp(−λ_r)."""
    return np.asarray(-np.expm1(-np.maximum(rates, _LEAST_RATE)))


def log_likelihood(rates: Floats, armed: Array, detected: Array) -> Floats:
    """Σ S_r log p_r + (N_r − S_r) log(1 − p_r), shaped (...)."""
    terms = detected * np.log(detection_probability(rates)) - (armed - detected) * rates
    return np.asarray(terms.sum(axis=-1))


def score(rates: Floats, gradient: Floats, armed: Array, detected: Array) -> Floats:
    """The gradient of the log-likelihood, shaped (..., d)."""
    residual = detected / detection_probability(rates) - armed
    return np.asarray((gradient @ residual[..., None])[..., 0])


def information(rates: Floats, gradient: Floats, armed: Array) -> Floats:
    """The Fisher information of `armed` trials in each bin, shaped (..., d, d).

    Pass N_r for an acquisition that was made, or γ_r for one period of one that is planned.
    """
    weights = armed * (1 / detection_probability(rates) - 1)
    return np.asarray((gradient * weights[..., None, :]) @ np.swapaxes(gradient, -1, -2))


def invert(matrices: Floats) -> Floats:
    """The inverse of each information matrix, or NaN where one is singular."""
    with np.errstate(all="ignore"):
        scale = 1 / np.sqrt(np.diagonal(matrices, axis1=-2, axis2=-1))
        scales = scale[..., :, None] * scale[..., None, :]
        balanced = matrices * scales  # The parameters' units differ by many orders.
        balanced[~np.isfinite(balanced).all(axis=(-2, -1))] = 0.0
        values, vectors = np.linalg.eigh(balanced)
        values[values < _LEAST_EIGENVALUE] = np.nan
        return np.asarray((vectors / values[..., None, :]) @ np.swapaxes(vectors, -1, -2) * scales)
