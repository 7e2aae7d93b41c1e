"""One pixel's histogram beside its corrected rate and its fit: a picture of what dead time did."""

import math
import re
from dataclasses import dataclass

import numpy as np

from ded_stream.estimation.fitting import estimate_from_counts, fitted_rates
from ded_stream.estimation.pixel.running_totals import source_of_counts
from ded_stream.model.arrays import Floats, Integers
from ded_stream.model.broadening import broaden
from ded_stream.model.counts import Counts
from ded_stream.model.frame import Frame
from ded_stream.model.pulse import bin_shares
from ded_stream.units import METRES_PER_SECOND_OF_DELAY

CLOSE_SIGMAS = 6
_FIT_POINTS = 500
_FURTHER_STEPS = {"returns", "pool", "reconstruct"}


@dataclass(frozen=True)
class Curves:
    """A stretch of the period, in groups of bins. Times are in seconds, rates per second."""

    edges: Floats
    """One more than there are groups."""
    raw: Floats
    """S_r over the periods observed: the rate that a plain histogram shows."""
    corrected: Floats
    """−ln(1 − S_r / N_r). NaN where the detector was never armed, or always fired."""
    armed: Floats
    """N_r over the periods observed."""
    fit_times: Floats
    fit: Floats


class Profile:
    """One pixel of a frame, and of the counts that it was made from."""

    def __init__(self, frame: Frame, counts: Counts, pixel: int) -> None:
        self.values = {name: float(image.flat[pixel]) for name, image in frame.fields.items()}
        self._bins = counts.bins
        (self._armed,), (self._detected,) = counts.histograms(pixel, pixel + 1)
        self._watched = max(_periods_watched(counts, pixel), 1.0)
        # A frame's rates are for all channels, and for a whole dwell where its length is unknown.
        self._scale = counts.rig.channels * (counts.rig.nominal_dwell or 1)
        self._rate = _own_rate(frame, counts, pixel)
        self._correction = 0.0
        if "time_zero_s" in frame.settings:
            self._correction = self._correction_in(frame)

    @property
    def missed(self) -> float:
        """The share of the photons that arrived within the bins, by the fit, and went uncounted."""
        count = self._bins.count
        group = math.ceil(count / _FIT_POINTS)
        starts = np.arange(0, count, group)
        rates = self._fitted(starts, group) * np.minimum(group, count - starts) / self._scale
        arrived = self._watched * float(rates.sum())
        return max(0.0, 1 - self._detected.sum() / arrived) if arrived > 0 else math.nan

    def whole(self) -> Curves:
        """Every bin."""
        return self._grouped(0, self._bins.count)

    def between(self, start_s: float, end_s: float) -> Curves:
        """The bins that cover these times, or else the nearest one."""
        bins = self._bins
        first = math.floor((start_s - bins.origin_s) / bins.width_s)
        first = min(max(first, 0), bins.count - 1)
        end = math.ceil((end_s - bins.origin_s) / bins.width_s)
        return self._grouped(first, min(max(end, first + 1), bins.count))

    def close(self) -> Curves | None:
        """The bins around the first return, if there is one."""
        bins, delay = self._bins, self._delay("depth")
        if not math.isfinite(delay):
            return None
        reach = max(CLOSE_SIGMAS * bins.pulse.sigma, 4)
        first, end = max(0, math.floor(delay - reach)), min(bins.count, math.ceil(delay + reach))
        if first >= end:
            return None
        groups = 48 if self._detected[first:end].sum() > 500 else 24
        return self._curves(first, end, max(1, round((end - first) / groups)))

    def _grouped(self, first: int, end: int) -> Curves:
        """Groups are wider where photons are few, and keep their edges as the stretch moves."""
        groups = np.clip(self._detected[first:end].sum() // 2, 50, 200)
        group = math.ceil((end - first) / groups)
        end = min(end + -end % group, self._bins.count)
        return self._curves(first - first % group, end, group)

    def _curves(self, first: int, end: int, group: int) -> Curves:
        bins = self._bins
        edges = np.append(np.arange(first, end, group), end)
        armed, detected = (
            np.add.reduceat(counts[:end], edges[:-1]) for counts in (self._armed, self._detected)
        )
        chances = self._watched * np.diff(edges)
        with np.errstate(divide="ignore", invalid="ignore"):
            corrected = np.where(detected < armed, -np.log1p(-detected / armed), np.nan)
        step = math.ceil((end - first) / _FIT_POINTS)
        starts = np.arange(first, end - step + 1, step)
        return Curves(
            edges=bins.origin_s + edges * bins.width_s,
            raw=detected / chances * self._scale / bins.width_s,
            corrected=corrected * self._scale / bins.width_s,
            armed=armed / chances,
            fit_times=bins.origin_s + (starts + step / 2) * bins.width_s,
            fit=self._fitted(starts, step) / bins.width_s,
        )

    def _fitted(self, starts: Integers, group: int) -> Floats:
        """Photons per bin, as a mean over `group` bins from each start."""
        if self._rate is not None:
            totals = np.append(0.0, np.cumsum(self._rate))
            ends = np.minimum(starts + group, len(self._rate))
            return np.asarray((totals[ends] - totals[starts]) / (ends - starts) * self._scale)
        bins, values = self._bins, self.values
        period = bins.period if math.isfinite(bins.period) else bins.count
        rate = np.full(len(starts), values["background"] / period)
        for name in values:
            if re.fullmatch(r"depth(_\d+)?", name):
                delay, signal = self._delay(name), values[name.replace("depth", "reflectivity")]
                if math.isfinite(delay + signal):
                    width = values.get(name.replace("depth", "broadening"), 1.0)
                    pulse = broaden(bins.pulse, width).in_units_of(group)
                    shares, _ = bin_shares(pulse, (starts - delay) / group, bins.period / group)
                    rate += signal * shares / group
        return rate

    def _delay(self, name: str) -> float:
        """In bins, from the first."""
        bins = self._bins
        seconds = self.values[name] / METRES_PER_SECOND_OF_DELAY
        delay = (seconds - bins.origin_s) / bins.width_s + self._correction
        return delay % bins.period if math.isfinite(bins.period) else delay

    def _correction_in(self, frame: Frame) -> float:
        """A calibrated frame does not keep each pixel's offset, but its counts still hold it."""
        if frame.settings.keys() & {
            *_FURTHER_STEPS,
            "exclude_s",
            "background",
        }:  # A plain fit could differ.
            return float(frame.settings["time_zero_s"]) / self._bins.width_s
        bins, estimator = self._bins, frame.settings["estimator"]
        fit = estimate_from_counts(
            self._armed,
            self._detected,
            bins.pulse,
            estimator=estimator,
            period=bins.period,
            jitter=(bins.rig.jitter_s or 0.0) / bins.width_s,
        )
        return float(fit.delay) - self._delay("depth")


def _own_rate(frame: Frame, counts: Counts, pixel: int) -> Floats | None:
    """The fitted rate in each bin, if the frame's values come from the default fit alone.

    Those values do not tell the effect of jitter, or the shape of the background.
    """
    is_default = frame.settings.get("estimator") == "default"
    if frame.fit is None or not is_default or frame.settings.keys() & _FURTHER_STEPS:
        return None
    model = frame.fit.model
    one = counts.select(np.array([pixel]))
    return np.asarray(fitted_rates(source_of_counts(one, model.excluded), model)[0])


def _periods_watched(counts: Counts, pixel: int) -> float:
    """The whole window, which is exact, unless the counts show that part of it went unwatched."""
    whole = (counts.span[1] - counts.span[0]) * counts.rig.channels
    inferred = counts.periods_watched(pixel)
    seems_whole = counts.rig.frame_periods or inferred > 0.95 * whole
    return whole if seems_whole and not counts.rig.scan else inferred
