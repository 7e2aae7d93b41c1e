"""From counts to a Fit of one surface, by any of the lidar estimators."""

import math
from collections.abc import Callable, Hashable
from functools import lru_cache, partial
from typing import NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

from ded_stream.errors import DedStreamError
from ded_stream.estimation.pixel import default
from ded_stream.estimation.pixel.evidence import Evidence, make_evidence
from ded_stream.estimation.pixel.pilot import make_scores
from ded_stream.estimation.pixel.pilot_grid import make_background_grid, make_grid
from ded_stream.estimation.pixel.running_totals import (
    MAX_TOTAL,
    MAX_TRIALS,
    CountSource,
    source_of_counts,
    source_of_histograms,
)
from ded_stream.estimation.pixel.smooth_shape import make_cells
from ded_stream.estimation.pixel.tables import finite_period, tabulate, tabulate_checks
from ded_stream.estimation.pixel.workspace import make_workspace
from ded_stream.estimation.pixel_model import PixelModel, model_of, plain_model, whole_period
from ded_stream.estimation.published import one_step
from ded_stream.estimation.published.matched_filter import make_filter
from ded_stream.estimation.settings import EstimateSettings
from ded_stream.estimation.threads import Ranges, share_pixels
from ded_stream.model.arrays import Array, Floats, Integers
from ded_stream.model.counts import Counts
from ded_stream.model.fit import Fit
from ded_stream.model.pulse import Pulse
from ded_stream.model.rates import Lidar

_DEFAULT, _PUBLISHED = "default", "robust-one-step"
_MOST_BINS = 2**24  # The kernels number bins in float32.
_BINS_PER_BLOCK = 2**20  # For the estimators that take whole histograms.
_LONGEST_DIRECT_CORRELATION = 4096  # For a longer pulse, the toolbox's FFT is the quicker.
_NO_RATES = np.empty((0, 0))
_NO_EVIDENCE = make_evidence(0)


class _Batch(NamedTuple):
    source: CountSource
    histograms: Callable[[int, int], tuple[Array, Array]]
    """(N_r, S_r) of a range of pixels."""
    model: PixelModel
    evidence: Evidence = _NO_EVIDENCE
    flat: Floats | None = None


def estimate_from_counts(
    armed: ArrayLike,
    detected: ArrayLike,
    pulse: Pulse,
    *,
    estimator: str = "default",
    threads: int = 1,
    period: float | None = None,
    jitter: float = 0.0,
    background: ArrayLike | None = None,
) -> Fit:
    """Fit one return on a background to each histogram.

    Args:
        armed: N_r, how often each bin found the detector armed: integers shaped (..., bins).
        detected: S_r, how often it fired there, shaped like `armed`.
        pulse: The whole response at low flux, jitter included, in bins.
        estimator: "default", "robust-one-step", or another name from the toolbox.
        threads: How many threads share the histograms. Small batches use fewer.
        period: In bins; by default, their number. It may be fractional, longer (a range gate that
            starts at bin 0), or infinite.
        jitter: The σ of timing noise that is added after detection, in bins.
        background: The background's shape, if it is known: rates on any scale, shaped (bins,).

    Returns:
        Arrays shaped (...). A histogram with no detection has no delay (NaN) and rates of 0. One
        that was never armed, or fired whenever it was, has NaN for all three.

    Raises:
        DedStreamError: If the counts are impossible, or an argument does not suit them.
    """
    trials, hits = _checked_counts(armed, detected)
    shape, bins = trials.shape[:-1], trials.shape[-1]
    trials, hits = trials.reshape(-1, bins), hits.reshape(-1, bins)
    period = bins if period is None else period
    _check_pulse(pulse, bins, period, jitter)
    period = whole_period(period, bins)
    if background is None:
        model = plain_model(cast(Hashable, pulse), bins, period, float(jitter))
    else:
        model = PixelModel(pulse, bins, period, jitter, _checked_shape(background, bins))
    source = source_of_histograms(trials, hits)
    batch = _Batch(source, lambda first, end: (trials[first:end], hits[first:end]), model)
    return _fit(batch, shape, estimator, threads)


def fit_counts(
    counts: Counts,
    model: PixelModel | None = None,
    *,
    estimator: str = "default",
    threads: int = 1,
    evidence: Evidence = _NO_EVIDENCE,
    flat: Floats | None = None,
) -> Fit:
    """One estimate for each pixel of a window, in a flat Fit. Delays count from the first bin.

    `evidence` is filled in, for the checks of the frame. A pixel whose row of `flat` is not NaN
    gets only a background, from those sums of S_r and N_r.
    """
    model = model or model_of(counts.bins, EstimateSettings())
    _check_pulse(model.pulse, model.bins, model.period, model.jitter)
    source = source_of_counts(counts, model.excluded)
    batch = _Batch(source, partial(model.read, counts), model, evidence, flat)
    return _fit(batch, (len(counts.base),), estimator, threads)


def fitted_rates(source: CountSource, model: PixelModel) -> Floats:
    """(pixels, bins): the photons per period that the default estimator fits to a few pixels.

    A frame keeps no curves, so the pixels are fitted once more. One with no fit has zeros.
    """
    pixels = np.arange(len(source.base))
    rates = np.zeros((len(pixels), model.bins))
    run = _default_estimator(source, model, _NO_EVIDENCE, given=False)
    run(pixels, np.empty((len(pixels), default.COLUMNS)), rates)
    return rates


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
    results = np.empty((math.prod(shape), default.COLUMNS))
    _tables(batch.model)  # Once, and not in every thread.
    share_pixels(partial(_fit_ranges, batch, estimator, results), len(results), threads)

    def column(number: int) -> Floats:
        return results[:, number].copy().reshape(shape)

    return Fit(
        column(default.SIGNAL),
        column(default.DELAY),
        column(default.BACKGROUND),
        results[:, default.COVARIANCE :].reshape(*shape, 3, 3),
        column(default.CONFIDENCE),
        column(default.SPREAD),
        column(default.BROADENING),
        column(default.UNEVEN) > 0,
    )


def _fit_ranges(batch: _Batch, estimator: str, results: Floats, ranges: Ranges) -> None:
    run_default = _default_estimator(
        batch.source, batch.model, batch.evidence, given=estimator != _DEFAULT
    )
    first_time, last_time = batch.model.pulse.support
    is_short = min(last_time - first_time, batch.model.period) <= _LONGEST_DIRECT_CORRELATION
    for first, end in ranges:
        if estimator == _PUBLISHED and is_short:
            _run_published(batch, first, end, results)
        elif estimator != _DEFAULT:
            _run_toolbox(batch, first, end, estimator, results)
        pixels = np.arange(first, end, dtype=np.int64)
        if batch.flat is None:
            run_default(pixels, results[first:end], _NO_RATES)
        else:
            pixels = pixels[np.isnan(batch.flat[first:end, 0])]
            fitted = results[pixels]
            run_default(pixels, fitted, _NO_RATES)
            results[first:end] = _without_target(*batch.flat[first:end].T)
            results[pixels] = fitted


def _without_target(detected: Floats, armed: Floats) -> Floats:
    results = np.full((len(armed), default.COLUMNS), np.nan)
    results[:, [default.SIGNAL, default.CONFIDENCE, default.UNEVEN]] = 0.0
    results[:, default.BROADENING] = 1.0
    results[:, default.BACKGROUND] = detected / armed
    results[:, -1] = detected / armed**2  # The background's variance.
    return results


@lru_cache(maxsize=16)
def _tables(model: PixelModel) -> default.Tables:
    layout = model.pulse, model.bins, finite_period(model)
    grids = make_grid(*layout), make_background_grid(*layout)
    return default.Tables(tabulate(model), *grids, tabulate_checks(model))


def _default_estimator(
    source: CountSource, model: PixelModel, evidence: Evidence, *, given: bool
) -> Callable[[Integers, Floats, Floats], None]:
    """The kernel, with its tables and one thread's room."""
    tables = _tables(model)
    room = (
        make_workspace(tables.template),
        make_scores(tables.grid),
        make_cells(tables.background_grid.cells),
    )

    def run(pixels: Integers, results: Floats, rates: Floats) -> None:
        bad = default.fit_pixels(source, pixels, given, tables, *room, results, evidence, rates)
        if bad >= 0:
            limit = min(2 ** int(math.log2(MAX_TOTAL // model.bins)), MAX_TRIALS)
            raise DedStreamError(
                f"histogram {bad} is impossible: every bin needs 0 ≤ detected ≤ armed "
                f"< {limit:,}. Are the arguments swapped?"
            )

    return run


def _run_published(batch: _Batch, first: int, end: int, results: Floats) -> None:
    """On the paper's model, whatever else is known of the rig."""
    model = batch.model
    layout = cast(Hashable, model.pulse), model.bins, model.period
    template = tabulate(plain_model(*layout, 0.0))
    box = one_step.box_of(Lidar(model.pulse, model.bins, model.period))
    room = make_workspace(template), one_step.make_profiles(model.bins)
    pulse = make_filter(*layout)
    one_step.one_step_pixels(batch.source, first, end, template, pulse, box, *room, results)


def _run_toolbox(batch: _Batch, first: int, end: int, estimator: str, results: Floats) -> None:
    from ded_stream.estimation.toolbox.methods import METHODS

    model = batch.model
    block = max(1, _BINS_PER_BLOCK // model.bins)
    for start in range(first, end, block):
        stop = min(start + block, end)
        armed, detected = batch.histograms(start, stop)
        if np.any(detected < 0) or np.any(armed < detected):
            return  # The kernel says which.
        results[start:stop, :3] = METHODS[estimator](armed, detected, model.pulse, model.period)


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


def _checked_shape(background: ArrayLike, bins: int) -> Floats:
    rates = np.asarray(background, np.float64)
    if rates.shape != (bins,) or not (np.all(rates >= 0) and 0 < rates.sum() < math.inf):
        raise DedStreamError(
            f"background must hold a finite rate for each of the {bins} bins, "
            "none negative and not all zero"
        )
    return np.asarray(rates / rates.mean())


def _check_pulse(pulse: Pulse, bins: int, period: float, jitter: float) -> None:
    if not hasattr(pulse, "support"):
        raise DedStreamError(f"pulse must be a GaussianPulse or a MeasuredPulse, not {pulse!r:.40}")
    if not period > bins * (1 - 1e-6):
        raise DedStreamError(f"period is in bins, so it must be {bins} or more, not {period}")
    first, last = pulse.support
    if not 1e-9 <= pulse.sigma <= period * (1 + 1e-6) or last - first > _MOST_BINS:
        raise DedStreamError(
            f"a pulse with σ = {pulse.sigma:g} bins does not suit a period of {period:g} bins: "
            "check that it is in bins (--pulse-sigma, --bin-width)"
        )
    if not 0 <= jitter <= pulse.sigma * (1 + 1e-9):
        raise DedStreamError(
            f"jitter must be from 0 to the pulse's σ of {pulse.sigma:g} bins, not {jitter}: "
            "the pulse is the whole response at low flux, so it includes the jitter"
        )
