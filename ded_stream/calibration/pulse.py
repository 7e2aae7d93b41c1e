"""The pulse's shape, from a scene whose depths are unknown.

With few photons per pixel, aligning pixels on their own photons would sharpen the pulse. So the
width comes from the time differences within each pixel, which need no alignment, and only bright
pixels are stacked to give the shape.
"""

import math
from collections.abc import Iterator

import numpy as np

from ded_stream.calibration.stacking import MIN_SIGNAL, bright_pixels, gaussian, stacked_shape
from ded_stream.errors import DedStreamError
from ded_stream.model.arrays import Floats
from ded_stream.model.counts import Counts
from ded_stream.model.rig import PulseSamples

_MAX_CELLS = 2**24
_MAX_STACKED_CELLS = 2**22
_CHUNK_CELLS = 2**17
_MIN_SIGNIFICANCE = 7
_SAMPLES_PER_SIGMA = 8


def measure_pulse(counts: Counts) -> PulseSamples:
    """The pulse, corrected for dead time. Bins should be a quarter of its σ or finer.

    Unless bright pixels show its shape, it is a Gaussian of the same rms width. Surfaces that slope
    within a pixel, or move, widen it. Raises DedStreamError if no pulse stands out.
    """
    pairs = _autocorrelation(counts)
    sigma = _width(pairs)
    armed, photons = bright_sample(counts, sigma)
    shape = stacked_shape(armed, photons, sigma) if len(armed) else None
    if shape is None:
        # Binning both photons of a pair adds 1/12 bin² to each.
        sigma = math.sqrt(max(_with_tails(pairs, sigma) ** 2 - 1 / 12, 0.01))
        times = np.arange(-5 * _SAMPLES_PER_SIGMA, 5 * _SAMPLES_PER_SIGMA + 1)
        shape = gaussian(times, _SAMPLES_PER_SIGMA), sigma / _SAMPLES_PER_SIGMA
    values, step = shape
    return PulseSamples(step_s=step * counts.bins.width_s, values=tuple(values / values.sum()))


def bright_sample(counts: Counts, sigma: float) -> tuple[Floats, Floats]:
    """As `bright_pixels`, for as many pixels as are worth stacking. `sigma` is in bins."""
    nothing = np.empty((0, counts.bins.count))
    bright = [(nothing, nothing)]
    cells = 0
    for armed, detected in _sample(counts, least=MIN_SIGNAL):
        bright.append(bright_pixels(armed, detected, sigma))
        if (cells := cells + bright[-1][0].size) > _MAX_STACKED_CELLS:
            break
    armed, photons = map(np.concatenate, zip(*bright, strict=True))
    return armed, photons


def _sample(counts: Counts, *, least: int) -> Iterator[tuple[Floats, Floats]]:
    """(N_r, S_r) of the fuller pixels, a few at a time, spread over the image."""
    bins = counts.bins.count
    lit = np.flatnonzero(counts.photons >= least)
    most = max(1, min(_MAX_CELLS // bins, 2**14))
    if len(lit) > most:
        lit = lit[counts.photons[lit] >= np.median(counts.photons[lit])]
        lit = lit[:: math.ceil(len(lit) / most)]
    chunks = min(len(lit), math.ceil(len(lit) * bins / _CHUNK_CELLS))
    for chunk in range(chunks):
        rows = [counts.histograms(pixel, pixel + 1) for pixel in lit[chunk::chunks].tolist()]
        armed, detected = (
            np.concatenate(part, dtype=np.float64) for part in zip(*rows, strict=True)
        )
        yield armed, detected


def _autocorrelation(counts: Counts) -> Floats:
    """Of the detection rates, summed over pixels, for lags up to half the bins."""
    from scipy import fft

    bins = counts.bins.count
    power = np.zeros(bins // 2 + 1)
    alone = 0.0
    for armed, detected in _sample(counts, least=2):
        usual = np.maximum(armed.mean(axis=1, keepdims=True), 1)
        weight = usual / np.maximum(armed, usual / 50)  # A rarely armed bin is mostly noise.
        excess = weight * (detected - armed * detected.mean(axis=1, keepdims=True) / usual)
        power += np.square(abs(fft.rfft(excess))).sum(axis=0)
        lit = detected > 0
        hits = detected[lit]
        trials = armed[lit]
        variance = np.where(trials > 1, hits * (trials - hits) / np.maximum(trials - 1, 1), 1)
        alone += float(weight[lit] ** 2 @ variance)
    pairs = np.asarray(fft.irfft(power, bins)[: bins // 2 + 1])
    pairs[0] -= alone  # Each photon with itself.
    return pairs


def _width(pairs: Floats) -> float:
    """In bins: the σ of a Gaussian pulse that has this autocorrelation."""
    lags = np.arange(len(pairs))

    def fit(sigma: float, reach: int) -> tuple[float, Floats]:
        """How much a peak on a floor explains of the first lags, and what it leaves."""
        shape = gaussian(lags[:reach], math.sqrt(2) * sigma)
        values = pairs[:reach]
        shape -= shape.mean()
        shape /= math.sqrt(shape @ shape)
        return float(shape @ values), values - values.mean() - (shape @ values) * shape

    if len(pairs) < 4:
        raise DedStreamError("a period has too few bins to measure the pulse")
    widths = np.geomspace(0.25, len(pairs) / 2.5, 60)
    sigma = float(max(widths, key=lambda width: fit(width, len(pairs))[0]))
    strength, left = fit(sigma, len(pairs))
    noise = math.sqrt(np.mean(np.diff(left[len(left) // 4 :]) ** 2) / 2)
    # Lag 0 holds each pair twice, and a few chance pairs are no pulse.
    if strength <= max(_MIN_SIGNIFICANCE * noise * (2 if sigma < 1 else 1), 10 / math.sqrt(sigma)):
        raise DedStreamError("no pulse stands out from the background")
    for spread in (2, 1.2):  # Near the peak, other surfaces and an uneven floor matter less.
        reach = max(4, math.ceil(7 * sigma))
        widths = np.geomspace(max(sigma / spread, 0.25), sigma * spread, 61)
        sigma = float(max(widths, key=lambda width: fit(width, reach)[0]))
    return sigma


def _with_tails(pairs: Floats, core: float) -> float:
    """The rms width, where it clearly exceeds the core's. Error bars would else be too small."""
    sigma = core
    for _ in range(8):
        reach = math.ceil(6 * sigma)
        if reach < 6 or 2 * reach > len(pairs):
            break
        floor = pairs[reach : 2 * reach]
        lags = np.arange(reach)
        peak = (pairs[:reach] - floor.mean()) * np.where(lags, 1, 0.5)
        # Each lag's own noise, and that of the floor taken from it.
        error = floor.std() * math.sqrt(0.31 * reach**5) / abs(2 * peak.sum())
        variance = float(peak @ lags**2 / (2 * peak.sum()))
        if not core**2 + 4 * error < variance < (3 * core) ** 2:
            break
        sigma = math.sqrt(variance)
    return sigma
