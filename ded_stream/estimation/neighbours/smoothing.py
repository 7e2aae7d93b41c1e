"""A quantity at each pixel, from as wide a square of its own surface as the detail there allows.

Planes are fitted over nested squares. Going from the widest to the pixel itself, each step's
change is kept in the share that is detail and not noise (Wiener's filter). The detail that was
dropped and the noise that was kept add to the variance.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter

from ded_stream.compiled import kernel
from ded_stream.estimation.neighbours.bands import Bands
from ded_stream.estimation.neighbours.delay_axis import DelayAxis, wrapped
from ded_stream.estimation.neighbours.planes import ACROSS, DELAY, DOWN
from ded_stream.model.arrays import Array, Floats

_SAME = 2.0  # In pulse widths: pixels further from each other's plane are on different surfaces.
_SLOPE_PER_DETAIL = 2.5  # The prior σ of a slope, per pixel, over that of unseen detail.
_SQUARES_AROUND = 3, 12  # How far around a pixel its detail is measured.
_SIGNIFICANT, _PLAUSIBLE = 2.0, 0.6  # The standard errors taken off measured detail.
_LONE_DETAIL = 20.0  # A squared change over so many times its noise is real by itself.
_UNSEEN_PER_NOISE = 0.1  # Precise pixels leave little detail unseen.


class Measurements(NamedTuple):
    """Images: what each pixel says about a quantity, by a scoring step from `start`."""

    start: Floats
    score: Floats
    information: Floats
    unseen: Floats
    """The σ of the detail that is assumed at each scale, though the photons do not show it."""
    photon_variance: float
    """That of a measurement by one photon, if the noise was taken from the photons' scatter."""
    is_delay: bool
    """If so, `start` is the planes' delay, and their slopes apply."""


class Smoother(NamedTuple):
    planes: Floats
    """(rows, columns, 5): each pixel's surface."""
    radius: int
    """Of the widest square."""
    axis: DelayAxis
    bands: Bands

    def smooth(self, measured: Measurements) -> tuple[Floats, Floats]:
        """Return the quantity and its variance, both NaN where no pixel nearby knows it."""
        radius = self.radius
        with np.errstate(divide="ignore", invalid="ignore"):
            score, information = self._fit_squares(measured, radius)
            coarse_variance = np.where(information > 0, 1 / information, np.nan)
            coarse = score * coarse_variance
            value, variance = measured.start + coarse, coarse_variance.copy()
            while radius:
                radius //= 2
                score, information = self._fit_squares(measured, radius)
                fine_variance = np.fmin(1 / np.abs(information), 1e4 * coarse_variance)
                fine = coarse + (score - information * coarse) * fine_variance
                change = fine - coarse
                noise = np.maximum(fine_variance - coarse_variance, 0.1 * fine_variance)
                is_telling = fine_variance > 1.1 * coarse_variance
                proven, plausible = _detail(change, noise, is_telling, radius, measured)
                kept = proven / (proven + noise)
                value += kept * change
                variance += kept**2 * noise + (1 - kept) ** 2 * plausible
                coarse, coarse_variance = fine, fine_variance
        return value, variance

    def add_up(self, image: Floats) -> Floats:
        """Sum over the pixels of each square that are on its middle pixel's surface."""
        zero = np.zeros(image.shape)
        return self._fit_squares(
            Measurements(zero, image, zero, zero + 1, 0.0, False), self.radius
        )[0]

    def _fit_squares(self, measured: Measurements, radius: int) -> tuple[Floats, Floats]:
        """The score and information at each square's middle: lines along rows, then columns."""
        for down in (0, 1) if radius else ():
            score, information = np.zeros((2, *measured.score.shape))
            arguments = self.planes, measured, self.axis, score, information
            self.bands.run(_fit_lines, len(score), down, radius, *arguments)
            measured = measured._replace(score=score, information=information)
        return measured.score, measured.information


def _detail(
    change: Floats, noise: Floats, is_telling: Array, radius: int, measured: Measurements
) -> tuple[Floats, Floats]:
    """The variance of the true changes around each pixel: what is proven, and what is plausible.

    A change is not telling if the wider square held little more of the surface.
    """
    is_known = np.isfinite(change + noise) & is_telling
    unit = noise[is_known].min(initial=np.inf)
    precision = np.where(is_known, unit / noise, 0.0)
    # One bad pixel must not roughen all those around it.
    excess = precision * np.where(is_known, np.minimum(change**2 / noise - 1, 100.0), 0.0)
    least = np.minimum(measured.unseen**2, _UNSEEN_PER_NOISE * noise)
    proven = plausible = np.maximum(change**2 - _LONE_DETAIL * noise, least)
    for squares in _SQUARES_AROUND:
        side = 2 * squares * (radius + 1) + 1
        weight = np.maximum(uniform_filter(precision**2, side), 1e-14)
        detail = unit * uniform_filter(excess, side) / weight
        error = unit * np.sqrt(2 / weight) * (2 * radius + 1) / side
        if radius == 0:  # In a pixel with one photon, roughness has passed for scatter.
            hidden = 1 + np.minimum(
                unit / np.sqrt(weight) / (measured.photon_variance or np.inf), 1
            )
        else:
            hidden = 1
        proven = np.maximum(proven, detail - _SIGNIFICANT * error)
        plausible = np.maximum(plausible, hidden * (detail - _PLAUSIBLE * error) + least)
    return proven, plausible


@kernel
def _fit_lines(
    first_row: int,
    end_row: int,
    down: int,
    radius: int,
    planes: Floats,
    measured: Measurements,
    axis: DelayAxis,
    scores: Floats,
    informations: Floats,
) -> None:
    """Fit a line along each pixel's row, or its column if `down`, to the pixels of its surface."""
    rows, columns = scores.shape
    for row in range(first_row, end_row):
        for column in range(columns):
            delay, slope = planes[row, column, DELAY], planes[row, column, DOWN if down else ACROSS]
            if math.isnan(delay):
                continue
            place, size = (row, rows) if down else (column, columns)
            i = ix = ixx = u = ux = 0.0
            for x in range(max(-radius, -place), min(radius + 1, size - place)):
                r, c = np.uint64(row + x * down), np.uint64(column + x * (1 - down))
                gap = wrapped(planes[r, c, DELAY] - delay - x * slope, axis.period)
                if abs(gap) < _SAME * axis.width:
                    rise = measured.start[r, c] - measured.start[row, column]
                    information = measured.information[r, c]
                    score = measured.score[r, c] + information * (
                        gap if measured.is_delay else rise
                    )
                    i += information
                    ix += information * x
                    ixx += information * x * x
                    u += score
                    ux += score * x
            lever = ix / (ixx + 1 / (_SLOPE_PER_DETAIL * measured.unseen[row, column]) ** 2)
            scores[row, column] = u - lever * ux
            informations[row, column] = i - lever * ix
