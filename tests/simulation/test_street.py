import math

import numpy as np
import pytest

from ded_stream.simulation import street
from ded_stream.simulation.solids import Solid, trace
from ded_stream.units import METRES_PER_SECOND_OF_DELAY

AHEAD_AND_ASIDE = np.array([[1.0, 0, 0], [0.8, 0.6, 0], [0, 1.0, 0]]).T


def test_a_ray_meets_the_nearest_solid():
    wall, ball = Solid((11, 0, 0), (2, 20, 2), 0.5), Solid((5, 0, 0), (2, 2, 2), 0.9, rounded=True)
    view = trace(AHEAD_AND_ASIDE, [ball, wall])
    assert view.distance == pytest.approx([4, 12.5, math.inf])
    assert view.albedo.tolist() == [0.9, 0.5, 0]
    assert view.facing == pytest.approx([1, 0.8, 0])


def test_a_solid_can_be_rolled():
    upright = Solid((11, 0, 0), (2, 2, 20), 0.5)
    assert trace(AHEAD_AND_ASIDE, [upright]).distance[1] == math.inf
    assert trace(AHEAD_AND_ASIDE, [upright._replace(roll=math.pi / 2)]).distance[1] == 12.5


def test_the_street_has_sky_dark_and_bright_things_and_moves():
    scene = street.street(street.RIG.shape, step_s=street.SWEEP_S)
    before, after = (scene(seconds).fields(street.RIG.shape) for seconds in (4, 5))
    depth, signal = before["depth"], before["reflectivity"]
    assert 0.1 < np.isnan(depth).mean() < 0.4
    assert np.nanmax(depth) < street.FARTHEST < street.RIG.period_s * METRES_PER_SECOND_OF_DELAY
    assert signal[signal > 0].min() < 0.3 < 5 < signal.max()
    assert 0.01 < np.mean(np.abs(after["depth"] - depth) > 0.5) < 0.2
