"""The bins of a period as the estimators see them: which count, and how a pulse falls on them."""

import logging
import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from ded_stream.errors import DedStreamError
from ded_stream.estimation.pixel.tables import REACH_IN_SIGMAS
from ded_stream.model.arrays import Array, Floats, Integers
from ded_stream.model.bins import Bins
from ded_stream.model.counts import Counts
from ded_stream.model.pulse import Pulse, bin_shares
from ded_stream.units import format_time

log = logging.getLogger(__name__)

_SAMPLES_A_SIGMA, _MOST_SAMPLES_A_BIN = 128, 2048
_CURVATURE_STEP_IN_SIGMAS = 0.2
_SLACK = 1e-6  # Of a bin: an interval that ends on a bin's edge leaves the next bin alone.


@dataclass(frozen=True, eq=False)
class Phases:
    """`bins` recorded bins of a `period` that may be fractional, longer, or infinite."""

    pulse: Pulse
    bins: int
    period: float
    excluded: Array
    """True for each bin that is treated as never armed."""

    def read(self, counts: Counts, first: int, end: int) -> tuple[Integers, Integers]:
        """(N_r, S_r) of a range of pixels. An excluded photon still blinds the bins after it."""
        armed, detected = counts.histograms(first, end)
        armed[:, self.excluded] = detected[:, self.excluded] = 0
        return armed, detected

    @property
    def reach(self) -> float:
        """A delay this near the truth has found the target."""
        return REACH_IN_SIGMAS * self.pulse.sigma

    @property
    def wraps(self) -> bool:
        """Whether the first bin follows the last, but for a part of a bin at either end."""
        return self.period < self.bins + 2

    def fold(self, time: Floats) -> Floats:
        """The same phase in the first period."""
        if math.isinf(self.period):
            return time
        return np.asarray(time - self.period * np.floor(time / self.period))

    def confine(self, delay: Floats) -> Floats:
        """Keep a delay near the range gate or, if there is none, within the period."""
        if self.period - self.bins > 2 * self.reach + 1:
            return np.clip(delay, -self.reach, self.bins + self.reach)
        return self.fold(delay)

    def apart(self, delay: Floats, other: Floats) -> Floats:
        away = self.fold(np.abs(delay - other))
        return np.asarray(np.minimum(away, self.period - away))

    def under_pulse(self, delay: Floats) -> Integers:
        """(..., width): each bin that the pulse touches, and more. Unrecorded: −1 or `bins`."""
        start, span = self._extent
        times = self.fold(delay[..., None] + np.arange(start - 1, start + span + 2))
        return np.asarray(np.floor(np.clip(times, -1, self.bins)).astype(np.int64))

    @property
    def pulse_bins(self) -> int:
        """About the width of `under_pulse`."""
        return math.ceil(self._extent[1]) + 3

    def shares(self, bins: Integers, delay: Floats) -> tuple[Floats, Floats]:
        """The pulse's share of these bins, and its derivative in the delay. They broadcast."""
        samples, share, slope = self._table
        place = self.fold(bins - (delay + self._extent[0])) * samples + 1
        np.clip(place, 0, len(share) - 2, out=place)
        below = place.astype(np.int64)
        above, blend = below + 1, place - below
        share, slope = (
            (low := table.take(below)) + blend * (table.take(above) - low)
            for table in (share, slope)
        )
        return share, slope

    def curvature(self, bins: Integers, delay: Floats) -> Floats:
        """The share's second derivative in the delay, smoothed over a measured pulse's noise."""
        step = _CURVATURE_STEP_IN_SIGMAS * self.pulse.sigma
        earlier, later = (self.shares(bins, delay + shift)[1] for shift in (-step, step))
        return (later - earlier) / (2 * step)

    @cached_property
    def _extent(self) -> tuple[float, float]:
        """The earliest start of a lit bin, from the delay, and how long such starts go on."""
        first, last = self.pulse.support
        return first - 1, min(last - first + 1, self.period)

    @cached_property
    def _table(self) -> tuple[int, Floats, Floats]:
        start, span = self._extent
        samples = min(math.ceil(_SAMPLES_A_SIGMA / self.pulse.sigma), _MOST_SAMPLES_A_BIN)
        offsets = start + np.arange(math.ceil(span * samples) + 1) / samples
        share, slope = bin_shares(
            self.pulse, offsets, self.period if span == self.period else math.inf
        )
        return samples, np.pad(share, (1, 2)), np.pad(slope, (1, 2))


@lru_cache(maxsize=16)
def phases_of(bins: Bins, exclude: tuple[tuple[float, float], ...] = ()) -> Phases:
    """Leave out each bin that an interval, in seconds, touches. DedStreamError if none is left."""
    starts = np.arange(bins.count)
    excluded = np.zeros(bins.count, bool)
    end_s = bins.origin_s + bins.count * bins.width_s
    recorded = f"{format_time(bins.origin_s)} to {format_time(end_s)}"
    for interval in exclude:
        low, high = ((time - bins.origin_s) / bins.width_s for time in interval)
        touched = (starts + 1 > low + _SLACK) & (starts < high - _SLACK)
        excluded |= touched
        if not touched.any():
            given = ":".join(map(format_time, interval))
            log.warning("--exclude %s does nothing: the bins run from %s", given, recorded)
    if excluded.all():
        raise DedStreamError(f"--exclude leaves none of the bins, which run from {recorded}")
    period = float(bins.count) if bins.period < bins.count + _SLACK else bins.period
    return Phases(bins.pulse, bins.count, period, excluded)
