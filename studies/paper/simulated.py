"""The paper's simulation study, on its own discrete model."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.optimize import brentq

from ded_stream import GaussianPulse
from ded_stream.model.arrays import Floats
from ded_stream.model.rates import Lidar
from ded_stream.simulation.binned import draw_counts
from studies.paper.risk import Histograms, Risks, Truth, compare, measure

NOMINAL = Truth(Lidar(GaussianPulse(10), 1000), np.array([1, 370.4, 0.003]), 500, 100.0)
METHODS = [
    *(pilot + suffix for pilot in ("fourier", "robust") for suffix in ("", "-one-step", "-mle")),
    "default",
]


def nominal(periods: Sequence[int], trials: int) -> Risks:
    counts = (_draw(NOMINAL.rates, length, trials, study=1) for length in periods)
    return measure(NOMINAL, METHODS, periods, counts)


def bump(periods: Sequence[int], trials: int) -> Risks:
    """A narrow bump, of which the estimators are not told: σ = 1 bin, 0.15 high, at bin 70."""
    shape, _ = Lidar(GaussianPulse(1), NOMINAL.model.bins).template(70)
    rates = NOMINAL.rates + 0.15 * shape / shape.max()
    counts = (_draw(rates, length, trials, study=2) for length in periods)
    return measure(NOMINAL, METHODS, periods, counts)


def comparison(periods: int, trials: int) -> Risks:
    return compare(NOMINAL, periods, _draw(NOMINAL.rates, periods, trials, study=3))


def gap(*, dead_bins: int = NOMINAL.dead_bins, flux: float = 1.0) -> float:
    """By what share the bound exceeds the dead-time-free one, with all light scaled by `flux`."""
    truth = replace(NOMINAL, dead_bins=dead_bins, theta=NOMINAL.theta * [flux, 1, flux])
    return 1 / (1 - truth.underestimate()) - 1


def dead_bins_within(share: float) -> int:
    """The longest dead time for which the gap is under `share`."""
    return next(bins for bins in range(NOMINAL.dead_bins) if gap(dead_bins=bins + 1) >= share)


def flux_within(share: float) -> float:
    """The scaling of all light at which the gap is `share`."""
    return float(brentq(lambda flux: gap(flux=flux) - share, 1e-3, 1))


def _draw(rates: Floats, periods: int, trials: int, *, study: int) -> Histograms:
    random = np.random.default_rng([study, periods])
    return draw_counts(rates, periods, dead_bins=NOMINAL.dead_bins, trials=trials, seed=random)
