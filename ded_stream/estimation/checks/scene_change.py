"""Whether a window's newest photons agree with those that it already held.

Two overlapping windows differ by the photons that entered, less those that left. In a still scene
both are Poisson draws from the window's own rate per armed period, whatever the pulse, the
background and the dead time. The difference is summed over ranges of bins, in each pixel and over
all sampled pixels, and a Chernoff bound on its tail gives the evidence for a change.
"""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from ded_stream.estimation.sequence import FrameFit
from ded_stream.model.arrays import Array, Floats, Integers
from ded_stream.model.bins import Bins
from ded_stream.model.counts import Counts
from ded_stream.model.frame import Frame
from ded_stream.model.warnings import FrameWarning
from ded_stream.units import rough_time

FALSE_ALARM_CHANCE = 0.005
"""Over a whole run of a still scene, however long: test t spends 1 / (t (t + 1)) of it."""

TOLERANCE = 0.2
"""A rate may drift by this share, as lasers and daylight do, before it counts as evidence."""

_LAG_FRAMES = 3
_LONG_COMPARISON_EVERY = 4
_COMPARISONS = 3  # For each frame, at most.
_SAMPLED_CELLS = 2**15
_MOST_SAMPLED_PIXELS = 256
_COARSE_RANGES = 32
_AROUND_RETURN_SIGMAS = np.array([(-3, -1), (-1, 1), (1, 3), (-3, 0), (0, 3), (-2, 2)])
_GOLDEN_RATIO = (math.sqrt(5) - 1) / 2
_TINY = 1e-9


class _Histograms(NamedTuple):
    """Some pixels of one window. The arrays are shaped (pixels, bins)."""

    span: tuple[int, int]
    armed: Array
    detected: Array


class _Ranges(NamedTuple):
    """Bins [first, end), each shaped (pixels, ranges), and which bins may be used at all."""

    first: Integers
    end: Integers
    included: Array

    def sums(self, values: Floats) -> Floats:
        totals = np.zeros((len(values), values.shape[1] + 1))
        np.cumsum(values * self.included, axis=1, out=totals[:, 1:])
        rows = np.arange(len(values))[:, None]
        return np.asarray(totals[rows, self.end] - totals[rows, self.first])


class _Difference(NamedTuple):
    """Between two windows, in photons. The arrays are shaped (pixels, ranges)."""

    excess: Floats
    """Detected, less expected."""
    entered: Floats
    """An upper bound on the mean, as `left` is."""
    left: Floats
    typical: Floats
    """The mean of those that entered, of which TOLERANCE is forgiven."""


class _Finding(NamedTuple):
    evidence: float
    """Minus the logarithm of a bound on its chance in a still scene, allowing for the search."""
    excess: float
    noise: float
    periods: int


class SceneChangeCheck:
    """Follows the windows of one stream. `parts` is the number of checks that share a rig."""

    def __init__(self, parts: int = 1) -> None:
        self._parts = parts
        self._tests = 0
        self._last: tuple[Frame, Counts] | None = None
        self._recent: deque[_Histograms] = deque(maxlen=_LAG_FRAMES)
        self._anchor: _Histograms | None = None
        self._warning: FrameWarning | None = None
        self._changed_at = 0

    def check(self, frame: Frame, counts: Counts) -> FrameWarning | None:
        """The warning, for as long as the window holds photons from before a change."""
        last = self._last
        self._last = frame, counts
        if last is None or last[1].run != counts.run:
            self._tests = 0
        if last is None or not _continues(last[1], counts):
            self._forget()
            self._warning = None
            self._changed_at = 0
        elif counts.span[1] > last[1].span[1] and counts.span[0] >= self._changed_at:
            self._test(frame, counts, *last)
        return self._warning

    def _forget(self) -> None:
        self._recent.clear()
        self._anchor = None

    def _test(self, frame: Frame, counts: Counts, last_frame: Frame, last_counts: Counts) -> None:
        if last_counts.span[0] < self._changed_at:
            return  # The last window still held the old scene.
        self._tests += 1
        sample = _spread_sample(counts)
        now = _histograms(counts, sample)
        ranges = _ranges(frame, sample)
        findings = [
            _search(_difference(before, now, ranges, counts.bins), before, now, len(sample))
            for before in self._earlier(last_counts, sample, now)
        ]
        if len(sample) < len(counts.base):
            suspects = _most_changed(last_frame, frame, len(sample) // 4 + 1)
            findings.append(_search_suspects(last_counts, counts, frame, suspects))
        strongest = max(findings)
        searches = _COMPARISONS * self._parts * self._tests * (self._tests + 1)
        self._warning = None
        if strongest.evidence > math.log(searches / FALSE_ALARM_CHANCE):
            self._warning = _warning_of(strongest, frame)
            self._changed_at = counts.span[1]
            self._forget()

    def _earlier(self, last: Counts, sample: Integers, now: _Histograms) -> list[_Histograms]:
        """A window of a few frames ago, and at times an older one, which shows a slow change."""
        while self._recent and self._recent[0].span[1] <= now.span[0]:
            self._recent.popleft()
        earlier = [self._recent[0] if self._recent else _histograms(last, sample)]
        if not self._recent:
            self._recent.extend(earlier)
        self._recent.append(now)
        if self._tests % _LONG_COMPARISON_EVERY == 0:
            anchor = self._anchor
            if anchor is not None and anchor.span[1] > now.span[0]:
                earlier.append(anchor)
            if anchor is None or anchor.span[1] < sum(now.span) / 2:
                self._anchor = now
        return earlier


def _continues(last: Counts, counts: Counts) -> bool:
    """Whether the window has only moved forward, and overlaps the last. A reset breaks that."""
    is_forward = last.span[0] <= counts.span[0] < last.span[1] <= counts.span[1]
    return is_forward and last.run == counts.run and last.bins == counts.bins


def _spread_sample(counts: Counts) -> Integers:
    """The same pixels in every window. An irrational stride lines up with no row or column."""
    pixels = len(counts.base)
    number = min(_MOST_SAMPLED_PIXELS, max(1, _SAMPLED_CELLS // counts.bins.count))
    if number >= pixels:
        return np.arange(pixels)
    offsets = (0.5 + _GOLDEN_RATIO * np.arange(number)) % 1
    return np.unique(((np.arange(number) + offsets) * (pixels / number)).astype(np.int64))


def _most_changed(last: Frame, frame: Frame, number: int) -> Integers:
    """The pixels whose estimates moved by the most standard errors. This only picks candidates."""
    score = np.zeros(frame.shape, np.float32)
    with np.errstate(all="ignore"):
        for name in "depth", "reflectivity", "background":
            errors = np.abs(frame[name] - last[name]) / frame[f"{name}_std"]
            np.fmax(score, errors * frame["valid"] if name == "depth" else errors, out=score)
    return np.argpartition(score.ravel(), -number)[-number:]


def _histograms(counts: Counts, pixels: Integers) -> _Histograms:
    armed, detected = counts.select(pixels).histograms()
    return _Histograms(counts.span, armed.astype(np.float64), detected.astype(np.float64))


def _ranges(frame: Frame, pixels: Integers) -> _Ranges:
    """The whole period, equal parts of it, and narrow ranges around a valid pixel's return."""
    fit: FrameFit = frame.fit
    bins = fit.model.bins
    edges = np.linspace(0, bins, _COARSE_RANGES + 1)
    coarse = np.column_stack([[0, *edges[:-1]], [bins, *edges[1:]]])
    surfaces = fit.surfaces.take(pixels)
    delays = np.where(surfaces.valid[:, 0], surfaces.delay[:, 0], -np.inf)
    narrow = delays[:, None, None] + max(1.0, fit.model.pulse.sigma) * _AROUND_RETURN_SIGMAS
    both = np.concatenate([np.broadcast_to(coarse, (len(pixels), *coarse.shape)), narrow], axis=1)
    first, end = np.rint(both.clip(0, bins)).astype(np.int64).transpose(2, 0, 1)
    return _Ranges(first, end, ~fit.model.is_excluded)


def _difference(before: _Histograms, now: _Histograms, ranges: _Ranges, bins: Bins) -> _Difference:
    gained = now.armed - before.armed
    armed = np.maximum(np.maximum(now.armed, before.armed), 1)
    rate = np.where(gained >= 0, now.detected, before.detected) / armed
    expected = ranges.sums(rate * gained)
    detected = ranges.sums(now.detected)
    excess = detected - ranges.sums(before.detected) - expected
    share = (now.span[1] - before.span[1]) / (now.span[1] - now.span[0])
    typical = np.maximum(share * detected, np.abs(expected))
    periods_left = now.span[0] - before.span[0]
    if periods_left == 0 and gained.min() >= 0:
        # The photons divide into old and new, and the smaller part gives the tighter bound.
        older = detected - expected
        is_swapped = older < expected
        entered = np.minimum(expected, older)
        typical = np.where(is_swapped, older, typical)
        return _Difference(np.where(is_swapped, -excess, excess), entered, 0 * entered, typical)
    # How long a bin was armed in the periods that left is not known. In a scan it may be all.
    armed_left = np.maximum(np.minimum(before.armed, periods_left * bins.rig.channels), -gained)
    highest_rate = np.maximum(now.detected, before.detected) / armed
    entered = ranges.sums(highest_rate * (gained + armed_left))
    return _Difference(excess, entered, ranges.sums(highest_rate * armed_left), typical)


def _search(
    difference: _Difference, before: _Histograms, now: _Histograms, candidates: int
) -> _Finding:
    """The strongest evidence in a range of one pixel, or in the same range of all of them."""
    is_sample = candidates == len(difference.excess)
    if is_sample:  # Pixels that were picked for having changed cannot be pooled.
        difference = _Difference(*(np.vstack([each, each.sum(axis=0)]) for each in difference))
    searches = np.full(len(difference.excess), float(candidates))
    searches[-1] = 1 if is_sample else candidates
    searches *= 4 * difference.excess.shape[1]  # Two tails, and pixels alone or pooled.
    evidence = _tail_exponent(difference) - np.log(searches)[:, None]
    at = int(np.argmax(evidence))
    found = evidence, difference.excess, difference.entered + difference.left
    strength, excess, variance = (float(values.flat[at]) for values in found)
    return _Finding(
        strength, abs(excess), math.sqrt(max(variance, 1.0)), now.span[1] - before.span[1]
    )


def _search_suspects(last: Counts, counts: Counts, frame: Frame, pixels: Integers) -> _Finding:
    before = _histograms(last, pixels)
    now = _histograms(counts, pixels)
    ranges = _ranges(frame, pixels)
    return _search(_difference(before, now, ranges, counts.bins), before, now, len(counts.base))


def _tail_exponent(difference: _Difference) -> Floats:
    """Chernoff's exponent for the difference of two Poisson counts, on the side of the excess."""
    excess, entered, left, typical = difference
    rising = np.maximum(np.where(excess > 0, entered, left), _TINY)
    falling = np.maximum(np.where(excess > 0, left, entered), _TINY)
    value = rising - falling + np.maximum(np.abs(excess) - TOLERANCE * typical, 0.0)
    scale = 2 * np.sqrt(rising * falling)
    tilt = np.arcsinh(value / scale) + 0.5 * np.log(falling / rising)
    return np.asarray(value * tilt - np.hypot(value, scale) + rising + falling)


def _warning_of(finding: _Finding, frame: Frame) -> FrameWarning:
    recent = f"{finding.periods:,} periods"
    if frame.period_s is not None:
        recent = rough_time(finding.periods * frame.period_s)
    return FrameWarning(
        code="scene-changed",
        message=(
            f"The scene changed, so this frame mixes old and new photons: over {recent}, part of "
            f"the histogram was {finding.excess:,.0f} photons off what the earlier counts predict, "
            f"where chance explains about {finding.noise:,.0f}. "
            "Reset the counts, or use a shorter --window."
        ),
    )
