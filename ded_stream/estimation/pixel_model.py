"""The photon rate that every step of the estimator assumes, in bins.

    λ_r = b·h_r + H(r + 1) − H(r)

`h` is the background's shape and `H` a return's cumulative hazard. The paper has h = 1 and
H = a·F(t − τ). Here F may be wider or narrower than stated, and with jitter g after detection,
H = −log(exp(−a·F) ⊛ g).
"""

import logging
import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ded_stream.errors import DedStreamError
from ded_stream.estimation.settings import EstimateSettings
from ded_stream.model.arrays import Array, Floats, Integers
from ded_stream.model.background import BackgroundShape
from ded_stream.model.bins import Bins
from ded_stream.model.counts import Counts
from ded_stream.model.pulse import Pulse
from ded_stream.units import format_time

log = logging.getLogger(__name__)

REACH_IN_SIGMAS = 3.0
"""A delay this near the truth has found the target."""

_SLACK = 1e-6  # Of a bin: an interval that ends on a bin's edge leaves the next bin alone.


@dataclass(frozen=True, eq=False)
class PixelModel:
    """`bins` recorded bins of a `period` that may be fractional, longer, or infinite."""

    pulse: Pulse
    """The whole response at low flux, jitter included."""
    bins: int
    period: float
    jitter: float = 0.0
    """The σ of timing noise that is added after detection."""
    background: Floats | None = None
    """(bins,): h, with a mean of 1, if it is known and not flat."""
    excluded: tuple[tuple[int, int], ...] = ()
    """Ranges of bins, [first, end), that count as never armed. They rise and do not overlap."""

    @property
    def reach(self) -> float:
        """A delay this near the truth has found the target."""
        return REACH_IN_SIGMAS * self.pulse.sigma

    @property
    def wraps(self) -> bool:
        """Whether the first bin follows the last, but for a part of a bin at either end."""
        return self.period < self.bins + 2

    @property
    def is_excluded(self) -> Array:
        """For each bin."""
        mask = np.zeros(self.bins, bool)
        for first, end in self.excluded:
            mask[first:end] = True
        return mask

    def read(self, counts: Counts, first: int, end: int) -> tuple[Integers, Integers]:
        """(N_r, S_r) of a range of pixels. An excluded photon still blinds the bins after it."""
        armed, detected = counts.histograms(first, end)
        for low, high in self.excluded:
            armed[:, low:high] = detected[:, low:high] = 0
        return armed, detected

    def fold(self, time: Floats) -> Floats:
        """The same phase in the first period."""
        if math.isinf(self.period):
            return time
        return np.asarray(time - self.period * np.floor(time / self.period))

    def apart(self, delay: Floats, other: Floats) -> Floats:
        """The distance between delays, the shorter way round the period."""
        away = self.fold(np.abs(delay - other))
        return np.asarray(np.minimum(away, self.period - away))


def model_of(bins: Bins, settings: EstimateSettings) -> PixelModel:
    """The same object for the same rig and settings, so that its tables can be cached.

    Raises DedStreamError if --exclude leaves no bin, or --background is another rig's.
    """
    return _model_of(bins, settings.exclude, settings.background)


@lru_cache(maxsize=16)
def plain_model(pulse: Pulse, bins: int, period: float, jitter: float) -> PixelModel:
    """The same for a flat background and no excluded bin."""
    return PixelModel(pulse, bins, period, jitter)


def whole_period(period: float, bins: int) -> float:
    """A period that differs from the number of bins only by rounding is that number."""
    return float(bins if period < bins + _SLACK else period)


@lru_cache(maxsize=16)
def _model_of(
    bins: Bins, exclude: tuple[tuple[float, float], ...], background: BackgroundShape | None
) -> PixelModel:
    return PixelModel(
        bins.pulse,
        bins.count,
        whole_period(bins.period, bins.count),
        (bins.rig.jitter_s or 0.0) / bins.width_s,
        None if background is None else background.on(bins),
        _excluded_bins(bins, exclude) if exclude else (),
    )


def _excluded_bins(
    bins: Bins, exclude: tuple[tuple[float, float], ...]
) -> tuple[tuple[int, int], ...]:
    """Every bin that an interval, in seconds, touches."""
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
    edges = np.flatnonzero(np.diff(excluded, prepend=False, append=False)).tolist()
    return tuple(zip(edges[::2], edges[1::2], strict=True))
