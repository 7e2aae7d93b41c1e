import math

import pytest

from ded_stream.calibration.dead_time_check import DeadTimeCheck
from ded_stream.files.options import ReadOptions
from ded_stream.files.reading import open_recording
from ded_stream.simulation.detector import simulate
from ded_stream.simulation.scenes import Scene
from tests.calibration.streams import stream
from tests.taggers.builders import make_rig

AS_ONE_DEAD_TIME = {"dead_time_s": 80e-9, "electronics_dead_time_s": None}
RIGS = {
    "plain": {},
    "no dead time": {"dead_time_s": 0},
    "longer than the period": {"dead_time_s": 198e-9, "period_s": 99.97e-9},
    "just under a period": {"dead_time_s": 99.7e-9},
    "a whole period": {"dead_time_s": 100e-9},
    "coarse ticks": {"tick_s": 3e-9},
    "synchronous": {"gating": "synchronous"},
    "two dead times": {"electronics_dead_time_s": 80e-9},
    "quick electronics": {"electronics_dead_time_s": 20e-9},
    "array": {"shape": (4, 4)},
    "scan": {"shape": (4, 4), "scan": True},
    "channels": {"shape": (1, 2), "channels": 3},
    "range gate": {"range_gate_s": (20e-9, 70e-9)},
    "reversed": {"reversed": True, "period_s": 99.97e-9},
    "frames": {"frame_periods": 7},
    "no period index": {"period_index": False},
}


def verdict(packets, **declared):
    rig = packets[0].rig.replace(**declared)
    check = DeadTimeCheck(rig)
    for packet in packets[::-2]:
        check.observe(packet._replace(rig=rig))
    return check.verdict()


@pytest.mark.parametrize("light", [(0.5, 1.0), (10, 3), (2, 0), (0.02, 0.02)], ids=str)
@pytest.mark.parametrize("name", RIGS)
def test_a_correct_stream_raises_no_alarm(name, light):
    rig = make_rig(**RIGS[name])
    periods = int(60_000 / min(1, sum(light))) // (1 if rig.scan else rig.pixels)
    options = {"signal": light[0], "background": light[1], "dwell": 3 if rig.scan else None}
    assert verdict(stream(rig, periods, packet_periods=periods // 5, **options)) is None


@pytest.mark.parametrize("name", ["plain", "synchronous", "array", "scan", "channels", "reversed"])
@pytest.mark.parametrize(("dead_time_s", "word"), [(40e-9, "too short"), (60e-9, "too long")])
def test_a_wrong_dead_time_is_noticed(name, dead_time_s, word):
    packets = stream(make_rig(**RIGS[name]), 100_000, packet_periods=20_000)
    assert word in verdict(packets, dead_time_s=dead_time_s)


@pytest.mark.parametrize(
    ("true", "declared", "word"),
    [
        ({"dead_time_s": 900e-9}, {"dead_time_s": 0}, "too short"),
        ({"electronics_dead_time_s": 80e-9}, AS_ONE_DEAD_TIME, "too short"),
        ({}, {"dead_time_s": 47e-9}, "too short"),
        ({}, {"dead_time_s": 53e-9}, "too long"),
        ({}, {"gating": "synchronous"}, "too long"),
        ({"electronics_dead_time_s": 80e-9}, {"electronics_dead_time_s": None}, "too short"),
    ],
)
def test_other_contradictions(true, declared, word):
    assert word in verdict(stream(make_rig(**true), 100_000, background=2), **declared)


@pytest.mark.parametrize(
    ("dead_time", "word"), [(87.2e-9, None), (70e-9, "too short"), (100e-9, "too long")]
)
def test_a_real_router(data, dead_time, word):
    options = ReadOptions(dead_time=dead_time, pulse_sigma=1e-9)
    recording = open_recording(data / "timetags/topfluorPE_2_1_1_1.pt3", options)
    found = verdict(list(recording.packets()))
    assert found is None if word is None else word in found


@pytest.mark.parametrize("dead_time_s", [50e-9, 99e-9])
def test_a_moving_scene_raises_no_alarm(dead_time_s):
    def scene(seconds):
        return Scene(2 + 500 * seconds, 2.5 + 2.5 * math.sin(3000 * seconds), 0.5)

    rig = make_rig(shape=(2, 2), dead_time_s=dead_time_s)
    assert verdict(list(simulate(rig, scene, periods=200_000, seed=0, packet_periods=2000))) is None
