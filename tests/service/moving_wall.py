"""A rig that faces a wall, which a test can move between packets."""

import numpy as np

from ded_stream import Rig
from ded_stream.simulation.detector import simulate
from ded_stream.simulation.scenes import Scene

RIG = Rig(
    shape=(2, 3),
    period_s=100e-9,
    tick_s=100e-12,
    dead_time_s=50e-9,
    gating="free-running",
    pulse_sigma_s=1e-9,
)
PERIODS = 500
"""In each packet."""
PACKET_S = PERIODS * RIG.period_s


class MovingWall:
    def __init__(self, stream="wall", rig=RIG, *, run="one", seed=0, declared=None, **options):
        self.stream = stream
        self.events = 0
        self._names = {"stream": stream, "run": run, "rig": declared or rig}
        self._rig = rig
        self._options = options
        self._random = np.random.default_rng(seed)
        self._sent = 0

    def packets(self, number, depth=5.0, signal=0.5, background=0.5):
        scene = Scene(depth, signal, background)
        options = {"packet_periods": PERIODS, "seed": self._random, **self._options}
        packets = []
        for packet in simulate(self._rig, scene, periods=number * PERIODS, **options):
            span = self._sent * PERIODS, (self._sent + 1) * PERIODS
            packets.append(packet._replace(span=span, seq=self._sent, **self._names))
            self._sent += 1
            self.events += packet.events
        return packets

    @property
    def end(self):
        return self._sent * PERIODS


def next_frame_of(wall, connection, frames, number=1, **scene):
    """Send packets, and return the frame that ends with them."""
    for packet in wall.packets(number, **scene):
        connection.send(packet)
    while True:
        frame = frames.receive(120)
        assert frame is not None, "no frame came"
        if (frame.stream, frame.span[1]) == (wall.stream, wall.end):
            return frame


def codes(frame):
    return [warning["code"] for warning in frame.warnings]
