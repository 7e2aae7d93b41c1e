"""From counts to a Fit, by any of the lidar estimators."""

import math
from collections.abc import Callable, Hashable
from functools import partial
from typing import NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

from ded_stream.errors import DedStreamError
from ded_stream.estimation.pixel.default import FitArrays, fit_pixels
from ded_stream.estimation.pixel.pilot import make_scores
from ded_stream.estimation.pixel.running_totals import (
    MAX_TOTAL,
    CountSource,
    make_totals,
    source_of_counts,
    source_of_histograms,
)
from ded_stream.estimation.pixel.tables import is_smooth, tabulate
from ded_stream.estimation.pixel_model import PixelModel, model_of, whole_period
from ded_stream.estimation.published import one_step
from ded_stream.estimation.published.matched_filter import make_filter
from ded_stream.estimation.settings import EstimateSettings
from ded_stream.estimation.threads import Ranges, share_pixels
from ded_stream.model.arrays import Array
from ded_stream.model.counts import Counts
from ded_stream.model.fit import Fit
from ded_stream.model.pulse import Pulse
from ded_stream.model.rates import Lidar

_DEFAULT, _PUBLISHED = "default", "robust-one-step"
_MOST_BINS = 2**24  # The kernels number bins in float32.
_BINS_A_BLOCK = 2**20  # For the estimators that take whole histograms.
_LONGEST_DIRECT_CORRELATION = 4096  # For a longer pulse, the toolbox's FFT is the quicker.


class _Batch(NamedTuple):
    source: CountSource
    histograms: Callable[[int, int], tuple[Array, Array]]
    """(N_r, S_r) of a range of pixels."""
    pixels: int
    pulse: Pulse
    bins: int
    period: float


def estimate_from_counts(
    armed: ArrayLike,
    detected: ArrayLike,
    pulse: Pulse,
    *,
    estimator: str = "default",
    threads: int = 1,
    period: float | None = None,
) -> Fit:
    """Fit a pulse on a flat background to each histogram.

    `armed` (N_r) and `detected` (S_r) are integers shaped (..., bins), and the Fit's arrays are
    shaped (...). The pulse and `period` are in bins. The period is the number of bins unless
    given: it may be fractional, longer (a range gate that starts at bin 0), or infinite.

    A histogram with no detection has no delay (NaN) and rates of 0. One that was never armed, or
    fired whenever it was, has NaN throughout. Raises DedStreamError on impossible input.
    """
    trials, hits = _checked_counts(armed, detected)
    shape, bins = trials.shape[:-1], trials.shape[-1]
    trials, hits = trials.reshape(-1, bins), hits.reshape(-1, bins)
    batch = _Batch(
        source_of_histograms(trials, hits),
        lambda first, end: (trials[first:end], hits[first:end]),
        len(trials),
        pulse,
        bins,
        bins if period is None else period,
    )
    return _fit(batch, shape, estimator, threads)


def fit_counts(
    counts: Counts, model: PixelModel | None = None, *, estimator: str = "default", threads: int = 1
) -> Fit:
    """One estimate for each pixel of a window, in a flat Fit. Delays count from the first bin."""
    model = model or model_of(counts.bins, EstimateSettings())
    pixels = len(counts.base)
    source = source_of_counts(counts, model.excluded)
    histograms = partial(model.read, counts)
    batch = _Batch(source, histograms, pixels, model.pulse, model.bins, model.period)
    return _fit(batch, (pixels,), estimator, threads)


def check_estimator(name: str) -> None:
    """Raise DedStreamError, with the names to choose from, unless this is one."""
    if name in (_DEFAULT, _PUBLISHED):
        return
    from ded_stream.estimation.toolbox.methods import METHODS

    if name not in METHODS:
        names = ", ".join([_DEFAULT, *METHODS])
        raise DedStreamError(f"no estimator is called {name!r}: --estimator takes one of {names}")


def _fit(batch: _Batch, shape: tuple[int, ...], estimator: str, threads: int) -> Fit:
    check_estimator(estimator)
    if not isinstance(threads, int | np.integer) or threads < 1:
        raise DedStreamError(f"threads must be a whole number, 1 or more, not {threads!r}")
    batch = batch._replace(period=_checked_period(batch))
    pixels = batch.pixels
    smooth = is_smooth(batch.pulse)
    spread = np.full(0 if smooth else pixels, np.nan)
    results = FitArrays(np.empty((pixels, 3)), np.empty((pixels, 3, 3)), np.empty(pixels), spread)

    share_pixels(partial(_fit_ranges, batch, estimator, results), pixels, threads)

    signal, delay, background = (column.reshape(shape) for column in results.theta.T)
    covariance, confidence = results.covariance.reshape(*shape, 3, 3), results.confidence
    delay_spread = None if smooth else spread.reshape(shape)
    return Fit(signal, delay, background, covariance, confidence.reshape(shape), delay_spread)


def _fit_ranges(batch: _Batch, estimator: str, results: FitArrays, ranges: Ranges) -> None:
    source, layout = batch.source, (cast(Hashable, batch.pulse), batch.bins, batch.period)
    template, grid = tabulate(*layout)
    totals, scores, given = make_totals(batch.bins), make_scores(grid), estimator != _DEFAULT
    for first, end in ranges:
        if estimator == _PUBLISHED and template.span <= _LONGEST_DIRECT_CORRELATION:
            pulse, room = make_filter(*layout), one_step.make_profiles(batch.bins)
            box = one_step.box_of(Lidar(batch.pulse, batch.bins, batch.period))
            one_step.one_step_pixels(
                source, first, end, template, pulse, box, totals, room, results.theta
            )
        elif given:
            _run_toolbox(batch, first, end, estimator, results)

        bad = fit_pixels(source, first, end, given, template, grid, totals, scores, results)
        if bad >= 0:
            raise DedStreamError(
                f"histogram {bad} is impossible: every bin needs 0 ≤ detected ≤ armed "
                f"< {2 ** int(math.log2(MAX_TOTAL // batch.bins)):,}. Are the arguments swapped?"
            )


def _run_toolbox(batch: _Batch, first: int, end: int, estimator: str, results: FitArrays) -> None:
    from ded_stream.estimation.toolbox.methods import METHODS

    block = max(1, _BINS_A_BLOCK // batch.bins)
    for start in range(first, end, block):
        stop = min(start + block, end)
        armed, detected = batch.histograms(start, stop)
        if np.any(detected < 0) or np.any(armed < detected):
            return  # The kernel says which.
        results.theta[start:stop] = METHODS[estimator](armed, detected, batch.pulse, batch.period)


def _checked_counts(armed: ArrayLike, detected: ArrayLike) -> tuple[Array, Array]:
    trials, hits = np.asarray(armed), np.asarray(detected)
    for name, counts in ("armed", trials), ("detected", hits):
        if counts.dtype.kind not in "iu":
            raise DedStreamError(
                f"{name} must hold integers, not {counts.dtype}: convert it with .astype(int)"
            )
    if trials.shape != hits.shape or not trials.ndim or not 1 <= trials.shape[-1] <= _MOST_BINS:
        raise DedStreamError(
            f"armed and detected must share one shape (..., bins), with 1 to {_MOST_BINS:,} bins: "
            f"they are {trials.shape} and {hits.shape}"
        )
    return trials, hits


def _checked_period(batch: _Batch) -> float:
    pulse, period = batch.pulse, batch.period
    if not hasattr(pulse, "support"):
        raise DedStreamError(f"pulse must be a GaussianPulse or a MeasuredPulse, not {pulse!r:.40}")
    if not period > batch.bins * (1 - 1e-6):
        raise DedStreamError(f"period is in bins, so it must be {batch.bins} or more, not {period}")
    first, last = pulse.support
    if not 1e-9 <= pulse.sigma <= period * (1 + 1e-6) or last - first > _MOST_BINS:
        raise DedStreamError(
            f"a pulse with σ = {pulse.sigma:g} bins does not suit a period of {period:g} bins: "
            "check that it is in bins (--pulse-sigma, --bin-width)"
        )
    return whole_period(period, batch.bins)
