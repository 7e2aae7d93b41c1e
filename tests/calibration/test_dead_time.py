import numpy as np
import pytest

from ded_stream.calibration.dead_time import measure_dead_time
from ded_stream.calibration.gaps import gaps_in
from ded_stream.model.packet import Packet
from tests.calibration.streams import afterpulsing_stream, stream
from tests.taggers.builders import make_rig


def test_gaps_are_each_detectors_own_in_time_order():
    rig = make_rig(shape=(1, 2), channels=2)
    period, tick, pixel, channel = np.array(
        [[0, 5, 0, 0], [0, 6, 1, 0], [3, 0, 0, 0], [1, 5, 0, 0], [1, 7, 0, 1], [2, 6, 1, 0]],
        np.uint32,
    ).T
    gaps = gaps_in(Packet(rig, (0, 4), period, tick, pixel, channel=channel))
    assert gaps.length_s * 1e9 == pytest.approx([100, 199.5, 200])


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"dead_time_s": 198e-9, "period_s": 99.97e-9},
        {"shape": (3, 3), "channels": 2},
        {"shape": (3, 3), "scan": True},
        {"reversed": True},
    ],
    ids=str,
)
def test_the_dead_time_is_the_edge_of_the_gaps(changes):
    rig = make_rig(**changes)
    found = measure_dead_time(rig.replace(dead_time_s=0), stream(rig, 50_000))
    assert found.seconds == pytest.approx(rig.dead_time_s, abs=2 * rig.tick_s)
    assert found.is_sharp


def test_a_pulse_in_the_dark_gives_only_bounds():
    rig = make_rig()
    found = measure_dead_time(rig, stream(rig, 50_000, background=0))
    assert not found.is_sharp
    assert found.at_least_s <= rig.dead_time_s <= found.seconds


def test_too_few_gaps_give_a_reason():
    assert "too few" in measure_dead_time(make_rig(), stream(make_rig(), 50))


def test_afterpulsing_and_its_mask():
    rig = make_rig()
    found = measure_dead_time(rig, afterpulsing_stream(rig, 0.02, until_s=150e-9)).recovery
    assert found.afterpulsing == pytest.approx(0.02, rel=0.1)
    assert 150e-9 <= found.mask_s < 175e-9
    assert not found.slow


@pytest.mark.parametrize("light", [0.003, 0.02, 0.1, 1.0])
def test_an_ideal_array_shows_no_afterpulsing(light):
    rig = make_rig(shape=(4, 4))
    packets = stream(rig, int(20_000 / light), signal=light, background=light / 3)
    found = measure_dead_time(rig, packets).recovery
    assert found is None if light >= 1 else (found.afterpulsing, found.slow) == (0, False)


def test_synchronous_gating_shows_as_slow_recovery_unless_declared():
    rig = make_rig(gating="synchronous")
    packets = stream(rig, 20_000_000, signal=0, background=0.02)
    found = measure_dead_time(rig.replace(gating="free-running"), packets).recovery
    assert found.slow and 110e-9 < found.mask_s < 170e-9
    assert not measure_dead_time(rig, packets).recovery.slow
