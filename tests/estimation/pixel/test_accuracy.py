"""The default estimator's promises, against the truth and the bound."""

import numpy as np
import pytest

from ded_stream.estimation.fitting import estimate_from_counts
from ded_stream.files.readers.pulses import read_pulse
from ded_stream.model.pulse import GaussianPulse, MeasuredPulse
from ded_stream.model.rates import Lidar
from tests.estimation.pixel.cases import LAYOUTS, PAPER, TWO_LOBED, Trials, draw, theta_of


def fitted(trials):
    fit = estimate_from_counts(*trials.arguments, period=trials.model.period)
    return trials, fit


def assert_valid_pixels_are_right(trials, fit):
    assert np.sum(trials.missed(fit) & fit.valid) <= 0.01 * fit.valid.sum()


@pytest.mark.parametrize(
    ("case", "limit"), [((1, 3, 300), 1.1), ((10, 1, 1000), 1.2), ((0.05, 0.01, 1000), 1.2)]
)
def test_it_is_at_the_bound_with_honest_error_bars(case, limit):
    trials, fit = fitted(draw(PAPER, *case))
    assert np.all(trials.mse_over_bound(fit)[1:] <= limit)
    assert np.all(np.abs(trials.coverage(fit) - 0.95) <= 0.02)
    assert_valid_pixels_are_right(trials, fit)


@pytest.mark.parametrize(
    ("case", "most_missed", "least_valid"),
    [((1, 3, 50), 0.01, 0.8), ((1, 3, 20), 0.11, 0.3), ((0.1, 3, 1000), 0.03, 0.62)],
)
def test_it_finds_faint_targets_and_knows_when_it_has(case, most_missed, least_valid):
    trials, fit = fitted(draw(PAPER, *case))
    assert trials.missed(fit).mean() <= most_missed
    assert fit.valid.mean() >= least_valid
    assert_valid_pixels_are_right(trials, fit)


def test_the_papers_bump_is_not_taken_for_the_target():
    bump = Lidar(GaussianPulse(1.0), 1000).template(70.0)[0]
    trials, fit = fitted(draw(PAPER, 1, 3, 100, stray=0.15 * bump / bump.max()))
    assert trials.missed(fit).mean() <= 0.015
    assert_valid_pixels_are_right(trials, fit)


def test_a_target_narrower_than_the_stated_pulse_is_kept():
    trials = draw(Lidar(GaussianPulse(1.0), 1000), 1, 3, 300, trials=300)
    fit = estimate_from_counts(trials.armed, trials.detected, PAPER.pulse)
    assert trials._replace(model=PAPER).missed(fit).mean() <= 0.02


@pytest.mark.parametrize("gating", ["free-running", "synchronous"])
@pytest.mark.parametrize(("background", "periods"), [(3, 300), (3, 10), (0.01, 500)])
def test_an_empty_pixel_is_rarely_valid(background, periods, gating):
    _, fit = fitted(draw(PAPER, 0.0, background, periods, gating=gating))
    assert fit.valid.mean() <= 0.005


@pytest.mark.parametrize("name", LAYOUTS)
def test_every_layout_is_near_the_bound(name):
    model = LAYOUTS[name]
    edge = 0 if model.cycle < model.bins + 1 else 2 * model.pulse.sigma
    delays = np.linspace(edge, model.bins - edge, 600, endpoint=False)
    trials, fit = fitted(draw(model, 1, 1, 2000, delays=delays))
    assert np.all(trials.mse_over_bound(fit) <= 1.25)
    assert np.all(trials.coverage(fit) >= 0.92)
    assert fit.valid.all()


def test_a_target_just_outside_the_range_gate_keeps_its_side():
    trials, fit = fitted(draw(LAYOUTS["range gate"], 1, 1, 5000, delays=np.array([-2.0, 202.0])))
    assert np.all(np.abs(fit.delay - trials.truth[:, 1]) < 4 * fit.std[:, 1])


def test_the_second_lobe_is_not_taken_for_the_first_under_pile_up():
    trials, fit = fitted(draw(Lidar(TWO_LOBED, 300), 20, 1, 200, trials=400))
    assert not trials.missed(fit).any()


def test_a_lobe_that_wraps_round_and_blinds_the_detector_is_recognised():
    model, delays = Lidar(TWO_LOBED, 300), np.linspace(262, 290, 200)
    trials, fit = fitted(draw(model, 10, 0.1, 3000, delays=delays, gating="synchronous"))
    assert not trials.missed(fit).any()


@pytest.mark.parametrize("signal", [10, 30])
def test_a_bright_tail_that_wraps_is_not_taken_for_the_pulse(data, signal):
    path = data / "pulses" / "irf_tres-8ps_tlen-7504ps.npy"
    model = Lidar(MeasuredPulse(read_pulse(path, tick_s=1, step_s=1).values), 1000)
    delays = np.repeat([820.3, 836.3, 850.3, 992.3], 10)
    trials, fit = fitted(draw(model, signal, 1, 10_000, delays=delays, gating="synchronous"))
    assert fit.valid.mean() > 0.5
    assert_valid_pixels_are_right(trials, fit)


def test_a_hard_edged_pulse_in_the_dark_is_not_caught_on_a_side_peak():
    model = Lidar(MeasuredPulse([*np.exp(-(np.arange(-3, 4) ** 2) / 8), *[0.2] * 30]), 200)
    trials, fit = fitted(draw(model, 3, 0.001, 10_000, trials=200))
    assert np.all(np.abs(trials.errors(theta_of(fit))[:, 1]) < 0.3)


def test_one_photon_at_the_gates_edge_is_not_a_bright_target_outside_it():
    detected = np.eye(200, dtype=int)[[0, -1]]
    fit = estimate_from_counts(100 - detected, detected, GaussianPulse(4), period=np.inf)
    assert np.all(100 * fit.signal < 10)


def test_a_pulse_within_one_bin_has_a_signal_but_no_sure_delay():
    model = Lidar(GaussianPulse(0.02), 100)
    _, fit = fitted(draw(model, 1, 1, 2000, delays=np.arange(100) + 0.5))
    assert fit.signal.mean() == pytest.approx(1, rel=0.02)
    assert np.all(np.abs(fit.delay - (np.arange(100) + 0.5)) < 0.5)
    assert not fit.valid.any()


def test_a_saturating_return_stays_finite():
    trials, fit = fitted(draw(PAPER, 30, 0.001, 10, trials=500, gating="synchronous"))
    assert fit.signal.max() < 1000
    assert_valid_pixels_are_right(trials, fit)


def test_counts_past_32_bits_are_still_at_the_bound():
    model, random = LAYOUTS["plain"], np.random.default_rng(3)
    truth = np.stack(np.broadcast_arrays(1, random.uniform(0, 200, 400), 0.005), axis=-1)
    armed = np.full((400, 200), 10**10)
    detected = random.binomial(armed, -np.expm1(-model.evaluate(truth)[0]))
    trials, fit = fitted(Trials(model, truth, armed, detected))
    assert np.all(trials.mse_over_bound(fit) <= 1.25)


def test_millions_of_bins():
    model = Lidar(GaussianPulse(3.0), 2_000_000)
    trials, fit = fitted(draw(model, 1, 1, 300, delays=np.array([1_999_990.3])))
    assert np.all(np.abs(trials.errors(theta_of(fit))) < 4 * fit.std)
    assert fit.valid.all()
