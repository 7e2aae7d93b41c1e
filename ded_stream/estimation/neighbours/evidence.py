"""What one pixel's counts say about a surface of a given delay and signal.

The rate is b(t) + s·f(t − τ), and the log-likelihood Σ S_r log(rate) − ∫ N(t)·rate dt. Dead time,
the range gate and excluded bins all enter through N(t).
"""

import math
from typing import NamedTuple

import numpy as np

from ded_stream.compiled import inlined, kernel, subroutine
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
from ded_stream.estimation.simd.elementary import log
from ded_stream.estimation.simd.vectors import LANES, if_less, load, store
from ded_stream.model.arrays import Array, Floats, Singles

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
    shade: Floats
    """For each pixel: its signal over that of its surface's plane."""
    texture: float = 0.0
    """The relative variance of the signal among the pixels of a surface."""


# The rows of a batch: sums over one pixel's bins for one surface, in each lane.
_GAIN, _FACTOR = 0, 1  # Σ S_r log(rate / background) is the first + the log of the second.
_PHOTONS = 2  # The expected number of detections that came from the surface.
_RAW_SCORE, _RAW_SCATTER = 3, 4
_EXPOSURE, _EXPOSURE_SLOPE, _CLEAN_INFORMATION = 5, 6, 7  # Each times the signal.
_FOR_DELAY, _FOR_SIGNAL = 8, 9  # What the background leaves of the information.
_BATCH_ROWS = 10
_LARGEST_FACTOR = 1e20
_TINY = 1e-20


def weigh(observations: Observations, planes: Floats, size: int, bands: Bands) -> Singles:
    """Return (rows, columns, surfaces, fields), for `planes` over squares of this size."""
    photons = observations.photons
    evidence = np.empty((photons.rows, photons.columns, planes.shape[2], _FIELDS), np.float32)

    def weigh_band(first: int, end: int) -> None:
        batch, places = np.ones((_BATCH_ROWS, LANES), np.float32), np.empty(LANES, np.uint64)
        _weigh(first, end, observations, planes, size, batch, places, evidence.reshape(-1, _FIELDS))

    bands.run(weigh_band, photons.rows)
    return evidence


@kernel
def _weigh(
    first_row: int,
    end_row: int,
    observations: Observations,
    planes: Floats,
    size: int,
    batch: Singles,
    places: Array,
    out: Singles,
) -> None:
    columns, surfaces = observations.photons.columns, planes.shape[2]
    lane = 0
    for row in range(first_row, end_row):
        y, squares = row % size - 0.5 * (size - 1), planes[row // size]
        for column in range(columns):
            across = np.uint32(column) // np.uint32(size)
            x = column - across * size - 0.5 * (size - 1)
            pixel = row * columns + column
            for surface in range(surfaces):
                plane = squares[np.uint64(across), np.uint64(surface)]
                place = np.uint64(pixel * surfaces + surface)
                delay = plane[DELAY] + y * plane[DOWN] + x * plane[ACROSS]
                if abs(delay) < math.inf and plane[SIGNAL] > 0:  # Fast maths folds isfinite.
                    unsigned_lane = int(np.uint64(lane))
                    _add_up(observations, pixel, delay, plane[SIGNAL], batch, unsigned_lane)
                    places[unsigned_lane] = place
                    lane += 1
                    if lane == LANES:
                        _conclude(
                            batch, places, lane, observations.pulse.width, observations.texture, out
                        )
                        lane = 0
                else:
                    for field in range(_FIELDS):
                        out[place, field] = -math.inf if field == LOG_RATIO else 0.0
    _conclude(batch, places, lane, observations.pulse.width, observations.texture, out)


@subroutine
def _conclude(
    batch: Singles, places: Array, lanes: int, width: float, texture: float, out: Singles
) -> None:
    """Turn a batch of sums into evidence, and put each lane's in its place."""
    photons, expected = load(batch, _PHOTONS * LANES), load(batch, _EXPOSURE * LANES)
    slope, clean = load(batch, _EXPOSURE_SLOPE * LANES), load(batch, _CLEAN_INFORMATION * LANES)
    for_delay, for_signal = load(batch, _FOR_DELAY * LANES), load(batch, _FOR_SIGNAL * LANES)
    brightness = (1.0 + texture * photons) / (1.0 + texture * expected)
    score = load(batch, _RAW_SCORE * LANES) - brightness * slope
    # Under pile-up the signal, which is not known, takes a part of the information.
    per_photon = 1.0 / (expected + _TINY)
    spare = clean - slope * slope * per_photon
    information = photons * for_delay * if_less(0.0, spare, spare, 0.0) * per_photon

    # The pixel's own signal and delay are integrated out, each by Laplace's method.
    shape = 1.0 + (_SIGNAL_SHAPE - 1) / (1.0 + expected * expected * (1 / _BRIGHT_PHOTONS**2))
    variance = (_ROUGHNESS * width) ** 2
    narrowing = 1.0 + information * variance
    log_ratio = (shape + photons) * log((shape + photons) / (shape + expected)) - photons
    log_ratio += load(batch, _GAIN * LANES) + log(load(batch, _FACTOR * LANES))
    log_ratio += if_less(0.0, photons, 0.5 * variance * score * score / narrowing, 0.0)
    log_ratio -= 0.5 * log(narrowing * (1.0 + photons / shape))

    store(batch, SCATTER * LANES, load(batch, _RAW_SCATTER * LANES))
    store(batch, LOG_RATIO * LANES, log_ratio)
    store(batch, SCORE * LANES, score)
    store(batch, INFORMATION * LANES, information)
    store(batch, EXCESS * LANES, photons - expected)
    store(batch, EXPECTED * LANES, expected * for_signal)
    store(batch, PILE_UP * LANES, slope * for_signal)
    store(batch, EXPECTED_SCATTER * LANES, brightness * clean * for_delay)
    for lane in range(np.uint64(lanes)):
        for field in range(_FIELDS):
            out[places[lane], field] = batch[field, lane]


@inlined
def _add_up(
    observations: Observations, pixel: int, delay: float, signal: float, batch: Singles, lane: int
) -> None:
    photons, background, pulse, shade, _ = observations
    hits, armed, samples = photons.hits, photons.armed, pulse.samples
    this, following = np.uint64(pixel), np.uint64(pixel + 1)
    delay = recorded_delay(photons, pixel, delay)
    level = background.level[this]
    floor = level * shape_at(background, pixel, delay)
    signal = max(signal * shade[this], _LEAST_CONTRAST / pulse.peak * floor)
    over_level = signal / level
    gain = count = score = scatter = exposure = exposure_slope = information = 0.0
    factor = 1.0
    if delay + pulse.last >= photons.period:
        delay -= photons.period
    while delay + pulse.first <= photons.bins:  # Twice, for a return across the period's end.
        start, end = delay + pulse.first, delay + pulse.last
        for hit in range(
            np.uint64(first_after(hits, pixel, start)), np.uint64(hits.starts[following])
        ):
            time, detected = hits.entries[hit, 0], hits.entries[hit, 1]
            if time > end:
                break
            row = sample_at(pulse, time - delay)
            contrast = over_level * samples[row, SHARE]
            if not background.is_flat:
                contrast /= shape_at(background, pixel, time)
            # A product is far cheaper than a logarithm each.
            power = (1 + contrast) * (1 + contrast * (detected > 1))
            if detected <= 2 and factor * power < _LARGEST_FACTOR:
                factor *= power
            else:
                gain += detected * math.log(1 + contrast)
            is_signal = contrast / (1 + contrast)
            count += detected * is_signal
            score += detected * is_signal * samples[row, SLOPE]
            scatter += detected * (is_signal * samples[row, SLOPE]) ** 2
        first = max(first_after(armed, pixel, start) - 1, armed.starts[this])
        for step in range(np.uint64(first), np.uint64(armed.starts[following] - 1)):
            time, periods = armed.entries[step, 0], armed.entries[step, 1]
            if time > end:
                break
            low = samples[sample_at(pulse, time - delay)]
            high = samples[sample_at(pulse, armed.entries[step + np.uint64(1), 0] - delay)]
            exposure += periods * (high[SHARE_SO_FAR] - low[SHARE_SO_FAR])
            exposure_slope += periods * (low[SHARE] - high[SHARE])
            information += periods * (high[INFORMATION_SO_FAR] - low[INFORMATION_SO_FAR])
        delay += photons.period
    batch[_GAIN, lane] = gain
    batch[_FACTOR, lane] = factor
    batch[_PHOTONS, lane] = count
    batch[_RAW_SCORE, lane] = score
    batch[_RAW_SCATTER, lane] = scatter
    batch[_EXPOSURE, lane] = signal * exposure
    batch[_EXPOSURE_SLOPE, lane] = signal * exposure_slope
    batch[_CLEAN_INFORMATION, lane] = signal * information
    efficiency = efficiency_at(pulse, signal * pulse.peak / floor)
    batch[_FOR_DELAY, lane], batch[_FOR_SIGNAL, lane] = efficiency
