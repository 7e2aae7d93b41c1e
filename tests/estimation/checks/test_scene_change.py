"""The check for a moved scene, on photons from the continuous-time simulator."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import skellam

from ded_stream.counting.settings import CountSettings
from ded_stream.estimation.checks import scene_change
from ded_stream.estimation.checks.scene_change import SceneChangeCheck
from ded_stream.estimation.frames import make_frame
from ded_stream.estimation.settings import EstimateSettings
from ded_stream.model.packet import EVERY_PIXEL, Packet
from ded_stream.pipeline import count_packets
from ded_stream.simulation.effects import Effects
from tests.service.moving_wall import PACKET_S, PERIODS, RIG, MovingWall

SCAN = {"rig": RIG.replace(scan=True), "dwell": 70}


def warned(packets, window=None, estimation=None):
    """The numbers of the frames that have the warning. A frame comes with each packet."""
    check = SceneChangeCheck()
    counting = CountSettings(every=PACKET_S, window=window and window * PACKET_S)
    return [
        number
        for number, counts in enumerate(count_packets(packets, counting))
        if check.check(make_frame(counts, estimation or EstimateSettings()), counts)
        and not counts.final
    ]


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ({}, {"depth": 7.0}),
        ({}, {"depth": 5.1}),
        ({"signal": 0.05, "background": 0.1}, {"signal": 0.05, "background": 0.1, "depth": 9.0}),
        ({"signal": 5.0}, {"signal": 5.0, "depth": 5.05}),
        ({"background": 3.0}, {"background": 3.0, "signal": 0.0}),
        ({"signal": 0.0}, {"signal": 0.1}),
    ],
)
@pytest.mark.parametrize("still_frames", [1, 20])
def test_a_change_shows_within_three_frames_and_stays(before, after, still_frames):
    wall = MovingWall()
    frames = warned(wall.packets(still_frames, **before) + wall.packets(6, **after))
    assert still_frames <= frames[0] < still_frames + 3
    assert frames == list(range(frames[0], still_frames + 6))


@pytest.mark.parametrize("options", [{}, SCAN])
def test_the_warning_ends_once_the_old_scene_has_left_the_window(options):
    wall = MovingWall(**options)
    frames = warned(wall.packets(12) + wall.packets(16, depth=7.0), window=6)
    assert 12 <= frames[0] < 15
    assert frames == list(range(frames[0], frames[0] + 7))


def test_a_small_object_in_a_large_image_is_found():
    wall = MovingWall(rig=RIG.replace(shape=(24, 24)))
    depth = np.full((24, 24), 5.0)
    depth[10, 7] = 3.0
    dim = {"signal": 0.2, "background": 0.1}
    assert warned(wall.packets(4, **dim) + wall.packets(3, depth, **dim))[0] in (4, 5, 6)


def test_a_slow_drift_shows_in_the_end():
    wall = MovingWall()
    assert warned([p for step in range(60) for p in wall.packets(1, 5 + 0.003 * step)])


def test_a_change_in_an_excluded_range_is_ignored():
    wall = MovingWall()
    packets = wall.packets(5, signal=0.0) + wall.packets(5, depth=1.5)
    assert warned(packets)
    assert not warned(packets, estimation=EstimateSettings(exclude=((5e-9, 15e-9),)))


@pytest.mark.parametrize("window", [None, 1.5, 7])
@pytest.mark.parametrize(
    ("options", "scene"),
    [
        ({}, {"signal": 0.002, "background": 0.005}),
        ({}, {"signal": 5.0, "background": 5.0}),
        ({"effects": Effects(speckle=1, afterpulsing=0.05)}, {}),
        (SCAN, {}),
    ],
)
def test_a_still_scene_with_lost_packets_raises_nothing(options, scene, window):
    packets = MovingWall(**options).packets(50, **scene)
    assert not warned([packet for packet in packets if packet.seq % 11 not in (5, 6)], window)


@pytest.mark.parametrize("window", [None, 3])
def test_a_gate_that_sweeps_over_a_still_scene_raises_nothing(window):
    def gated(packet):
        first = 70 * packet.seq % 600
        rows = [[EVERY_PIXEL, period, first, period, first + 300] for period in range(PERIODS)]
        return packet._replace(gates=np.array(rows, np.uint32))

    assert not warned(list(map(gated, MovingWall().packets(20))), window)


def test_billions_of_photons_with_a_drifting_laser_raise_nothing():
    rig = RIG.replace(shape=(1, 1), period_index=False)
    rate = 1e-4 + 0.01 * np.exp(-0.5 * ((np.arange(rig.ticks) - 300) / 10) ** 2)
    armed = np.full((1, rig.ticks), 10**9, np.uint64)
    random = np.random.default_rng(1)
    packets = [
        Packet(
            rig,
            (seq * 10**9, (seq + 1) * 10**9),
            detected=random.binomial(10**9, rate * (1 + seq / 1000))[None].astype(np.uint64),
            armed=armed,
            seq=seq,
        )
        for seq in range(100)
    ]
    check = SceneChangeCheck()
    windows = list(count_packets(packets, CountSettings(every=100.0)))
    assert windows[-1].photons.sum() > 10**10
    assert not any(check.check(make_frame(w, EstimateSettings()), w) for w in windows)


def test_a_new_run_starts_afresh():
    wall = MovingWall()
    packets = wall.packets(3) + wall.packets(3, depth=7.0)
    *_, last = windows = list(count_packets(packets, CountSettings(every=PACKET_S)))
    check = SceneChangeCheck()
    frame = make_frame(last, EstimateSettings())
    assert [check.check(frame, counts) for counts in windows][-1]["code"] == "scene-changed"
    assert check.check(frame, replace(last, run="two")) is None


@pytest.mark.parametrize(("entered", "left"), [(0.3, 0.001), (4.0, 4.0), (200.0, 50.0)])
def test_the_exponent_bounds_the_exact_tail_closely(entered, left):
    mean = entered - left
    values = np.round(mean + np.sqrt(entered + left) * np.array([-3, 3, 6]))
    means = np.full(3, entered), np.full(3, left)
    difference = scene_change._Difference(values - mean, *means, np.zeros(3))
    tails = skellam.cdf(values[:1], entered, left), skellam.sf(values[1:] - 1, entered, left)
    gap = -np.log(np.concatenate(tails)) - scene_change._tail_exponent(difference)
    assert np.all((gap > 0) & (gap < 3))
