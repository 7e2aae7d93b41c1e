import numpy as np
import pytest

from ded_stream import GaussianPulse
from ded_stream.model.gating import Gate
from ded_stream.planning.detection import periods_to_detect
from ded_stream.planning.plan import Choice
from ded_stream.planning.search import best_dimming, best_gate, customary_dimming, dimming_curve
from ded_stream.planning.setup import describe
from studies.check_plan import check, choices, plan_for


def coarse(**scene):
    options = {"period_s": 100e-9, "dead_time_s": 43e-9, "bin_width_s": 2e-9, "depth_m": 12}
    return describe(GaussianPulse(2e-9), **options | scene)


@pytest.mark.parametrize("scene", ["nominal", "bright"])
def test_every_prediction_is_within_a_tenth_of_simulation(scene):
    for name, choice in choices(plan_for(scene)):
        np.testing.assert_allclose(check(choice, 2000), 1, atol=0.1, err_msg=name)


def test_a_target_that_is_seldom_watched_is_sure_when_predicted():
    options = {"period_s": 100e-9, "dead_time_s": 50e-9, "depth_m": 5.55, "gating": "shifted"}
    setup = describe(GaussianPulse(1e-9), signal=10, background=30, **options)
    choice = Choice(setup, periods_to_detect(setup))
    assert check(choice, 500).time_to_be_sure == pytest.approx(1, abs=0.1)


def test_faint_light_has_the_precision_of_averaged_photons():
    setup = describe(GaussianPulse(1e-9), period_s=1e-7, dead_time_s=0, signal=1e-3, background=0)
    assert setup.depth_std(1e5) == pytest.approx(0.1499 / np.sqrt(100), rel=0.01)
    assert setup.reflectivity_std(1e5) == pytest.approx(1 / np.sqrt(100), rel=0.01)
    assert setup.periods_for(setup.depth_std(1e5)) == pytest.approx(1e5)


@pytest.mark.parametrize("once", [False, True])
@pytest.mark.parametrize(("signal", "background"), [(1, 3), (0.2, 20), (5, 0.1)])
def test_the_best_gate_matches_a_search_of_them_all(signal, background, once):
    setup = coarse(signal=signal, background=background)
    centre = round(setup.delay)
    gates = {
        Gate(centre - before, None if once else before + after, once)
        for before in range(3, 48)
        for after in range(3, 51 - before)
    }
    least = min(setup.gated(gate).variances[1] for gate in gates)
    assert best_gate(setup, once=once).variances[1] == pytest.approx(least, rel=0.02)


def test_the_best_filter_matches_a_fine_search_and_the_known_optimum():
    setup = coarse(signal=0.01, background=30, dead_time_s=0, gating="synchronous")
    best = best_dimming(dimming_curve(setup))
    least = min(setup.dimmed(share).variances[1] for share in np.geomspace(1e-3, 1, 300))
    assert best.variances[1] == pytest.approx(least, rel=1e-3)
    # Light x gives x exp(−x) of information: best with one photon ahead of the target.
    assert best.rates[: round(setup.delay)].sum() == pytest.approx(1, rel=0.05)


def test_customary_dimming_leaves_five_detections_in_a_hundred_periods():
    _, detected = customary_dimming(coarse(signal=1, background=3)).draw(10**6, 1, 0)
    assert detected.sum() == pytest.approx(50_000, rel=0.015)
    assert customary_dimming(coarse(signal=0.01, background=0.01)).transmission == 1
