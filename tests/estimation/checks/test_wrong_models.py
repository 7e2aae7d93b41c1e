import numpy as np
import pytest
from scipy.stats import chi2

from ded_stream.errors import DedStreamError
from ded_stream.estimation.checks.misfit import POOR_FIT, chi_square_tail
from ded_stream.estimation.pixel_model import model_of
from ded_stream.estimation.quality import quality_of
from ded_stream.estimation.settings import EstimateSettings
from ded_stream.model.bins import choose_bins
from ded_stream.simulation.scenes import Scene, Surface
from studies import scenes
from studies.scenes import FAULTS, estimate, watch

RIG = scenes.RIG.replace(shape=(25, 40))
REFLECTION = Scene(5.0, 0.3, 0.3, (Surface(0.75, 2.0),))
EXCLUDE = [(0, 11e-9)]


def test_the_chi_square_tail_is_scipys():
    value, freedom = np.meshgrid([0, 0.3, 4, 25, 300], np.arange(1, 20))
    tail = np.vectorize(chi_square_tail.py_func)(value, freedom)
    np.testing.assert_allclose(tail, chi2.sf(value, freedom), rtol=1e-9)


@pytest.mark.parametrize("case", [(0.01, 0.001, 1000), (0.01, 0.01, 1000), (1, 3, 200)])
def test_misfit_is_calibrated_from_ten_photons_up(case):
    figures = scenes.false_alarms(*case, 1, scenes.RIG)
    assert figures["tested"] > 0.8
    assert figures["p < 0.5"] == pytest.approx(0.5, abs=0.04)
    assert figures["p < 0.1"] == pytest.approx(0.1, abs=0.025)
    assert figures["p < 0.01"] == pytest.approx(0.01, abs=0.006)


def test_misfit_is_unknown_with_too_few_photons():
    counts = watch(Scene(5.0, 0.001, 0.0002), 1000, 2, RIG)
    frame = estimate(counts, misfit=True)
    assert frame["photons"].max() < 8
    assert np.isnan(frame["misfit"]).all()
    assert quality_of(estimate(counts), counts).misfit_share is None


@pytest.mark.parametrize("fault", ["pulse with a tail", "sloping background", "fog"])
def test_a_wrong_model_is_flagged(fault):
    figures = scenes.wrong_model(1, 1000, 3, RIG.replace(shape=(10, 20)), **FAULTS[fault])
    assert figures["flagged"] > 0.9


def test_a_width_that_was_fitted_is_no_misfit():
    figures = scenes.wrong_model(1, 1000, 3, RIG, **FAULTS["pulse 30 % wider"])
    assert figures["flagged"] < 0.03


def test_sandwich_errors_cover_the_depth_under_a_pulse_that_is_too_wide():
    figures = scenes.wrong_model(0.05, 2000, 4, scenes.RIG, **FAULTS["pulse 30 % wider"])
    assert figures["depth, Fisher"] < 0.93  # Most of these pixels are too faint to show a width.
    assert figures["depth, sandwich"] == pytest.approx(0.95, abs=0.02)


def test_sandwich_errors_are_fishers_where_the_model_is_right():
    counts = watch(Scene(5.0, 1, 1, (Surface(9.0, 1),)), 3000, 5, RIG.replace(shape=(5, 8)))
    fisher, sandwich = (estimate(counts, returns=2, sandwich=each) for each in (False, True))
    for name in "depth", "reflectivity", "background", "depth_2", "reflectivity_2":
        np.testing.assert_array_equal(sandwich[name], fisher[name])
        assert 1 <= np.mean(sandwich[f"{name}_std"] / fisher[f"{name}_std"]) < 1.04


def test_an_excluded_reflection_is_ignored_but_its_dead_time_is_not():
    counts = watch(REFLECTION, 2000, 6, RIG)
    assert np.median(estimate(counts)["depth"]) == pytest.approx(0.75, abs=0.05)
    frame = estimate(counts, exclude=EXCLUDE)
    assert frame["valid"].all()
    assert frame["reflectivity"].mean() == pytest.approx(0.3, rel=0.015)
    assert frame["background"].mean() == pytest.approx(0.3, rel=0.015)
    assert scenes.coverage(frame, "depth", 5.0, ...) == pytest.approx(0.95, abs=0.025)


def test_the_bins_that_an_interval_touches_are_excluded(caplog):
    bins = choose_bins(RIG, 1e-9)
    model = model_of(
        bins, EstimateSettings(exclude=[(2e-9, 4e-9), (10.5e-9, 11.1e-9), (1e-6, 2e-6)])
    )
    assert np.flatnonzero(model.is_excluded).tolist() == [2, 3, 10, 11]
    assert "--exclude 1 us:2 us does nothing" in caplog.text.replace("µ", "u")
    with pytest.raises(DedStreamError, match="--exclude leaves none"):
        model_of(bins, EstimateSettings(exclude=[(0, 1e-6)]))


def test_the_metric_judges_the_model_that_made_the_frame():
    counts = watch(REFLECTION, 2000, 7, RIG.replace(shape=(10, 20)))
    assert quality_of(estimate(counts), counts).misfit_share > 0.95
    for mended in {"returns": 2}, {"exclude": EXCLUDE}:
        assert quality_of(estimate(counts, **mended), counts).misfit_share < 0.05
    frame = estimate(counts, returns=2, misfit=True)
    assert quality_of(frame, counts).misfit_share == np.mean(frame["misfit"] > POOR_FIT)


def test_a_real_internal_reflection_can_be_left_out(data):
    (_, plain), (_, mended) = scenes.reflection(data / "lidar")
    assert plain["of those, on the reflection"] > 0.99
    assert mended["valid"] > 0.9
    assert mended["of those, on the reflection"] < 0.01
