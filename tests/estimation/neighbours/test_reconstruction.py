import subprocess
import sys

import numpy as np
import pytest
from scipy.ndimage import binary_erosion

import ded_stream as ded
from ded_stream.estimation.frames import make_frame
from ded_stream.estimation.neighbours import step
from ded_stream.estimation.neighbours.bands import Bands
from ded_stream.estimation.neighbours.photons import Selection, read_photons
from ded_stream.estimation.neighbours.screening import find_flat_pixels
from ded_stream.estimation.pixel_model import model_of
from ded_stream.estimation.settings import EstimateSettings
from ded_stream.simulation.scenes import Scene
from studies import reconstruction as study
from studies.reconstruction import ROOM_RIG, judge, watch_room
from studies.scenes import METRES, RIG, ROOT, SIGMA_M, estimate, watch
from studies.starved_scenes import landscape, room

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

ROOM_SIGMA_M = ROOM_RIG.pulse_sigma_s * METRES


@pytest.fixture(scope="module")
def outdoors():
    scene = landscape(96)
    counts = watch(scene, 1000, 1, RIG.replace(shape=(96, 96)))
    return scene, counts, estimate(counts, reconstruct=True)


@pytest.mark.parametrize("detailed", [False, True])
@pytest.mark.parametrize(("level", "most_m"), [((2, 2), 0.03), ((2, 50), 0.04), ((1, 100), 0.08)])
def test_a_room_is_right_and_its_error_bars_are_honest(level, most_m, detailed):
    scene = room(7, detailed=detailed, side=96)
    frame = estimate(watch_room(scene, level, 7), reconstruct=True)
    figures = judge(frame, scene.depth, ROOM_SIGMA_M)
    assert figures["RMSE, m"] < most_m
    assert figures["valid"] > 0.85
    assert figures["wrong"] < 0.01
    assert 0.9 < figures["covered"] < 0.99


def test_confidence_is_the_chance_of_being_right():
    scene = room(8, detailed=True)
    frame = estimate(watch_room(scene, (1, 100), 8), reconstruct=True)
    is_right = np.abs(frame.depth - scene.depth) < 3 * ROOM_SIGMA_M
    shares = [
        is_right[(frame.confidence >= low) & (frame.confidence < high)].mean()
        for low, high in [(0.3, 0.7), (0.7, 0.95), (0.95, 1.01)]
    ]
    assert shares[0] < shares[1] < 0.95 < shares[2]


def test_the_sky_has_no_target(outdoors):
    scene, _, frame = outdoors
    figures = judge(frame, scene.depth, SIGMA_M)
    assert figures["valid"] > 0.93
    assert figures["sky valid"] < 0.01
    assert np.isnan(frame.depth[binary_erosion(np.isnan(scene.depth), iterations=8)]).mean() > 0.9


@pytest.mark.parametrize("background", [0.0005, 0.008, 0.1])
def test_background_alone_makes_no_surface(background):
    frame = estimate(watch(Scene(np.nan, 0, background), 1000, 2), reconstruct=True)
    assert frame.valid.mean() < 0.001


def test_a_filled_in_pixel_is_marked_and_less_sure(outdoors):
    _, counts, frame = outdoors
    np.testing.assert_array_equal(frame.pooled == 1, ~estimate(counts).valid)
    filled, measured = (frame.confidence[frame.valid & (frame.pooled == mark)] for mark in (1, 0))
    assert np.median(1 - filled) > 10 * np.median(1 - measured)


@pytest.mark.parametrize("wall", [2.0, 1.6, np.nan])
def test_thin_bars_and_small_objects_survive(wall):
    figures = study.survival(wall, 50, 3)
    assert figures.pop("seen elsewhere") < 0.005
    assert figures.pop("one pixel") > 0.8  # One in eight gets six photons or fewer.
    assert min(figures.values()) > 0.95


def test_a_bright_rough_scene_is_left_as_measured():
    depth = np.random.default_rng(4).uniform(2, 12, (20, 20))
    counts = watch(Scene(depth, 1, 1), 300, 4, RIG.replace(shape=depth.shape))
    alone, frame = estimate(counts), estimate(counts, reconstruct=True)
    assert frame.valid.all()
    assert np.mean(np.abs(frame.depth - alone.depth) < alone.depth_std) > 0.98


@pytest.mark.parametrize("condition", study.CONDITIONS)
def test_nothing_in_a_real_rig_biases_it(condition):
    figures = study.bias(condition, 5)
    assert abs(figures["bias, σ"]) < 0.06
    if condition != "wider return":  # Its wings are taken for background.
        assert figures["reflectivity ÷ truth"] == pytest.approx(1, abs=0.08)
    assert figures["valid"] > 0.9
    assert figures["wrong"] < 0.01
    assert figures["covered"] > 0.9
    assert figures["sky valid"] < 0.01


def test_each_of_two_layers_is_helped():
    (_, alone), (_, helped) = study.layers(6)
    assert max(alone.values()) < 0.2
    assert min(helped.values()) > 0.95


def test_threads_change_nothing(outdoors):
    _, counts, frame = outdoors
    shared = make_frame(counts, EstimateSettings(reconstruct=True), threads=3)
    for name, image in frame.fields.items():
        np.testing.assert_array_equal(shared[name], image)


def test_strips_leave_no_seam(outdoors, monkeypatch):
    scene, counts, whole = outdoors
    monkeypatch.setattr(step, "_BYTES_PER_STRIP", 1)
    frame = estimate(counts, reconstruct=True)
    assert not np.array_equal(frame.depth, whole.depth, equal_nan=True)
    seam = np.s_[62:66]
    assert frame.valid[seam].mean() > whole.valid[seam].mean() - 0.03
    assert judge(frame, scene.depth, SIGMA_M)["wrong"] < 0.01


@pytest.mark.parametrize("shape", [(1, 1), (1, 70), (70, 1), (5, 37)])
def test_any_shape_works_from_python(shape):
    counts = watch(Scene(5.0, 0.004, 0.004), 1000, 9, RIG.replace(shape=shape))
    frame = ded.estimate(counts, reconstruct=True)
    assert frame.valid.mean() > 0.9 or shape == (1, 1)
    assert np.all(np.abs(frame.depth[frame.valid] - 5) < 3 * SIGMA_M)


def test_nothing_of_it_is_loaded_without_the_flag():
    script = (
        "import sys; from ded_stream.estimation import frames, settings;"
        "frames.prepare(settings.EstimateSettings());"
        "sys.exit(any('neighbours' in name for name in sys.modules))"
    )
    subprocess.run([sys.executable, "-c", script], cwd=ROOT, check=True)


def test_a_real_tower_fills_in_against_an_empty_sky(data):
    alone, pooled, reconstructed = (figures for _, figures in study.tower(data / "lidar"))
    assert reconstructed["valid"] > pooled["valid"] > 1.2 * alone["valid"]
    for figures in pooled, reconstructed:
        assert figures["off the tower's range"] < 0.01
        assert figures["open sky valid"] < 0.005


def test_a_tenth_of_a_real_face_matches_the_whole(data):
    alone, *helped = (figures for _, figures in study.face(data / "lidar", 9))
    assert alone["valid"] < 0.2
    for figures in helped:
        assert figures["valid"] > 0.95
        assert figures["wrong"] < 0.01


@pytest.mark.parametrize("photons", [0.5, 40])
def test_the_lists_hold_every_detection_and_all_the_exposure(photons):
    rig = RIG.replace(shape=(8, 8))
    counts = watch(Scene(5.0, photons / 100, photons / 100), 50, 10, rig)
    selection = Selection(0, np.zeros((64, 0, 2), np.int64), np.full((64, 2), np.nan))
    listed = read_photons(counts, selection, np.zeros(64), Bands(None))
    for pixel, (armed, detected) in enumerate(zip(*counts.histograms(), strict=True)):
        hits, steps = (
            each.entries[each.starts[pixel] : each.starts[pixel + 1]]
            for each in (listed.hits, listed.armed)
        )
        np.testing.assert_array_equal(
            np.bincount(hits[:, 0].astype(int), hits[:, 1], 400), detected
        )
        exposure = np.diff(steps[:, 0]) @ steps[:-1, 1]
        assert exposure == pytest.approx(armed.sum() - detected.sum() / 2, rel=1e-5)


@pytest.mark.parametrize("photons", [10, 60])
def test_no_pixel_that_is_valid_alone_is_screened_out(photons):
    counts = watch_room(room(11, detailed=True, side=64), (3, photons), 11)
    is_flat = np.isfinite(find_flat_pixels(counts, model_of(counts.bins, EstimateSettings()), 1))
    is_valid = estimate(counts).valid.ravel()
    assert is_flat.mean() > 0.2
    assert is_valid.sum() > 200
    assert not is_flat[is_valid].any()
