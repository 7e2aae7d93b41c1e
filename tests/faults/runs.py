"""Small simulated runs, and what the service should make of them."""

from contextlib import contextmanager
from functools import cache

import numpy as np
import zmq

from ded_stream import Rig
from ded_stream.counting.settings import CountSettings
from ded_stream.estimation.settings import EstimateSettings
from ded_stream.model.packet import as_run
from ded_stream.pipeline import estimate_packets
from ded_stream.service.running import Service
from ded_stream.service.settings import ServiceSettings
from ded_stream.simulation.detector import simulate
from ded_stream.simulation.scenes import Scene
from ded_stream.wire.packets import encode_packet
from tests.processes import ANY_PORT

DEPTH, SIGNAL, BACKGROUND = 5.0, 1.0, 3.0
PERIODS = 50
"""In each packet."""
RIG = Rig(
    shape=(2, 2),
    period_s=100e-9,
    tick_s=100e-12,
    dead_time_s=50e-9,
    gating="free-running",
    pulse_sigma_s=1e-9,
)


@cache
def _packets(number, rig):
    scene = Scene(DEPTH, SIGNAL, BACKGROUND)
    return list(simulate(rig, scene, periods=number * PERIODS, seed=7, packet_periods=PERIODS))


def a_run(number, stream="rig", run="one", *, rig=RIG):
    packets = list(as_run(_packets(number, rig), stream, run))
    assert len(packets) == number
    return packets


def expected(packets, counting=None):
    """The last frame, made with no service."""
    return list(estimate_packets(packets, counting))[-1]


def assert_same(frame, other):
    assert (frame.span, frame.final) == (other.span, other.final)
    assert frame.fields.keys() == other.fields.keys()
    for name, image in frame.fields.items():
        np.testing.assert_array_equal(image, other[name], err_msg=name)


def ends(frame, packets):
    return frame.final and (frame.run, frame.span[1]) == (packets[-1].run, packets[-1].span[1])


def last_frame(subscriber, packets):
    while True:
        frame = subscriber.receive(60)
        assert frame is not None, "no frame came"
        if ends(frame, packets):
            return frame


def push(endpoint, messages, **options):
    """As a rig that knows only the protocol. A message is a packet, or a list of frames."""
    with zmq.Context() as context, context.socket(zmq.PUSH) as socket:
        for name, value in ({"linger": 60_000} | options).items():
            setattr(socket, name, value)
        socket.connect(endpoint)
        for message in messages:
            socket.send_multipart(message if isinstance(message, list) else encode_packet(message))


@contextmanager
def serving(counting=None, **settings):
    """A service in this process, which starts far sooner than one of its own."""
    ports = {"listen": ANY_PORT, "publish": ANY_PORT, "http": "127.0.0.1:0"}
    whole = ServiceSettings(**(ports | settings)), counting or CountSettings(), EstimateSettings()
    with Service(*whole) as service:
        service.listen, service.publish = service.ingest.endpoint, service.worker.publisher.endpoint
        service.totals = lambda name="rig": service.ingest.status()["streams"].get(name, {})
        yield service
