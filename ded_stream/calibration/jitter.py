"""Jitter after detection, and the pulse that includes it.

Pile-up favours the early photons of the light, but not of the jitter that is added afterwards. So
bright pixels tell the two apart, if the light is a Gaussian with an exponential tail.
"""

import math
from dataclasses import dataclass

import numpy as np

from ded_stream.calibration.deviance import SURE, CountsFit, fit_counts, is_adequate
from ded_stream.calibration.pulse import bright_sample
from ded_stream.model.arrays import Floats
from ded_stream.model.counts import Counts
from ded_stream.model.rig import PulseSamples

_MIN_SIGNAL = 0.3  # Photons per period. With fewer, jitter hardly changes the measured pulse.
_MOST_PIXELS = 48
_REACH = 9  # In pulse σs, to each side.
_STEPS_PER_SIGMA = 24
_MOST_OF_PULSE = 0.98
_DOUBTFUL = 9  # A rise in deviance that rules a value out.
_SHARED = 3  # The light's σ, its tail and the jitter. Each pixel's signal and delay follow.


@dataclass(frozen=True)
class Jitter:
    seconds: float
    evidence: str
    """Where the value comes from, in words."""
    pulse: PulseSamples | None = None
    """The response at low flux, where pile-up had distorted the measured one."""


def measure_jitter(counts: Counts, blur_s: float | None) -> Jitter | str:
    """The jitter, or why there is none to report.

    `counts` has the measured pulse in its rig, and bins of a quarter of its σ or finer. `blur_s`
    is the jitter that the edge of the gaps suggests.
    """
    pixels = _BrightPixels.of(counts)
    if pixels is not None and pixels.is_explained_by(free := pixels.fit(None)):
        if pixels.fit(0.0).deviance - free.deviance >= SURE:
            return pixels.jitter(free, "from pile-up in bright pixels")
        if blur_s and (fixed := pixels.fit(blur_s)).deviance - free.deviance < _DOUBTFUL:
            return pixels.jitter(fixed, "from the edge of the gaps; bright pixels agree")
        return "none seen"
    if blur_s and blur_s < _MOST_OF_PULSE * counts.rig.pulse_shape.sigma:
        return Jitter(blur_s, "from the edge of the gaps; a gradual recovery would look the same")
    return "not measured: it takes a bright, flat target, or much steady light"


def pulse_with_jitter(counts: Counts, jitter_s: float) -> PulseSamples | None:
    """The response at low flux, given the jitter. None where the measured pulse must do."""
    pixels = _BrightPixels.of(counts)
    if pixels is not None and pixels.is_explained_by(fit := pixels.fit(jitter_s)):
        return pixels.pulse(fit)
    return None


class _BrightPixels:
    """The counts around the pulse of the brightest pixels. Times are in measured pulse σs."""

    def __init__(self, counts: Counts, armed: Floats, detected: Floats, background: Floats) -> None:
        self._sigma_s = counts.rig.pulse_shape.sigma
        self._steps_per_bin = math.ceil(_STEPS_PER_SIGMA / counts.bins.pulse.sigma)
        self._step = 1 / counts.bins.pulse.sigma / self._steps_per_bin
        self._armed = armed[:, :-1]
        self._detected = detected[:, :-1]
        self._rearmed = np.diff(armed) + self._detected
        self._background = background / self._steps_per_bin
        steps = self._armed.shape[1] * self._steps_per_bin
        self._edges = (np.arange(steps + 1) - steps / 2) * self._step
        self._hazard = self._as_poisson(self._detected / np.maximum(self._armed, 1))

    @classmethod
    def of(cls, counts: Counts) -> "_BrightPixels | None":
        sigma = counts.bins.pulse.sigma
        reach = math.ceil(_REACH * sigma)
        is_brief = counts.rig.mask_s < _REACH * counts.rig.pulse_shape.sigma
        if is_brief or sigma < 2 or 4 * reach > counts.bins.count:
            return None
        armed, photons = bright_sample(counts, sigma)
        near = abs(np.arange(counts.bins.count) - counts.bins.count // 2) <= reach
        background = photons[:, ~near].sum(axis=1) / np.maximum(armed[:, ~near].sum(axis=1), 1)
        armed = armed[:, near]
        rate = photons[:, near] / (armed + 0.5)
        signal = (rate - background[:, None]).sum(axis=1)
        chosen = np.argsort(-signal)[: min(_MOST_PIXELS, np.count_nonzero(signal > _MIN_SIGNAL))]
        detected = np.rint(-(armed + 0.5) * np.expm1(-rate))
        if not len(chosen):
            return None
        return cls(counts, armed[chosen], detected[chosen], background[chosen, None])

    def fit(self, jitter_s: float | None) -> CountsFit:
        """Fit the light and each pixel's signal and delay; and the jitter, if it is None."""
        pixels, bins = self._armed.shape
        jitter = 0.7 if jitter_s is None else jitter_s / self._sigma_s
        signal = (self._hazard / np.maximum(self._armed, 1)).sum(axis=1)
        start = [0.7, 0.3, jitter, *signal, *np.zeros(pixels)]
        low = np.repeat([0.1, 0.05, jitter - 1e-6, 0.0, -4.0], [1, 1, 1, pixels, pixels])
        high = np.repeat([3.0, 5.0, jitter + 1e-6, 100.0, 4.0], [1, 1, 1, pixels, pixels])
        if jitter_s is None:
            low[2] = 0.0
            high[2] = 3.0
        own = np.eye(pixels).repeat(bins, axis=0)
        sparsity = np.hstack([np.ones((len(own), _SHARED)), own, own])
        return fit_counts(self._expected, self._hazard, start, low, high, sparsity)

    def is_explained_by(self, fit: CountsFit) -> bool:
        return is_adequate(fit.deviance, self._hazard.size)

    def jitter(self, fit: CountsFit, evidence: str) -> Jitter:
        return Jitter(float(fit.values[2]) * self._sigma_s, evidence, self.pulse(fit))

    def pulse(self, fit: CountsFit) -> PulseSamples:
        light, tail, jitter = fit.values[:_SHARED]
        sigma = math.hypot(light, jitter)
        step = sigma / 8
        shares = np.diff(_tailed(np.arange(-5 * sigma, 5 * sigma + 9 * tail, step), sigma, tail))
        return PulseSamples(step_s=step * self._sigma_s, values=tuple(np.maximum(shares, 0)))

    def _expected(self, values: Floats) -> Floats:
        """Follow the armed detectors through the light, then blur their detections."""
        from scipy.ndimage import gaussian_filter1d

        light, tail, jitter = values[:_SHARED]
        signal, delay = values[_SHARED:].reshape(2, -1, 1)
        total = signal * _tailed(self._edges - delay, light, tail)
        total += self._background * np.arange(len(self._edges))
        rearmed = self._rearmed.repeat(self._steps_per_bin, axis=1) / self._steps_per_bin
        joined = np.pad(np.cumsum(rearmed * np.exp(total[:, 1:]), axis=1), ((0, 0), (1, 0)))
        armed = (self._armed[:, :1] + joined) * np.exp(-total)
        fired = -armed[:, :-1] * np.expm1(-np.diff(total))
        blurred = gaussian_filter1d(fired, max(jitter / self._step, 0.1), mode="nearest")
        detected = blurred.reshape(len(blurred), -1, self._steps_per_bin).sum(axis=2)
        change = self._rearmed - detected
        seem_armed = self._armed[:, :1] + np.cumsum(change, axis=1) - change
        return self._as_poisson(detected / np.maximum(seem_armed, 1e-3))

    def _as_poisson(self, chance: Floats) -> Floats:
        """The photons that would have come to the detectors that were armed."""
        return np.asarray(-self._armed * np.log1p(-np.clip(chance, 0, 0.9)))


def _tailed(time: Floats, sigma: float, tail: float) -> Floats:
    """The cumulative share of a Gaussian that is convolved with an exponential."""
    from scipy.special import log_ndtr, ndtr

    ratio = sigma / tail
    scaled = time / sigma
    return np.asarray(
        ndtr(scaled) - np.exp(log_ndtr(scaled - ratio) + ratio * (ratio / 2 - scaled))
    )
