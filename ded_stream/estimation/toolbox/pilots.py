"""Closed-form first estimates. Counts are shaped (..., bins), and the results (..., d).

A pilot may lie outside Θ: noise can make a background negative.
"""

import numpy as np

from ded_stream.estimation.toolbox.correlation import best_match
from ded_stream.model.arrays import Array, Floats
from ded_stream.model.pulse import Pulse, bin_shares
from ded_stream.model.rates import ConstantFlux, FluorescenceDecay, Lidar


def smoothed_rates(armed: Array, detected: Array) -> Floats:
    """The paper's estimate of λ_r, from p_r = (S_r + ½) / (N_r + 1). It is high at low counts."""
    return np.asarray(-np.log1p(-(detected + 0.5) / (armed + 1.0)))


def coates_rates(armed: Array, detected: Array) -> Floats:
    """The likeliest λ_r of each bin alone, −log(1 − S_r / N_r). Their sum is the flux a period.

    A bin that was never armed gives 0, and one that always fired is allowed half a miss.
    """
    return np.asarray(-np.log1p(-detected / np.maximum(armed, detected + 0.5)))


def fourier_pilot(model: Lidar, armed: Array, detected: Array) -> Floats:
    """Fourier inversion: the delay is the phase of the first harmonic, the signal its size."""
    rates = smoothed_rates(armed, detected)
    harmonic = _first_harmonic(rates, model.pulse)
    signal, delay = np.abs(harmonic), np.angle(harmonic) / (2 * np.pi) % 1 * model.bins
    return np.stack([signal, delay, rates.mean(axis=-1) - signal / model.bins], axis=-1)


def robust_pilot(model: Lidar, armed: Array, detected: Array) -> Floats:
    """The robust matched filter: medians for the background, and a whole-numbered delay."""
    rates = smoothed_rates(armed, detected)
    centred = rates - np.median(rates, axis=-1, keepdims=True)
    delay = best_match(model, centred)
    share, _ = model.template(delay)
    signal = np.maximum(np.vecdot(centred, share) / np.vecdot(share, share), 0.0)
    background = np.median(rates - signal[..., None] * share, axis=-1)
    return np.stack([signal, delay, background], axis=-1)


def constant_pilot(model: ConstantFlux, armed: Array, detected: Array) -> Floats:
    """Every bin pooled into one."""
    return smoothed_rates(armed.sum(axis=-1, keepdims=True), detected.sum(axis=-1, keepdims=True))


def phasor_pilot(model: FluorescenceDecay, armed: Array, detected: Array) -> Floats:
    """The first harmonic of a decay is signal / (1 − iω × lifetime), whatever the background."""
    rates = coates_rates(armed, detected)
    frequency = 2 * np.pi / model.bins
    phasor = _first_harmonic(rates, model.pulse) * np.exp(-1j * frequency * model.delay)
    angle = np.clip(np.angle(phasor), 1e-3, np.pi / 2 - 1e-3)
    signal, mean = np.abs(phasor) / np.cos(angle), rates.mean(axis=-1)
    # A step from a background of zero would trust the darkest bins without limit.
    background = np.maximum(mean - signal / model.bins, 1e-3 * mean)
    return np.stack([signal, np.tan(angle) / frequency, background], axis=-1)


def _first_harmonic(rates: Floats, pulse: Pulse) -> Array:
    """The paper's M_1 / d_1: the profile's first harmonic over that of a unit pulse at delay 0."""
    bins = rates.shape[-1]
    first, last = pulse.support
    offsets = np.arange(first - 1, last, 1 / 16)  # Between the bins too, so that aliases cancel.
    unit = bin_shares(pulse, offsets, np.inf)[0] @ np.exp(2j * np.pi * offsets / bins) / 16
    return np.asarray(rates @ np.exp(2j * np.pi * np.arange(bins) / bins) / unit)
