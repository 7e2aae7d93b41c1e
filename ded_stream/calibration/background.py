"""The background's shape in time, from the counts of a recording with no target."""

import math
from collections.abc import Iterator

import numpy as np

from ded_stream.calibration.stacking import before_pile_up
from ded_stream.errors import DedStreamError
from ded_stream.model.arrays import Floats
from ded_stream.model.background import BackgroundShape
from ded_stream.model.counts import Counts

MIN_PHOTONS = 100

_CHUNK_CELLS = 2**18
_ROUNDS = 3
_DIFFERENT = 12  # The deviance at which a finer smoothing shows more than a coarser one.
_MARGIN = 3  # Smoothing widths that are kept clear of a sharp feature.
_NEGLIGIBLE = 0.3  # Photons. They keep the rate above zero where none came.


def measure_background(counts: Counts) -> BackgroundShape:
    """Pool all pixels, correct for dead time, and smooth as far as each stretch allows.

    Raises DedStreamError if there are too few photons.
    """
    bins = counts.bins
    if (total := int(counts.photons.sum())) < MIN_PHOTONS:
        raise DedStreamError(f"{total} photons are too few to show a shape: record for longer")
    rate = np.ones(bins.count)
    for _ in range(_ROUNDS):
        # Bright pixels are armed less, so each counts in proportion to its own level.
        photons, exposure = np.zeros((2, bins.count))
        for armed, own in _pixels(counts):
            photons += own.sum(axis=0)
            exposure += (own.sum(axis=1) / np.maximum(armed @ rate, 1e-30)) @ armed
        if not photons.any():
            raise DedStreamError("none of its photons lies in the range gate (--range-gate)")
        rate = _smoothed(photons, exposure)
    return BackgroundShape(bins.origin_s, bins.width_s, rate, counts.rig.period_s)


def _pixels(counts: Counts) -> Iterator[tuple[Floats, Floats]]:
    """N_r and the photons before pile-up, of a few pixels at a time."""
    chunk = math.ceil(_CHUNK_CELLS / counts.bins.count)
    for first in range(0, len(counts.photons), chunk):
        armed, detected = counts.histograms(first, first + chunk)
        photons = np.zeros(armed.shape)
        lit = detected > 0
        photons[lit] = before_pile_up(armed[lit], detected[lit])
        yield armed.astype(np.float64), photons


def _smoothed(photons: Floats, exposure: Floats) -> Floats:
    """Lepski's method: double a Gaussian's width in each bin, until the result changes.

    The last width that passed may have a bias near the noise, so the one before it is used.
    """
    from scipy.ndimage import maximum_filter1d
    from scipy.signal import fftconvolve
    from scipy.special import kl_div

    def within(width: float) -> tuple[Floats, Floats]:
        """The photons and the exposure near each bin, scaled so that the photons are Poisson."""
        reach = math.ceil(4 * width)
        weights = np.exp(-0.5 * (np.arange(-reach, reach + 1) / width) ** 2)
        weights *= weights.sum() / (weights @ weights)
        seen, due = (
            np.maximum(fftconvolve(row, weights, "same"), 0) for row in (photons, exposure)
        )
        # A stretch that was hardly ever armed takes the mean rate.
        return seen + _NEGLIGIBLE, due + 1e-6 * exposure.mean() + _NEGLIGIBLE * (due < 1e-6) * usual

    usual = exposure.sum() / photons.sum()
    seen, due = within(0.25)
    rate = seen / due
    is_open = np.ones(len(rate), bool)
    for width in 2.0 ** np.arange(math.ceil(math.log2(len(rate) / 8 + 1))):
        wider_seen, wider_due = within(width)
        differs = 2 * kl_div(seen, due * wider_seen / wider_due) > _DIFFERENT
        is_open &= ~maximum_filter1d(differs, 2 * math.ceil(_MARGIN * width) + 1)
        rate = np.where(is_open, seen / due, rate)
        seen = wider_seen
        due = wider_due
    return np.asarray(rate / rate.mean())
