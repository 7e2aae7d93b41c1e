import numpy as np
import pytest

from ded_stream.model.corrections import Corrections
from ded_stream.simulation.scenes import Scene, Surface
from studies import scenes
from studies.scenes import METRES, estimate, watch

RIG = scenes.RIG.replace(shape=(25, 40))
SMALL = RIG.replace(shape=(5, 8))


def test_a_surface_in_the_shadow_of_a_bright_one_is_unbiased_and_covered():
    figures = scenes.two_surfaces(3, 0.3, 20, 0.5, 2000, 3, RIG)
    assert figures["both found"] > 0.99
    assert figures["far reflectivity ÷ truth"] == pytest.approx(1, abs=0.02)
    for name in "near depth", "far depth", "far reflectivity":
        assert figures[f"{name} covered"] == pytest.approx(0.95, abs=0.025)


def test_surfaces_four_sigmas_apart_are_told_apart():
    assert scenes.two_surfaces(0.5, 0.5, 4, 0.5, 1000, 4, RIG)["both found"] > 0.95


@pytest.mark.parametrize(
    ("signal", "background", "periods", "true_sigma_s"),
    [(1, 3, 50, None), (0.05, 0.01, 1000, None), (10, 1, 500, None), (1, 0.1, 2000, 1.3e-9)],
)
def test_a_second_surface_is_seldom_invented(signal, background, periods, true_sigma_s):
    figures = scenes.invented(signal, background, periods, 5, scenes.RIG, true_sigma_s)
    assert figures["invented"] < 0.01


def test_a_pixel_with_one_surface_keeps_its_estimate():
    counts = watch(Scene(5.0, 1, 3), 300, 6, RIG)
    one, two = estimate(counts), estimate(counts, returns=2)
    alone = np.isnan(two["depth_2"])
    assert alone.mean() > 0.9
    assert not two["confidence_2"][alone].any()
    for name, image in one.fields.items():
        np.testing.assert_allclose(two[name][alone], image[alone], rtol=1e-6)


def test_surfaces_come_nearest_first_and_the_nearest_is_never_dropped():
    scene = Scene(11.0, 0.5, 0.1, (Surface(3.0, 0.05), Surface(7.0, 0.2)))
    counts = watch(scene, 3000, 7, SMALL)
    three, two = estimate(counts, returns=3), estimate(counts, returns=2)
    for frame, depths in (three, (3, 7, 11)), (two, (3, 11)):
        for suffix, depth in zip(("", "_2", "_3"), depths, strict=False):
            assert frame[f"valid{suffix}"].all()
            assert np.abs(frame[f"depth{suffix}"] - depth).max() < 0.1
    assert two["background"].mean() == pytest.approx(0.1, rel=0.05)


def test_the_order_is_that_of_the_corrected_depths():
    counts = watch(Scene(1.0, 0.3, 0.1, (Surface(8.0, 0.3),)), 1000, 8, SMALL)
    frame = estimate(counts, returns=2, corrections=Corrections(time_zero_s=3 / METRES))
    assert np.abs(frame["depth"] - 5).max() < 0.1
    assert np.abs(frame["depth_2"] - (100e-9 * METRES - 2)).max() < 0.1


def test_a_layer_and_what_is_behind_it_in_a_real_recording(data):
    assert scenes.two_layer(data / "lidar")["the layer and what is behind"] >= 0.82


def test_two_depths_agree_with_a_chips_own(data):
    figures = scenes.pyramid(data / "lidar", 3)
    assert figures["first: within 2 bins"] > 0.9
    assert figures["second: within 2 bins"] > 0.75
    assert figures["of those, we do"] > 0.65
    assert figures["of the rest, we do"] < 0.05
