import numpy as np
import pytest

from ded_stream.model.geometry import pixel_directions, points_from_depth


def test_the_top_left_pixel_looks_up_and_left():
    assert pixel_directions((2, 2), (90, 90))[0, 0] == pytest.approx(np.array([2, 1, 1]) / 6**0.5)


def test_the_field_of_view_runs_from_edge_to_edge():
    rays = pixel_directions((1001, 2001), (40, 10))
    assert np.degrees(np.arccos(rays[500, 0] @ rays[500, -1])) == pytest.approx(40, rel=2e-3)
    assert np.degrees(np.arccos(rays[0, 1000] @ rays[-1, 1000])) == pytest.approx(10, rel=2e-3)


def test_depth_is_the_distance_along_the_ray():
    depth = np.arange(1.0, 7).reshape(2, 3)
    assert np.linalg.norm(points_from_depth(depth, (60, 30)), axis=-1) == pytest.approx(depth)
