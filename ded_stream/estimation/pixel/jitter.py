"""Timing noise that is added after detection.

The first photon wins before jitter moves its timestamp, so jitter blurs the detections and the
number of armed detectors, and not the light. The rate that the counts show follows from their
ratio. Detectors re-arm in bin r at the observed N_(r+1) − N_r + S_r.
"""

import numpy as np

from ded_stream.compiled import subroutine
from ded_stream.estimation.pixel.workspace import BY_SIGNAL, HITS, RATE, SPARE, TRIALS
from ded_stream.estimation.simd.elementary import decay, log1p
from ded_stream.estimation.simd.vectors import LANES, if_less, load, spread, store
from ded_stream.model.arrays import Singles

_LEAST_ARMED = 1e-9  # Keeps the ratios finite after a return that no detector survives.
_LEAST_SURVIVAL = 1e-6


@subroutine
def add_jitter(
    rows: Singles, stride: int, margin: int, length: int, weights: Singles, step: int
) -> None:
    """Turn the light's rate and its three derivatives into those that the counts show, in place."""
    trials, hits = margin + TRIALS * stride, margin + HITS * stride
    rate, changes = margin + RATE * stride, margin + BY_SIGNAL * stride
    # Before jitter: the detections, the armed detectors, and the three derivatives of the latter.
    fired = margin + SPARE * stride
    armed = fired + stride
    shifts = armed + stride

    for i in range(0, length, LANES):
        miss, hit = decay(load(rows, rate + i))
        rearmed = load(rows, trials + i + 1) - load(rows, trials + i) + load(rows, hits + i)
        store(rows, rate + i, miss)
        store(rows, fired + i, hit)
        store(rows, armed + i, if_less(rearmed, _LEAST_ARMED, _LEAST_ARMED, rearmed))
    level = rows[trials] + _LEAST_ARMED
    by_signal = by_delay = by_width = 0.0
    for i in range(length):
        miss, rearmed = rows[np.uint64(rate + i)], rows[np.uint64(armed + i)]
        rows[np.uint64(fired + i)] *= level
        rows[np.uint64(armed + i)] = level
        rows[np.uint64(shifts + i)] = by_signal
        rows[np.uint64(shifts + stride + i)] = by_delay
        rows[np.uint64(shifts + 2 * stride + i)] = by_width
        by_signal = miss * (by_signal - level * rows[np.uint64(changes + i)])
        by_delay = miss * (by_delay - level * rows[np.uint64(changes + stride + i)])
        by_width = miss * (by_width - level * rows[np.uint64(changes + 2 * stride + i)])
        level = level * miss + rearmed
    for start in range(fired, fired + 5 * stride, stride):
        before, after = spread(rows[start]), spread(rows[start + length - 1])
        for i in range(0, margin, LANES):
            store(rows, start - margin + i, before)
            store(rows, start + length + i, after)

    reach = len(weights) // 2 * step
    for i in range(0, length + 1, LANES):
        detections = detectors = signal = delay = width = spread(0.0)
        for tap in range(len(weights)):
            at = i - reach + tap * step
            detections += weights[tap] * load(rows, fired + at)
            detectors += weights[tap] * load(rows, armed + at)
            signal += weights[tap] * load(rows, shifts + at)
            delay += weights[tap] * load(rows, shifts + stride + at)
            width += weights[tap] * load(rows, shifts + 2 * stride + at)
        survivors = detectors - detections
        least = _LEAST_SURVIVAL * detectors
        survivors = if_less(survivors, least, least, survivors)
        store(rows, rate + i, detections / survivors)
        store(rows, armed + 4 * stride + i, detectors)
        store(rows, changes + i, signal)
        store(rows, changes + stride + i, delay)
        store(rows, changes + 2 * stride + i, width)
    # λ = log(detectors / survivors), and the survivors change as the next bin's detectors do.
    for i in range(0, length, LANES):
        odds = load(rows, rate + i)
        scale = 1.0 / load(rows, armed + 4 * stride + i)
        store(rows, rate + i, log1p(odds))
        for at in range(changes + i, changes + 3 * stride, stride):
            store(rows, at, (load(rows, at) - (1.0 + odds) * load(rows, at + 1)) * scale)
