import numpy as np
import pytest

from ded_stream.errors import RefusedPacket
from ded_stream.pipeline import count_packets
from ded_stream.simulation.detector import simulate
from ded_stream.simulation.effects import Effects
from ded_stream.simulation.scenes import Scene
from tests.taggers.builders import make_rig


def packets(signal=5, shape=(4, 4), events=100_000, jitter_s=None, **effects):
    rig = make_rig(shape=shape, jitter_s=jitter_s)
    scene = Scene(np.random.default_rng(0).uniform(2, 12, shape), signal, 0.3)
    options = {"periods": events // rig.pixels, "seed": 1, "effects": Effects(**effects)}
    return simulate(rig, scene, **options)


def warnings_of(packets):
    (counts,) = count_packets(packets)
    return [warning["message"] for warning in counts.warnings if warning["code"] == "dead-time"]


@pytest.mark.parametrize("signal", [1, 5])
@pytest.mark.parametrize("shape", [(4, 4), (64, 64)])
def test_a_dead_time_a_tenth_short_is_caught_in_bright_light(signal, shape):
    (message,) = warnings_of(packets(signal, shape, stated_dead_time=45e-9))
    assert "45 ns" in message and "too short" in message and "--dead-time" in message


@pytest.mark.parametrize(
    ("changes", "cause"),
    [({"paralyzable": True}, "paralyzable"), ({"jitter_s": 9e-10, "stated_jitter": 0}, "--jitter")],
)
def test_the_cause_of_a_dim_recovery_is_named(changes, cause):
    (message,) = warnings_of(packets(1, events=1_000_000, **changes))
    assert cause in message


@pytest.mark.parametrize(
    "changes",
    [
        {"jitter_s": 0.95e-9},
        {"second_lidar": 1},
        {"speckle": 1},
        {"afterpulsing": 0.05},
        {"velocity": 1000},
        {"uneven_bins": 0.3},
        {"shape": (64, 64)},
    ],
    ids=str,
)
def test_other_effects_are_not_blamed_on_the_dead_time(changes):
    assert warnings_of(packets(**changes)) == []


def test_a_failure_of_the_check_is_logged_once_and_stops_nothing(monkeypatch, caplog):
    monkeypatch.setattr("ded_stream.calibration.dead_time_check.gaps_in", None)
    rig = make_rig()
    run = simulate(rig, Scene(5, 1, 1), periods=1000, seed=1, packet_periods=100)
    (counts,) = count_packets(run)
    assert (counts.span, counts.warnings) == ((0, 1000), ())
    assert caplog.text.count("dead-time check failed") == 1


def test_a_bad_packet_is_left_for_the_counter_to_refuse(caplog):
    packet = next(packets(events=1000))
    with pytest.raises(RefusedPacket):
        warnings_of([packet._replace(period=packet.period[:5])])
    assert not caplog.text
