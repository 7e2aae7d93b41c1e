"""What one pixel's counts say about a surface of a given delay and signal.

The rate is b(t) + s·f(t − τ), and the log-likelihood Σ S_r log(rate) − ∫ N(t)·rate dt. Dead time,
the range gate and excluded bins all enter through N(t).
"""

import math
from typing import NamedTuple

import numpy as np

from ded_stream.compiled import inlined, kernel
from ded_stream.estimation.neighbours.background import Background, shape_at
from ded_stream.estimation.neighbours.bands import Bands
from ded_stream.estimation.neighbours.photons import Photons, first_after, recorded_delay
from ded_stream.estimation.neighbours.planes import ACROSS, DELAY, DOWN, SIGNAL
from ded_stream.estimation.neighbours.pulse_table import (
    INFORMATION_SO_FAR,
    SHARE,
    SHARE_SO_FAR,
    SLOPE,
    PulseTable,
    efficiency_at,
    sample_at,
)
from ded_stream.model.arrays import Floats, Singles

# The last axis of evidence.
LOG_RATIO = 0  # Of the likelihood with the surface to that without. It is −∞ for no surface.
SCORE, INFORMATION = 1, 2  # For the delay.
EXCESS, EXPECTED = 3, 4  # The same for the logarithm of the signal, and so in photons.
PILE_UP = 5  # The derivative of EXPECTED in the delay: dead time makes it negative.
SCATTER, EXPECTED_SCATTER = 6, 7  # The sum of the squares of the detections' own scores.
_FIELDS = 8

# A pixel's signal is the surface's times a Gamma variable. Its shape falls from this towards 1 on
# bright surfaces, whose edges show pixels that are only partly covered.
_SIGNAL_SHAPE, _BRIGHT_PHOTONS = 6.0, 5.0
_LEAST_CONTRAST = (
    0.35  # Of peak to background: a fainter surface may be an error in the background.
)
_ROUGHNESS = 0.3  # In pulse widths: how far a pixel may be from the surface's delay.


class Observations(NamedTuple):
    photons: Photons
    background: Background
    pulse: PulseTable
    texture: float = 0.0
    """The relative variance of the signal among the pixels of a surface."""


class _Sums(NamedTuple):
    gain: float
    factor: float
    """Σ S_r log(rate / background) is `gain` + log(`factor`)."""
    photons: float
    """The expected number of detections that came from the surface."""
    score: float
    scatter: float
    exposure: float
    exposure_slope: float
    information: float
    """For a signal of 1, with no background."""


def weigh(observations: Observations, planes: Floats, size: int, bands: Bands) -> Singles:
    """Return (rows, columns, surfaces, fields), for `planes` over squares of this size."""
    photons = observations.photons
    evidence = np.empty((photons.rows, photons.columns, planes.shape[2], _FIELDS), np.float32)
    bands.run(_weigh, photons.rows, observations, planes, size, evidence)
    return evidence


@kernel
def _weigh(
    first_row: int,
    end_row: int,
    observations: Observations,
    planes: Floats,
    size: int,
    out: Singles,
) -> None:
    columns = out.shape[1]
    for row in range(first_row, end_row):
        y = row % size - 0.5 * (size - 1)
        for column in range(columns):
            x = column % size - 0.5 * (size - 1)
            square = planes[row // size, column // size]
            for surface in range(len(square)):
                plane, evidence = square[surface], out[row, column, surface]
                delay = plane[DELAY] + y * plane[DOWN] + x * plane[ACROSS]
                if math.isfinite(delay) and plane[SIGNAL] > 0:
                    _weigh_surface(
                        observations, row * columns + column, delay, plane[SIGNAL], evidence
                    )
                else:
                    for field in range(_FIELDS):
                        evidence[field] = -math.inf if field == LOG_RATIO else 0.0


@inlined
def _weigh_surface(
    observations: Observations, pixel: int, delay: float, signal: float, out: Singles
) -> None:
    photons, background, pulse, texture = observations
    recorded = recorded_delay(photons, pixel, delay)
    floor = background.level[pixel] * shape_at(background, pixel, recorded)
    signal = max(signal, _LEAST_CONTRAST * floor / pulse.peak)
    sums = _add_up(observations, pixel, recorded, signal)
    for_delay, for_signal = efficiency_at(pulse, signal * pulse.peak / floor)
    expected = signal * sums.exposure
    brightness = (1 + texture * sums.photons) / (1 + texture * expected)
    score = sums.score - brightness * signal * sums.exposure_slope
    information = 0.0
    # The pixel's own signal and delay are integrated out, each by Laplace's method.
    shape = 1 + (_SIGNAL_SHAPE - 1) / (1 + (expected / _BRIGHT_PHOTONS) ** 2)
    log_ratio = (shape + sums.photons) * math.log((shape + sums.photons) / (shape + expected))
    if sums.photons and sums.exposure:
        # Under pile-up the signal, which is not known, takes a part of the information.
        spare = max(sums.information - sums.exposure_slope**2 / sums.exposure, 0.0)
        information = sums.photons * for_delay * spare / sums.exposure
        variance = (_ROUGHNESS * pulse.width) ** 2
        narrowing = 1 + information * variance
        log_ratio += sums.gain - sums.photons + 0.5 * score**2 * variance / narrowing
        log_ratio += math.log(sums.factor / math.sqrt(narrowing * (1 + sums.photons / shape)))
    out[LOG_RATIO] = log_ratio
    out[SCORE] = score
    out[INFORMATION] = information
    out[EXCESS] = sums.photons - expected
    out[EXPECTED] = expected * for_signal
    out[PILE_UP] = signal * sums.exposure_slope * for_signal
    out[SCATTER] = sums.scatter
    out[EXPECTED_SCATTER] = brightness * signal * sums.information * for_delay


@inlined
def _add_up(observations: Observations, pixel: int, recorded: float, signal: float) -> _Sums:
    photons, background, pulse, _ = observations
    hits, armed, samples = photons.hits, photons.armed, pulse.samples
    gain = count = score = scatter = exposure = exposure_slope = information = 0.0
    factor = 1.0
    for turn in range(-1, 2):
        delay = recorded + turn * photons.period
        start, end = delay + pulse.first, delay + pulse.last
        if end < 0 or start > photons.bins:
            continue
        for hit in range(first_after(hits, pixel, start), hits.starts[pixel + 1]):
            time, detected = hits.entries[np.uint64(hit), 0], hits.entries[np.uint64(hit), 1]
            if time > end:
                break
            row = sample_at(pulse, time - delay)
            floor = background.level[pixel] * shape_at(background, pixel, time)
            contrast = signal * samples[row, SHARE] / floor
            is_signal = contrast / (1 + contrast)
            if detected == 1 and factor < 1e200:
                factor *= 1 + contrast  # Far cheaper than a logarithm each.
            else:
                gain += detected * math.log(1 + contrast)
            count += detected * is_signal
            score += detected * is_signal * samples[row, SLOPE]
            scatter += detected * (is_signal * samples[row, SLOPE]) ** 2
        first = max(first_after(armed, pixel, start) - 1, armed.starts[pixel])
        for step in range(first, armed.starts[pixel + 1] - 1):
            time, periods = armed.entries[step, 0], armed.entries[step, 1]
            if time > end:
                break
            low = sample_at(pulse, time - delay)
            high = sample_at(pulse, armed.entries[step + 1, 0] - delay)
            exposure += periods * (samples[high, SHARE_SO_FAR] - samples[low, SHARE_SO_FAR])
            exposure_slope += periods * (samples[low, SHARE] - samples[high, SHARE])
            information += periods * (
                samples[high, INFORMATION_SO_FAR] - samples[low, INFORMATION_SO_FAR]
            )
    return _Sums(gain, factor, count, score, scatter, exposure, exposure_slope, information)
