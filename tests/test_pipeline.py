from ded_stream.model.packet import as_run
from ded_stream.pipeline import count_packets, estimate_packets
from ded_stream.simulation.detector import simulate
from ded_stream.simulation.presets import WALL_RIG
from ded_stream.simulation.scenes import Scene


def packets():
    return simulate(WALL_RIG, Scene(5, 1, 3), periods=1000, seed=1, packet_periods=100)


def test_packets_with_no_run_name_form_one_run():
    (unnamed,) = count_packets(packets())
    (named,) = count_packets(as_run(packets(), "wall", "first"))
    assert unnamed.span == named.span == (0, 1000)


def test_the_simulator_feeds_the_estimator_directly():
    (frame,) = estimate_packets(packets())
    assert frame.span == (0, 1000)
    assert abs(frame["depth"][0, 0] - 5) < 0.03
