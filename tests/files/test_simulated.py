import json
from pathlib import Path

import numpy as np
import pytest
from scipy.io import loadmat

from ded_stream.errors import DedStreamError
from ded_stream.files.reading import open_recording
from ded_stream.files.simulated import write_recording
from ded_stream.model.rig import Rig
from ded_stream.simulation.detector import simulate
from ded_stream.simulation.scenes import Scene
from tests.simulation.test_detector import RIG, SCENE, column, times


def saved(tmp_path, packets, truth=None):
    write_recording(tmp_path / "run.mat", packets, truth)
    return loadmat(tmp_path / "run.mat", simplify_cells=True)


def test_one_pixel_is_saved_in_the_papers_layout(tmp_path):
    packets = list(simulate(RIG, SCENE, periods=500, seed=1, packet_periods=70))
    mat = saved(tmp_path, packets, SCENE)
    seconds = mat["frameNum"] * mat["tr"] + mat["detTime"] * 1e-9 + mat["binRes"] / 2
    np.testing.assert_allclose(seconds, times(packets), rtol=0, atol=1e-15)
    assert mat["T_holdoff"] == pytest.approx(48)
    assert (mat["dedStreamFormat"], mat["numPeriods"]) == (1, 500)
    assert Rig(**json.loads(mat["rig"])) == RIG
    assert mat["truth"] == {"depth": SCENE.depth, "reflectivity": 1, "background": 3}
    assert not {"pixelNum", "channelNum", "dwells", "truthSpans"} & set(mat)


def test_an_array_is_saved_in_order_of_period(tmp_path):
    rig = RIG.replace(shape=(2, 3), channels=2)
    packets = list(simulate(rig, SCENE, periods=50, seed=2, packet_periods=20))
    mat = saved(tmp_path, packets)
    assert np.all(np.diff(mat["frameNum"]) >= 0)
    for pixel in range(6):
        saved_rows, sent_rows = mat["pixelNum"] == pixel, column(packets, "pixel") == pixel
        ticks = np.round(mat["detTime"][saved_rows] * 1000)
        assert np.array_equal(ticks, column(packets, "tick")[sent_rows])
        assert np.array_equal(mat["channelNum"][saved_rows], column(packets, "channel")[sent_rows])


def test_a_scan_is_saved_with_its_dwells_and_pixels(tmp_path):
    rig = RIG.replace(shape=(1, 3), scan=True)
    mat = saved(tmp_path, simulate(rig, SCENE, periods=30, seed=3, packet_periods=15))
    assert mat["dwells"].tolist() == [[0, 0, 10], [1, 10, 15], [1, 15, 20], [2, 20, 30]]
    assert np.array_equal(mat["pixelNum"], mat["frameNum"] // 10)


def test_a_moving_scene_has_a_page_of_truth_for_each_packet(tmp_path):
    def scene(seconds):
        return Scene(seconds * 1e6, 1, 1)

    packets = simulate(RIG.replace(shape=(2, 2)), scene, periods=40, seed=4, packet_periods=20)
    mat = saved(tmp_path, packets, scene)
    assert mat["truthSpans"].tolist() == [[0, 20], [20, 40]]
    assert mat["truth"]["depth"][1, 1] == pytest.approx([1, 3])


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"shape": (2, 2), "channels": 2, "electronics_dead_time_s": 80e-9},
        {"shape": (2, 2), "scan": True},
        {"reversed": True, "frame_periods": 3, "period_s": 100.0004e-9},
    ],
    ids=str,
)
def test_a_recording_opens_with_no_flags_and_gives_the_same_events(tmp_path, changes):
    rig = RIG.replace(**changes)
    sent = list(simulate(rig, SCENE, periods=200, seed=6, packet_periods=70))
    write_recording(tmp_path / "run.mat", sent, SCENE)
    recording = open_recording(tmp_path / "run.mat")
    read = list(recording.packets())
    assert (recording.rig, read[0].span[0], read[-1].span[1]) == (rig, 0, 200)
    np.testing.assert_array_equal(np.sort(times(read)), np.sort(times(sent)))


def test_a_file_of_version_1_still_opens():
    recording = open_recording(Path(__file__).parent / "samples" / "simulated-v1.mat")
    assert (recording.rig.shape, recording.rig.scan) == ((1, 2), True)
    assert np.ptp(times(list(recording.packets()))) == pytest.approx(200 * 100e-9, rel=0.02)


def test_a_run_with_a_gap_is_refused_and_the_old_file_is_kept(tmp_path):
    (tmp_path / "run.mat").write_bytes(b"old")
    packets = list(simulate(RIG, SCENE, periods=30, seed=5, packet_periods=10))
    with pytest.raises(DedStreamError, match="every period"):
        write_recording(tmp_path / "run.mat", packets[::2])
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]
