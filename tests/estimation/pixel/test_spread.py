"""The error bar for pulses whose Fisher bound is out of reach."""

import numpy as np
import pytest

from ded_stream.estimation.fitting import estimate_from_counts
from ded_stream.estimation.frames import make_frame
from ded_stream.estimation.settings import EstimateSettings
from ded_stream.model.packet import as_run
from ded_stream.model.pulse import GaussianPulse, MeasuredPulse
from ded_stream.model.rates import Lidar
from ded_stream.model.rig import Rig
from ded_stream.pipeline import count_packets
from ded_stream.plots.frame import draw_frame as draw_picture
from ded_stream.simulation.detector import simulate
from ded_stream.simulation.scenes import Scene
from tests.estimation.pixel.cases import draw, theta_of

SAWTOOTH = np.exp(-np.arange(60) / 10)
HARD = Lidar(MeasuredPulse(SAWTOOTH), 300)


def frame_of(shape, **pulse):
    timing = {"period_s": 30e-9, "tick_s": 1e-10, "dead_time_s": 15e-9}
    rig = Rig(shape=shape, gating="free-running", **timing, **pulse)
    scene = Scene(np.random.default_rng(0).uniform(1, 3, shape), 0.2, 0.2)
    (counts,) = count_packets(as_run(simulate(rig, scene, periods=100, seed=1), "rig", "run"))
    return make_frame(counts, EstimateSettings()), scene.depth


@pytest.mark.parametrize("case", [(1, 0.01, 30), (1, 3, 300), (0.03, 0.1, 1000), (1, 1, 10_000)])
def test_it_covers_a_hard_edged_pulse(case):
    trials = draw(HARD, *case, trials=1000)
    fit = estimate_from_counts(*trials.arguments)
    errors = np.abs(trials.errors(theta_of(fit))[:, 1])
    assert 0.92 <= np.mean((errors <= 1.96 * fit.delay_spread)[fit.valid]) <= 0.98
    assert np.all(fit.delay_spread >= fit.std[:, 1])


def test_it_allows_for_another_estimators_distance_from_the_peak():
    trials = draw(HARD, 10, 1, 1000, trials=300)
    fit = estimate_from_counts(*trials.arguments, estimator="robust-one-step")
    errors = np.abs(trials.errors(theta_of(fit))[:, 1])
    assert trials.coverage(fit)[1] < 0.8
    assert np.mean(errors <= 1.96 * fit.delay_spread) >= 0.92


@pytest.mark.parametrize("pulse", [HARD.pulse, GaussianPulse(0.3)])
def test_it_has_the_fits_shape_and_is_nan_without_a_photon(pulse):
    armed, detected = np.full((2, 1, 300), 100), np.zeros((2, 1, 300), int)
    detected[1, 0, 50:52] = 9, 8
    spread = estimate_from_counts(armed, detected, pulse).delay_spread
    assert np.isnan(spread).tolist() == [[True], [False]]


def test_a_frame_has_it_in_metres_and_the_picture_shows_it():
    frame, depth = frame_of((30, 30), pulse={"step_s": 1e-10, "values": SAWTOOTH.tolist()})
    errors = np.abs(frame["depth"] - depth)
    assert np.mean(errors <= 1.96 * frame["depth_std"]) < 0.9
    assert 0.92 <= np.mean(errors <= 1.96 * frame["depth_spread"]) <= 0.98
    images = [image for axes in draw_picture(frame).axes for image in axes.images]
    assert len(images) == 3
    np.testing.assert_array_equal(images[-1].get_array().data, frame["depth_spread"])


def test_one_pixels_card_shows_it_as_the_error():
    frame, _ = frame_of((1, 1), pulse={"step_s": 1e-10, "values": SAWTOOTH.tolist()})
    frame["depth_spread"][:] = 0.25
    assert f"{frame['depth'].item():.2f} ± 0.25" in [
        t.get_text() for t in draw_picture(frame).texts
    ]


def test_a_gaussian_pulse_has_it_too():
    frame, depth = frame_of((30, 30), pulse_sigma_s=5e-10)
    assert 0.92 <= np.mean(np.abs(frame["depth"] - depth) <= 1.96 * frame["depth_spread"]) <= 0.98
