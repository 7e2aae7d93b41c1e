"""One way to measure one target, in the model's units, and the precision that it allows."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ded_stream.errors import DedStreamError
from ded_stream.model.arrays import Floats, Integers
from ded_stream.model.bins import DEFAULT_WIDTH_IN_SIGMAS
from ded_stream.model.bound import covariance_bound
from ded_stream.model.gating import Rule, armed_share
from ded_stream.model.likelihood import detection_probability
from ded_stream.model.pulse import Pulse
from ded_stream.model.rates import Lidar
from ded_stream.simulation.binned import Seed, draw_counts
from ded_stream.units import METRES_PER_SECOND_OF_DELAY, format_time

MAX_BINS = 2**16
MIN_BINS = 16
FLUX_RANGE = (1e-9, 1e4)
"""Photons per period."""


@dataclass(frozen=True)
class Setup:
    """A rig, a target, a gating rule, and a filter that dims signal and background alike."""

    model: Lidar
    bin_s: float
    dead_bins: int
    signal: float
    """Photons per period, before the filter."""
    delay: float
    background: float
    """Photons per bin, before the filter."""
    gating: Rule = "free-running"
    transmission: float = 1.0

    @property
    def period_s(self) -> float:
        return self.bin_s * self.model.bins

    @property
    def bin_m(self) -> float:
        return self.bin_s * METRES_PER_SECOND_OF_DELAY

    @property
    def photons(self) -> float:
        """In each period, before the filter."""
        return self.signal + self.background * self.model.bins

    @property
    def theta(self) -> tuple[float, float, float]:
        """The parameters of the light that reaches the detector."""
        return self.signal * self.transmission, self.delay, self.background * self.transmission

    @cached_property
    def rates(self) -> Floats:
        return self.model.evaluate(self.theta)[0]

    @cached_property
    def armed_share(self) -> Floats:
        return armed_share(self.rates, dead_bins=self.dead_bins, gating=self.gating)

    @cached_property
    def detections(self) -> float:
        """In each period, on average."""
        return float(self.armed_share @ detection_probability(self.rates))

    @cached_property
    def variances(self) -> Floats:
        """The bound on signal, delay and background after one period. Infinite where none."""
        bound = np.diag(covariance_bound(self.model, self.theta, self.armed_share))
        return np.where(bound > 0, bound, np.inf)

    def depth_std(self, periods: float) -> float:
        """In metres."""
        return math.sqrt(self.variances[1] / periods) * self.bin_m

    def reflectivity_std(self, periods: float) -> float:
        """As a share of the reflectivity."""
        return math.sqrt(self.variances[0] / periods) / self.theta[0]

    def periods_for(self, precision_m: float) -> float:
        """When the bound on the depth's standard error falls to `precision_m`."""
        return float(self.variances[1]) * (self.bin_m / precision_m) ** 2

    def delay_error(self, delay: Floats) -> Floats:
        """In bins, the short way round the period."""
        half = self.model.bins / 2
        return (delay - self.delay + half) % self.model.bins - half

    def draw(self, periods: int, trials: int, seed: Seed) -> tuple[Integers, Integers]:
        """Simulated (N_r, S_r), with a row for each trial."""
        return draw_counts(
            self.rates,
            periods,
            dead_bins=self.dead_bins,
            gating=self.gating,
            trials=trials,
            mask_start=True,
            seed=seed,
        )

    def gated(self, gating: Rule) -> "Setup":
        return replace(self, gating=gating)

    def dimmed(self, transmission: float) -> "Setup":
        return replace(self, transmission=transmission)


def describe(
    pulse: Pulse,
    *,
    period_s: float,
    dead_time_s: float,
    signal: float,
    background: float,
    depth_m: float | None = None,
    bin_width_s: float | None = None,
    gating: Rule = "free-running",
) -> Setup:
    """A setup from physical units: a pulse in seconds, and fluxes in photons per period.

    By default the target is in the middle of the range. Raises DedStreamError, naming the flag,
    for a rig or a scene that cannot be planned.
    """
    least, most = FLUX_RANGE
    if not least <= signal <= most:
        raise DedStreamError(f"--signal must be {least:g} to {most:g} photons per period")
    if not 0 <= background <= most:
        raise DedStreamError(f"--background must be 0 to {most:g} photons per period")
    if pulse.sigma > period_s / 4:
        raise DedStreamError(
            "the pulse (--pulse-sigma, --pulse) must be narrower than a quarter of --period"
        )
    range_m = period_s * METRES_PER_SECOND_OF_DELAY
    if depth_m is not None and not 0 <= depth_m < range_m:
        raise DedStreamError(
            f"--depth must be under {range_m:.4g} m, the range of this --period: "
            "for a target beyond, give the depth at which it appears"
        )
    bins = _bin_count(pulse, period_s, bin_width_s)
    bin_s = period_s / bins
    dead_bins = math.ceil(dead_time_s / bin_s - 1e-6)
    delay = bins * (0.5 if depth_m is None else depth_m / range_m)
    model = Lidar(pulse.in_units_of(bin_s), bins)
    return Setup(model, bin_s, dead_bins, signal, delay, background / bins, gating)


def _bin_count(pulse: Pulse, period_s: float, bin_width_s: float | None) -> int:
    widest = min(2 * pulse.sigma, period_s / MIN_BINS)
    if bin_width_s is not None and bin_width_s > widest * (1 + 1e-9):
        raise DedStreamError(
            f"--bin-width must be at most {format_time(widest)}: in wider bins the precision "
            "depends on where in its bin the pulse falls"
        )
    bins = round(period_s / (bin_width_s or min(widest, DEFAULT_WIDTH_IN_SIGMAS * pulse.sigma)))
    if bins > MAX_BINS:
        raise DedStreamError(
            f"a plan holds at most {MAX_BINS:,} bins, not {bins:,}: widen --bin-width or, if the "
            "dead time is far shorter than the period, scale --period and --background down alike"
        )
    return bins
