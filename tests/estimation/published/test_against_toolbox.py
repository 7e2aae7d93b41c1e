"""The tuned kernels against the plain, general code."""

import numpy as np
import pytest

from ded_stream.estimation.fitting import estimate_from_counts
from ded_stream.estimation.toolbox.methods import METHODS
from ded_stream.estimation.toolbox.pilots import robust_pilot
from ded_stream.estimation.toolbox.refine import maximise_likelihood
from ded_stream.model.bound import covariance_bound
from tests.estimation.pixel.cases import LAYOUTS, PAPER, draw, theta_of

GAUSSIAN = [name for name in LAYOUTS if name not in ("lopsided", "two-lobed")]


def inside(model, trials):
    """Delays all round the period, or all along the range gate but for its very ends."""
    edge = 0 if model.cycle < model.bins + 1 else 3
    return np.linspace(edge, model.bins - edge, trials, endpoint=False) + 0.123


def as_stated(fit):
    """The histograms that the model checks left alone, which must be nearly all."""
    kept = (fit.broadening == 1) & ~fit.uneven
    assert np.count_nonzero(~kept) <= 3
    return kept


@pytest.mark.parametrize("name", GAUSSIAN)
@pytest.mark.parametrize("signal", [0.5, 8])
def test_the_default_is_the_maximum_of_the_likelihood(name, signal):
    model = LAYOUTS[name]
    trials = draw(model, signal, 1, 1000, delays=inside(model, 60))
    fit = estimate_from_counts(*trials.arguments, period=model.period)
    best = maximise_likelihood(model, trials.truth, trials.armed, trials.detected)
    is_near = np.abs(trials._replace(truth=best).errors(theta_of(fit))) < 0.15 * fit.std
    assert np.all(is_near[as_stated(fit)])


@pytest.mark.parametrize("name", LAYOUTS)
@pytest.mark.parametrize("estimator", ["default", "robust-one-step", "robust-mle"])
def test_the_covariance_is_the_bound_at_the_estimate(name, estimator):
    model = LAYOUTS[name]
    trials = draw(model, 1, 2, 1000, delays=inside(model, 30))
    fit = estimate_from_counts(*trials.arguments, period=model.period, estimator=estimator)
    bound = covariance_bound(model, theta_of(fit), trials.armed)
    scale = fit.std[:, :, None] * fit.std[:, None, :]
    kept = as_stated(fit)
    np.testing.assert_allclose((fit.covariance / scale)[kept], (bound / scale)[kept], atol=2e-3)


@pytest.mark.parametrize("name", [*LAYOUTS, "paper"])
@pytest.mark.parametrize("case", [(1, 3, 300), (1, 3, 20), (10, 1, 5000), (0.0, 3, 300)])
def test_the_compiled_one_step_is_the_published_one(name, case):
    model = LAYOUTS.get(name, PAPER)
    trials = draw(model, *case, trials=100)
    fit = estimate_from_counts(*trials.arguments, period=model.period, estimator="robust-one-step")
    plain = METHODS["robust-one-step"](*trials.arguments, model.cycle)
    errors = np.abs(trials._replace(truth=plain).errors(theta_of(fit)))
    same = np.all(errors <= 2e-3 * np.abs(plain) * [1, 0, 1] + [1e-4, 5e-3, 1e-7], axis=1)
    # From a pilot with no signal, the step in delay is 0 / 0.
    same |= robust_pilot(model, trials.armed, trials.detected)[:, 0] == 0
    # With few counts two delays can match equally well, and rounding then picks one.
    assert same.mean() >= (0.97 if case[2] == 20 else 1)


def test_another_estimator_is_trusted_only_where_it_found_the_target():
    trials = draw(PAPER, 1, 3, 50, trials=500)
    fit = estimate_from_counts(*trials.arguments, estimator="fourier")
    np.testing.assert_array_equal(theta_of(fit), METHODS["fourier"](*trials.arguments, 1000))
    assert trials.missed(fit).mean() > 0.3
    assert fit.valid.any()
    assert np.sum(trials.missed(fit) & fit.valid) <= 1
