import numpy as np
import pytest
from scipy import stats

from ded_stream import GaussianPulse, MeasuredPulse
from ded_stream.model.likelihood import information, invert, log_likelihood, score
from ded_stream.model.rates import ConstantFlux, FluorescenceDecay, Lidar, confine, inside

LOPSIDED = MeasuredPulse([1, 6, 10, 7, 5, 3, 2, 1, 0.5], step=1.3)
CASES = [
    (Lidar(GaussianPulse(2), 60), [1.5, 58.7, 0.01]),
    (Lidar(LOPSIDED, 60, 60.4), [0.7, 0.6, 0.02]),
    (Lidar(LOPSIDED, 60, np.inf), [0.7, 55.2, 0.02]),
    (ConstantFlux(5), [0.3]),
    (FluorescenceDecay(LOPSIDED, 60, 8.2), [1.2, 25.0, 0.004]),
]


def differences(function, theta):
    steps = 1e-6 * np.diag(theta)
    return np.array([(function(theta + h) - function(theta - h)) / (2 * h.sum()) for h in steps])


@pytest.mark.parametrize(("model", "theta"), CASES)
def test_gradients_match_finite_differences(model, theta):
    expected = differences(lambda point: model.evaluate(point)[0], theta)
    np.testing.assert_allclose(model.evaluate(theta)[1], expected, atol=1e-6)


@pytest.mark.parametrize(("model", "theta"), CASES)
def test_a_batch_is_its_rows(model, theta):
    batch = np.multiply.outer([[1.0, 0.9], [0.8, 0.7]], theta)
    for whole, row in zip(model.evaluate(batch), model.evaluate(batch[1, 0]), strict=True):
        np.testing.assert_allclose(whole[1, 0], row, atol=1e-14)


@pytest.mark.parametrize(("model", "theta"), CASES)
def test_likelihood_score_and_information_follow_from_the_binomial(model, theta):
    random = np.random.default_rng(0)
    rates, gradient = model.evaluate(theta)
    armed = random.integers(0, 400, model.bins)
    detected = random.binomial(armed, 1 - np.exp(-rates), (20_000, model.bins))

    def binomial(point):
        return stats.binom.logpmf(detected[0], armed, 1 - np.exp(-model.evaluate(point)[0])).sum()

    other = np.multiply(theta, 0.98)
    gain = np.diff(log_likelihood(model.evaluate([other, theta])[0], armed, detected[0]))
    assert gain == pytest.approx(binomial(theta) - binomial(other))
    scores = score(rates, gradient, armed, detected)
    np.testing.assert_allclose(scores[0], differences(binomial, theta), rtol=1e-3)
    whitened = np.atleast_2d(np.cov(scores.T)) @ invert(information(rates, gradient, armed))
    np.testing.assert_allclose(np.linalg.eigvals(whitened), 1, atol=0.05)


def test_a_lopsided_pulse_trails_after_its_delay_and_wraps():
    share, _ = Lidar(LOPSIDED, 60).template(58.5)
    assert share.sum() == pytest.approx(1)
    assert np.argmax(share) == 58
    assert share[:8].sum() > 0.3 > share[50:57].sum()
    assert Lidar(LOPSIDED, 60, 100.0).template(58.5)[0][:8].sum() == 0


def test_a_decay_is_a_wrapped_exponentially_modified_gaussian():
    edges = np.arange(101) + 100 * np.arange(-1, 30)[:, None]
    expected = np.diff(stats.exponnorm.cdf(edges, 40 / 2, loc=3.3, scale=2)).sum(axis=0)
    rates, _ = FluorescenceDecay(GaussianPulse(2), 100, 3.3).evaluate([1, 40, 0])
    np.testing.assert_allclose(rates, expected, rtol=1e-3)  # Eighths of a bin, on the rise.


def test_a_delay_wraps_only_where_the_whole_period_was_recorded():
    point = np.array([1, -2, 0.1])
    whole, gated = Lidar(LOPSIDED, 60, 60.5), Lidar(LOPSIDED, 60, 200.0)
    assert inside(whole, point) and not inside(gated, point)
    assert confine(whole, point)[1] == 58.5
    assert confine(gated, point)[1] == 0


def test_only_singular_matrices_invert_to_nan():
    matrices = np.array([np.diag([1e-20, 1e20]), np.ones((2, 2)), np.zeros((2, 2))])
    inverses = invert(matrices)
    np.testing.assert_allclose(inverses[0], np.diag([1e20, 1e-20]))
    assert np.isnan(inverses[1:]).all()
