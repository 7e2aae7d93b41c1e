"""The paper's measure of error, for estimators and for the bound."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ded_stream.estimation.fitting import estimate_from_counts
from ded_stream.estimation.toolbox.methods import METHODS
from ded_stream.model.arrays import Floats, Integers
from ded_stream.model.bound import covariance_bound
from ded_stream.model.gating import armed_share
from ded_stream.model.rates import Lidar

Histograms = tuple[Integers, Integers]

COMPARED = [
    "robust",
    "pulse-correlation",
    "alternating-likelihood",
    "quadratic-peak",
    "coates-max-bin",
]


@dataclass(frozen=True)
class Truth:
    """A free-running lidar, and the parameters that estimates are judged against."""

    model: Lidar
    theta: Floats
    dead_bins: int
    period_ns: float

    @property
    def scales(self) -> Floats:
        """Errors are relative to the signal, the period and the background."""
        return np.array([self.theta[0], self.model.cycle, self.theta[2]])

    @property
    def rates(self) -> Floats:
        return self.model.evaluate(self.theta)[0]

    def bound(self) -> Floats:
        """Each parameter's part of Tr(W I⁻¹): the least relative MSE × time, in ns."""
        share = armed_share(self.rates, dead_bins=self.dead_bins)
        variances = np.diag(covariance_bound(self.model, self.theta, share))
        return self.period_ns * variances / self.scales**2

    def without_dead_time(self) -> "Truth":
        return replace(self, dead_bins=0)

    def underestimate(self) -> float:
        """By what share the dead-time-free bound falls short of the true one."""
        return float(1 - self.without_dead_time().bound().sum() / self.bound().sum())


@dataclass(frozen=True)
class Risks:
    """Relative squared errors × time, in ns, by method: each shaped (horizons, trials, 3)."""

    truth: Truth
    periods: Sequence[int]
    errors: dict[str, Floats]

    @property
    def times_ns(self) -> Floats:
        return np.multiply(self.periods, self.truth.period_ns)

    def mean(self, method: str, parameters: Sequence[int] = (0, 1, 2)) -> tuple[Floats, Floats]:
        """The risk summed over `parameters` at each horizon, and its standard error."""
        total = self.errors[method][..., parameters].sum(axis=-1)
        return total.mean(axis=1), total.std(axis=1, ddof=1) / np.sqrt(total.shape[1])

    def over_bound(self, method: str, parameters: Sequence[int] = (0, 1, 2)) -> Floats:
        return np.asarray(
            self.mean(method, parameters)[0] / self.truth.bound()[list(parameters)].sum()
        )


def measure(
    truth: Truth,
    methods: Sequence[str],
    periods: Sequence[int],
    counts: Iterable[Histograms],
    *,
    fitted: Lidar | None = None,
    lag: float = 0.0,
) -> Risks:
    """Run each method on the `counts` of each horizon, with the true model or a `fitted` one.

    `lag` is how much later than the true model's delay the fitted one's lies, by their definitions.
    """
    errors: dict[str, list[Floats]] = {method: [] for method in methods}
    cycle = truth.model.cycle
    for length, histograms in zip(periods, counts, strict=True):
        for method in methods:
            error = _estimate(method, fitted or truth.model, histograms) - truth.theta
            error[:, 1] = (error[:, 1] - lag + cycle / 2) % cycle - cycle / 2
            errors[method].append((error / truth.scales) ** 2 * length * truth.period_ns)
    return Risks(truth, periods, {method: np.array(rows) for method, rows in errors.items()})


def compare(truth: Truth, periods: int, counts: Histograms) -> Risks:
    """The five methods, each before and after one step."""
    methods = [name + suffix for name in COMPARED for suffix in ("", "-one-step")]
    return measure(truth, methods, [periods], [counts])


def _estimate(method: str, model: Lidar, histograms: Histograms) -> Floats:
    if method in METHODS:
        return METHODS[method](*histograms, model.pulse, model.cycle)
    fit = estimate_from_counts(*histograms, model.pulse, estimator=method, period=model.cycle)
    return np.stack([fit.signal, fit.delay, fit.background], axis=-1)
