"""Files through the counter and the estimator, against a scene that is known."""

import numpy as np
import pytest

from ded_stream.model.rig import Rig
from ded_stream.pipeline import estimate_packets
from ded_stream.simulation.detector import simulate
from ded_stream.simulation.scenes import Scene
from tests.files.builders import cells_of, opened, save

PERIODS = 40_000
RIG = Rig(
    shape=(1, 1),
    period_s=100e-9,
    tick_s=40e-12,
    dead_time_s=50e-9,
    gating="free-running",
    pulse_sigma_s=400e-12,
)


def frame_of(path, **flags):
    [frame] = estimate_packets(opened(path, **flags)[1])
    return frame


def events_of(rig):
    packets = list(simulate(rig, Scene(6.0, 1.0, 2.0), periods=PERIODS, seed=0))
    periods = np.concatenate([packet.period + packet.span[0] for packet in packets])
    return periods, np.concatenate([packet.tick for packet in packets])


def assert_finds_the_scene(frame):
    assert frame["depth"].item() == pytest.approx(6.0, abs=0.005)
    assert frame["reflectivity"].item() == pytest.approx(1.0, rel=0.05)
    assert frame["background"].item() == pytest.approx(2.0, rel=0.05)


def test_the_papers_layout_with_its_pulse_file(tmp_path):
    periods, ticks = events_of(RIG.replace(electronics_dead_time_s=80e-9))
    variables = {"tr": 100e-9, "binRes": 40e-12, "T_holdoff": 48.0}
    path = save(
        tmp_path / "a.mat", variables | {"detTime": ticks * 0.04, "frameNum": periods + 1.0}
    )
    shape = 0.01 + np.exp(-0.5 * ((np.arange(2500) - 700) / 10) ** 2)
    pulse = save(tmp_path / "laser_calib.mat", {"smoothPulseShape": shape, "binRes": 40e-12})
    assert_finds_the_scene(frame_of(path, pulse=pulse))


@pytest.mark.parametrize("gating", ["free-running", "synchronous"])
@pytest.mark.parametrize("layout", [np.asarray, cells_of], ids=["histogram", "cells"])
def test_dead_time_is_corrected_without_a_period_index(tmp_path, gating, layout):
    cube = np.bincount(events_of(RIG.replace(gating=gating))[1], minlength=2500)[None, None]
    path = save(tmp_path / "a.mat", {"data": layout(cube)})
    flags = {"period": 100e-9, "tick": 40e-12, "dead_time": 50e-9, "pulse_sigma": 400e-12}
    assert_finds_the_scene(frame_of(path, pulses=PERIODS, gating=gating, **flags))


def test_the_tower_stands_against_an_empty_sky(data):
    frame = frame_of(data / "lidar/tower.mat", tick=1e-12, pulse_sigma=500e-12, pulses=1500)
    assert frame["valid"].mean() >= 0.17
    assert frame["valid"][:, :45].mean() < 0.01
    assert np.nan_to_num(frame["reflectivity"]).mean() * 1500 == pytest.approx(3.47, rel=0.15)


def test_the_face_is_mostly_valid(data):
    frame = frame_of(data / "lidar/data_face.mat", tick=8e-12, pulse_sigma=360e-12, pulses=100)
    assert frame["valid"].mean() >= 0.72
