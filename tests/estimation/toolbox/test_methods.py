import numpy as np
import pytest
from scipy import optimize, stats

from ded_stream import GaussianPulse, MeasuredPulse
from ded_stream.estimation.toolbox.methods import METHODS, PILOTS
from ded_stream.estimation.toolbox.pilots import fourier_pilot, robust_pilot
from ded_stream.estimation.toolbox.refine import maximise_likelihood, one_step
from ded_stream.model.bound import fisher_bound
from ded_stream.model.likelihood import log_likelihood
from ded_stream.model.rates import Lidar
from ded_stream.simulation.binned import draw_counts

pytestmark = pytest.mark.filterwarnings("error")

PULSE = GaussianPulse(3)
LOPSIDED = MeasuredPulse([1, 6, 10, 7, 5, 3, 2, 1, 0.5], step=2.0)
MODEL = Lidar(PULSE, 200)
TRUTH = np.array([1, 74.4, 0.015])


def draw(periods, trials=None, seed=0):
    rates, _ = MODEL.evaluate(TRUTH)
    return draw_counts(rates, periods, dead_bins=100, trials=trials, seed=seed)


def test_the_robust_one_step_is_the_papers_formulas():
    armed, detected = draw(300)
    edges = np.arange(201) + np.array([[-200], [0], [200]])

    def template(delay):
        return np.diff(stats.norm.cdf(edges, delay, 3)).sum(axis=0)

    rates = -np.log(1 - (detected + 0.5) / (armed + 1))
    centred = rates - np.median(rates)
    delay = np.argmax([centred @ template(j) for j in range(200)])
    share = template(delay)
    signal = max(centred @ share / (share @ share), 0)
    pilot = np.array([signal, delay, np.median(rates - signal * share)])
    slope = (template(delay + 1e-4) - template(delay - 1e-4)) / 2e-4
    gradient = np.array([share, signal * slope, np.ones(200)])
    p = 1 - np.exp(-signal * share - pilot[2])
    fisher = (gradient * armed * (1 - p) / p) @ gradient.T
    stepped = pilot + np.linalg.solve(fisher, gradient @ ((detected - armed * p) / p))

    for name, expected in [("robust", pilot), ("robust-one-step", stepped)]:
        found = METHODS[name](armed[None], detected[None], PULSE, 200.0)
        np.testing.assert_allclose(found[0], expected, rtol=1e-6)


def test_fourier_inversion_is_exact_but_for_aliasing():
    model, truth = Lidar(LOPSIDED, 200), [0.8, 197.3, 0.01]
    armed = np.full(200, 1e12)
    detected = armed * -np.expm1(-model.evaluate(truth)[0])
    np.testing.assert_allclose(fourier_pilot(model, armed, detected), truth, rtol=1e-4)


@pytest.mark.parametrize("name", [name for name in METHODS if name not in PILOTS])
def test_each_refined_method_reaches_the_bound(name):
    periods = 30_000 if name == "fourier-one-step" else 3000
    errors = METHODS[name](*draw(periods, 400), PULSE, 200.0) - TRUTH
    bound = fisher_bound(*TRUTH, PULSE, bins=200, dead_bins=100, periods=periods)
    ratios = np.mean(errors**2, axis=0) / np.diag(bound)
    # One step cannot remove all the error of a pilot that is biased, or that uses one harmonic.
    rough = name.endswith("one-step") and not name.startswith(("robust", "alternating"))
    assert np.all((ratios > 0.8) & (ratios < (2 if rough else 1.2))), ratios


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.parametrize(
    ("period", "delay"), [(200.0, 199.2), (200.6, 1.1), (900.0, 150.7), (np.inf, 21.3)]
)
def test_a_lopsided_pulse_is_found_with_any_period(name, period, delay):
    rates, _ = Lidar(LOPSIDED, 200, period).evaluate([0.5, delay, 0.002])
    armed = np.full((1, 200), 10**6)
    detected = np.random.default_rng(1).binomial(armed, -np.expm1(-rates))
    found = METHODS[name](armed, detected, LOPSIDED, period)[0]
    slack = 1 if name in PILOTS else 0.15
    assert abs((found[1] - delay + 100) % 200 - 100) < slack
    np.testing.assert_allclose(found[::2], [0.5, 0.002], rtol=0.1)


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.parametrize("bins", [1, 2, 50])
def test_hopeless_rows_neither_raise_nor_warn(name, bins):
    armed, detected = np.full((6, bins), 9, np.uint32), np.zeros((6, bins), np.uint32)
    armed[0] = 0
    detected[2] = 9
    detected[3, 0] = 1
    armed[4, 1:], detected[4, 0] = 0, 9
    detected[5] = 3
    for period in (bins, np.inf):
        found = METHODS[name](armed, detected, PULSE, period)
        np.testing.assert_array_equal(found[:2], [[np.nan] * 3, [0, np.nan, 0]])
        assert np.all(np.isfinite(found[2:]) & (found[2:] >= 0))
    assert METHODS[name](armed[:0], detected[:0], PULSE, bins).shape == (0, 3)


def test_the_pilot_stands_where_a_step_is_impossible():
    armed, detected = draw(300)
    too_bright = [1, 74, 0.5]  # Its step overshoots to a negative background.
    np.testing.assert_array_equal(one_step(MODEL, too_bright, armed, detected), too_bright)
    np.testing.assert_array_equal(one_step(MODEL, TRUTH, 0 * armed, 0 * detected), TRUTH)


def test_maximum_likelihood_agrees_with_scipy():
    armed, detected = draw(100, 5)
    pilots = robust_pilot(MODEL, armed, detected)
    found = maximise_likelihood(MODEL, pilots, armed, detected)
    for pilot, ours, *counts in zip(pilots, found, armed, detected, strict=True):
        reference = optimize.minimize(
            lambda theta, n, s: -log_likelihood(MODEL.evaluate(np.abs(theta))[0], n, s),
            pilot,
            tuple(counts),
            method="Nelder-Mead",
        )
        np.testing.assert_allclose(ours, np.abs(reference.x), rtol=2e-3)
