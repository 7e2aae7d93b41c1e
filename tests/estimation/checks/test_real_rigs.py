"""Rigs that break the model, simulated in continuous time: right, or a warning that says why."""

import logging

import numpy as np
import pytest

from ded_stream import estimate_from_counts
from ded_stream.estimation.checks import frame_warnings
from ded_stream.estimation.frames import make_frame
from ded_stream.estimation.settings import EstimateSettings
from ded_stream.pipeline import count_packets
from ded_stream.simulation.detector import simulate
from ded_stream.simulation.effects import Effects
from ded_stream.simulation.scenes import Scene
from ded_stream.units import METRES_PER_SECOND_OF_DELAY
from studies.real_rigs import CASES, GAUSSIAN, MEASURED, SHAPE, try_case

PERIODS = 1500
DEPTH = np.random.default_rng(0).uniform(2.5, 9.5, SHAPE)
_TIME = np.arange(220.0)
TWO_LOBED = GAUSSIAN.replace(
    pulse_sigma_s=None,
    pulse={
        "step_s": 8e-12,
        "values": tuple(sum(np.exp(-0.5 * ((_TIME - at) / 12) ** 2) for at in (40, 170))),
    },
)
PULSES = pytest.mark.parametrize("rig", [GAUSSIAN, MEASURED], ids=["gaussian", "measured"])


def outcome_of(effect, rig, signal, periods=PERIODS):
    (case,) = (each for each in CASES if each.effect.startswith(effect))
    return try_case(case, rig, signal, periods=periods)


def counts_of(signal, *, rig=GAUSSIAN, depth=DEPTH, periods=PERIODS, seed=0, **effects):
    scene = Scene(depth, signal, 0.3)
    (counts,) = count_packets(
        simulate(rig, scene, periods=periods, seed=seed, effects=Effects(**effects))
    )
    return counts


def frame_of(signal, **options):
    return make_frame(counts_of(signal, **options), EstimateSettings())


def said(frame):
    return {warning["code"]: warning["message"] for warning in frame.warnings}


@PULSES
@pytest.mark.parametrize("signal", [1, 5])
@pytest.mark.parametrize("effect", ["Return 0.8", "Jitter of", "Jitter, return"])
def test_widths_and_stated_jitter_are_fitted(effect, rig, signal):
    outcome = outcome_of(effect, rig, signal)
    assert outcome.covered >= 0.9
    assert outcome.reflectivity_ratio == pytest.approx(1, abs=0.05)
    assert outcome.warnings == ()


def test_broadening_is_reported_and_is_exactly_one_elsewhere():
    widths = np.where(np.arange(SHAPE[1]) < 10, 1.0, 1.6) * np.ones(SHAPE)
    frame = frame_of(1, broadening=widths)
    assert np.mean(frame.broadening[:, :10] == 1) > 0.95
    np.testing.assert_allclose(frame.broadening[:, 10:], 1.6, rtol=0.12)


def test_a_width_that_only_the_whole_frame_shows_widens_the_error_bars():
    frame = frame_of(5, periods=200, broadening=1.15)
    assert np.mean(frame.broadening == 1) > 0.5
    assert np.mean(np.abs(frame.depth - DEPTH) <= 1.96 * frame.depth_spread) >= 0.9


def test_jitter_leaves_pixels_valid_when_no_detector_survives_the_return():
    assert outcome_of("Jitter of", GAUSSIAN, 5, periods=100).covered >= 0.9


@pytest.mark.parametrize("rig", [GAUSSIAN, MEASURED, TWO_LOBED], ids=["gaussian", "tail", "lobes"])
def test_fog_and_glare_are_no_target_and_hide_none(rig):
    for effect in "Fog of 1", "Glare":
        outcome = outcome_of(effect, rig, 1)
        assert outcome.valid <= 0.02
        assert outcome.warnings == ("background",)
    assert outcome_of("Fog, a tenth", rig, 1).covered >= 0.85


@PULSES
def test_a_recorded_background_takes_a_window_out(rig):
    assert outcome_of("Window of", rig, 1).valid <= 0.02
    assert outcome_of("Window, a tenth", rig, 1).covered >= 0.85


def test_counts_alone_get_the_same_cures():
    rig = GAUSSIAN.replace(jitter_s=250e-12)
    counts = counts_of(5, rig=rig, broadening=1.5)
    width_s = counts.bins.width_s
    fit = estimate_from_counts(
        *counts.histograms(), counts.bins.pulse, period=counts.bins.period, jitter=250e-12 / width_s
    )
    error = fit.delay - DEPTH.ravel() / METRES_PER_SECOND_OF_DELAY / width_s
    assert fit.covariance.shape[1:] == (3, 3)
    assert np.mean(np.abs(error) <= 1.96 * fit.delay_spread) >= 0.88
    assert np.median(fit.broadening) == pytest.approx(1.5, rel=0.05)


@pytest.mark.parametrize(
    ("signal", "options", "cause"),
    [
        (1, {"rig": GAUSSIAN.replace(jitter_s=285e-12), "stated_jitter": 0}, "--jitter"),
        (5, {"rig": GAUSSIAN.replace(jitter_s=285e-12), "stated_jitter": 0}, "--jitter"),
        (1, {"speckle": 1}, "speckle"),
        (5, {"speckle": 1, "rig": MEASURED}, "speckle"),
        (5, {"paralyzable": True}, "paralyzable"),
        (1, {"velocity": 1000}, "moving target"),
        (5, {"uneven_bins": 0.3, "depth": 4.321}, "uneven TDC bins"),
        (1, {"second_lidar": 0.5, "second_lidar_period": 1.0}, "another lidar"),
        (0.05, {"broadening": 3, "periods": 400}, "wider --pulse-sigma"),
        (1, {"stated_pulse_sigma": 400e-12}, "--pulse-sigma 30"),
    ],
)
def test_a_misfit_names_its_cause(signal, options, cause):
    assert cause in said(frame_of(signal, **options))["misfit"]


def test_a_wrong_shape_is_let_pass_in_dim_light():
    assert frame_of(0.02, rig=MEASURED, stated_pulse_sigma=380e-12).warnings == []


def test_one_saturated_pixel_is_named():
    signal = np.ones(SHAPE)
    signal[3, 7] = 200
    assert "1 pixel, first at row 3, column 7" in said(frame_of(signal))["saturated"]


@pytest.mark.parametrize(("signal", "periods"), [(0.05, 400), (1, 8), (1, 300), (5, 8), (10, 100)])
def test_an_ideal_rig_is_hardly_ever_warned_of(signal, periods):
    frames = [
        frame_of(signal, rig=GAUSSIAN.replace(shape=shape), depth=5.0, periods=periods, seed=seed)
        for seed in range(25)
        for shape in [(1, 1), (2, 2), (8, 8), (16, 32)]
    ]
    assert sum(bool(frame.warnings) for frame in frames) <= 1


def test_the_checks_do_not_depend_on_the_threads():
    counts = counts_of(1, rig=GAUSSIAN.replace(shape=(40, 40)), depth=5.0, periods=300, speckle=2)
    one, two = (make_frame(counts, EstimateSettings(), threads=threads) for threads in (1, 2))
    assert one.warnings == two.warnings != []


def test_a_check_that_fails_is_logged_and_costs_no_frame(monkeypatch, caplog):
    monkeypatch.setattr(frame_warnings, "_CHECKS", [("misfit", lambda found: 1 / 0)])
    with caplog.at_level(logging.ERROR):
        frame = make_frame(counts_of(1, periods=50), EstimateSettings())
    assert frame.valid.mean() > 0.9
    assert "ZeroDivisionError" in caplog.text
