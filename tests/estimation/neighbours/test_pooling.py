import numpy as np
import pytest
from scipy.ndimage import maximum_filter

from ded_stream.errors import DedStreamError
from ded_stream.model.corrections import Corrections
from ded_stream.simulation.scenes import Scene, Surface
from studies import scenes
from studies.reconstruction import judge
from studies.scenes import METRES, SIGMA_M, coverage, estimate, watch
from studies.starved_scenes import landscape

RIG = scenes.RIG.replace(shape=(30, 30))


@pytest.fixture(scope="module")
def starved():
    scene = landscape()
    counts = watch(scene, 1000, 1, RIG.replace(shape=(128, 128)))
    return scene, estimate(counts), estimate(counts, pool=2)


def test_one_signal_photon_a_pixel_is_enough(starved):
    scene, _, frame = starved
    figures = judge(frame, scene.depth, SIGMA_M)
    assert figures["valid"] >= 0.85
    assert figures["wrong"] < 0.01
    assert figures["sky valid"] < 0.01
    is_target = np.isfinite(scene.depth)
    assert frame["pooled"][~maximum_filter(is_target, 7)].mean() < 0.003
    for name, truth in ("depth", scene.depth), ("reflectivity", scene.signal):
        assert coverage(frame, name, truth, is_target & (frame["pooled"] == 1)) > 0.92


def test_a_smaller_radius_borrows_less(starved):
    scene, _, wide = starved
    narrow = estimate(watch(scene, 1000, 1, RIG.replace(shape=(128, 128))), pool=1)
    assert 0.2 < narrow["pooled"].mean() / wide["pooled"].mean() < 0.7


def test_only_pixels_that_are_marked_have_changed(starved):
    _, alone, frame = starved
    pooled = frame["pooled"] == 1
    assert not alone["valid"][pooled].any()
    assert frame["valid"][pooled].all()
    for name, image in alone.fields.items():
        np.testing.assert_allclose(frame[name][~pooled], image[~pooled], rtol=1e-6)
    np.testing.assert_allclose(frame["background"], alone["background"], rtol=1e-6)


def test_a_bright_surface_does_not_spread_into_a_faint_one_or_the_sky():
    depth, signal = np.full((30, 30), np.nan), np.full((30, 30), 0.002)
    depth[:, :10], depth[:, 10:20], signal[:, 10:20] = 9.0, 4.0, 0.3
    frame = estimate(watch(Scene(depth, signal, 0.008), 1000, 2, RIG), pool=2)
    valid = frame["valid"] == 1
    assert valid[:, 20:].mean() < 0.01
    assert valid[:, 8:10].mean() > 0.6
    assert np.mean(np.abs(frame["depth"] - depth)[valid] < 3 * SIGMA_M) > 0.99


def test_bright_sky_does_not_pass_for_the_dark_surface_beside_it():
    depth = np.where(np.arange(12) < 6, 5.0, np.nan)
    scene = Scene(depth, 0.002, np.where(np.isnan(depth), 0.04, 0.004))
    frame = estimate(watch(scene, 1000, 8, RIG.replace(shape=(200, 12))), pool=2)
    assert frame["valid"][:, :4].mean() > 0.9
    assert frame["valid"][:, 6:8].mean() < 0.03


def test_error_bars_hold_on_a_slope_up_to_the_images_edge():
    depth = 5 + 0.3 * SIGMA_M * np.arange(6)
    frame = estimate(
        watch(Scene(depth, 0.002, 0.004), 1000, 3, RIG.replace(shape=(400, 6))), pool=2
    )
    edge = (frame["pooled"] == 1) & np.isin(np.arange(6), (0, 5))
    assert edge.sum() > 400
    assert coverage(frame, "depth", depth, edge) > 0.9


def test_both_layers_can_be_borrowed():
    scene = Scene(4.0, 0.002, 0.004, (Surface(9.0, 0.002),))
    frame = estimate(watch(scene, 1000, 4, RIG), pool=2, returns=2)
    right = (np.abs(frame["depth"] - 4) < SIGMA_M * 3) & (
        np.abs(frame["depth_2"] - 9) < SIGMA_M * 3
    )
    assert np.mean(right & (frame["valid_2"] == 1)) > 0.9
    assert frame["pooled"].mean() > 0.7
    assert frame["pooled_2"].mean() > 0.7


def test_pixels_are_aligned_by_their_own_delays_and_hot_ones_lend_nothing():
    random = np.random.default_rng(5)
    offsets_s, hot = random.uniform(-8e-9, 8e-9, (30, 30)), random.random((30, 30)) < 0.03
    counts = watch(Scene(5 + offsets_s * METRES, 0.002, np.where(hot, 3, 0.008)), 1000, 5, RIG)
    frame = estimate(counts, pool=2, corrections=Corrections(0, offsets_s, hot))
    assert frame["valid"][~hot].mean() > 0.9
    assert not frame["valid"][hot].any()
    assert coverage(frame, "depth", 5.0, frame["pooled"] & frame["valid"] == 1) > 0.88
    with pytest.raises(DedStreamError, match="--corrections"):
        estimate(counts, pool=2, corrections=Corrections(0, offsets_s[:9]))
