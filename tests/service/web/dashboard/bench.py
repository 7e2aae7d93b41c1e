"""A real service on free ports, and simulated rigs that send it one window at a time."""

import time

import numpy as np

from ded_stream.client.packet_socket import PacketSocket
from ded_stream.counting.settings import CountSettings
from ded_stream.estimation.settings import EstimateSettings
from ded_stream.service.running import Service
from ded_stream.service.settings import ServiceSettings
from ded_stream.simulation.detector import simulate
from ded_stream.simulation.presets import WALL_RIG
from ded_stream.simulation.scenes import Scene

ANY_PORT = "tcp://127.0.0.1:0"
WINDOW = 400
WINDOW_S = WINDOW * WALL_RIG.period_s
PATIENCE_S = 60

# Three rows of six: empty sky on top, then a dim near row and a bright far row that both recede.
SHAPE = (3, 6)
DEPTH = np.array([[np.nan], [2.0], [8.0]]) + 0.5 * np.arange(6)
STEPS = Scene(DEPTH, [[0], [0.5], [3]], 2)


def new_service(http="127.0.0.1:0", *, window=WINDOW_S):
    settings = ServiceSettings(listen=ANY_PORT, publish=ANY_PORT, http=http, idle=3600)
    return Service(settings, CountSettings(every=WINDOW_S, window=window), EstimateSettings())


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE_S
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.01)


class SimulatedRig:
    def __init__(self, service, stream="steps", scene=STEPS, shape=SHAPE):
        rig = WALL_RIG.replace(shape=shape)
        self._service = service
        self._stream = stream
        self._packets = enumerate(simulate(rig, scene, periods=None, seed=1, packet_periods=WINDOW))

    def lose(self):
        next(self._packets)

    def send(self, *, end=False):
        """One window. Returns its frame, once the service has made it."""
        seq, packet = next(self._packets)
        with PacketSocket(self._service.ingest.endpoint) as connection:
            connection.send(packet._replace(stream=self._stream, run="test", seq=seq, end=end))
        latest = self._service.worker.latest
        wait_until(
            lambda: (got := latest.get(self._stream)) and got.frame.span[1] == packet.span[1]
        )
        return latest.get(self._stream).frame
