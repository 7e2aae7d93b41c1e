"""A simulated array's packets, encoded beforehand so that sending costs next to nothing."""

import uuid
from collections.abc import Iterator
from itertools import count

import msgpack
import numpy as np
import zmq

from ded_stream import Rig
from ded_stream.packets.split_by_time import select_events
from ded_stream.simulation.detector import simulate
from ded_stream.simulation.scenes import Scene
from ded_stream.wire.packets import Part, encode_packet

PERIOD_S = 100e-9

_PIXELS_PER_DEPTH = 64


def array_rig(side: int, **changes: object) -> Rig:
    """The paper's rig: 1000 ticks, σ = 10 and a dead time of 500."""
    timing = {"period_s": PERIOD_S, "tick_s": 1e-10, "dead_time_s": 50e-9, "pulse_sigma_s": 1e-9}
    return Rig(shape=(side, side), gating="free-running", **(timing | changes))


class Load:
    """Packets of `periods` periods and about `events` events, in time order as a tagger sends.

    Only `distinct` packets are simulated. Each time round, pixels at the same depth swap photons:
    a pixel that got the same ones again would look like a misfit, and take longer to estimate.
    """

    def __init__(self, side: int, *, events: int, periods: int, distinct: int = 64) -> None:
        rig, self.periods = array_rig(side), periods
        detections = events / periods / rig.pixels
        photons = detections / (1 - detections / 2)
        depths = np.random.default_rng(1).uniform(1, 14, rig.pixels // _PIXELS_PER_DEPTH)
        depth = depths.repeat(_PIXELS_PER_DEPTH).reshape(rig.shape)
        scene = Scene(depth, photons / 4, photons * 3 / 4)
        packets = simulate(rig, scene, periods=periods * distinct, seed=1, packet_periods=periods)
        ordered = [select_events(p, np.lexsort((p.tick, p.period))) for p in packets]
        self.events = sum(packet.events for packet in ordered) / distinct
        self._bodies = [encode_packet(packet)[1:] for packet in ordered]

    def messages(self, number: int | None) -> Iterator[list[Part]]:
        """One run, which never ends if `number` is None."""
        header = {"v": 1, "stream": "load", "run": uuid.uuid4().hex}
        for seq in count() if number is None else range(number):
            span = [seq * self.periods, (seq + 1) * self.periods]
            own = {"seq": seq, "span": span, "end": seq + 1 == number}
            lap, index = divmod(seq, len(self._bodies))
            *others, pixel = self._bodies[index]
            swapped = np.frombuffer(pixel, np.uint32) ^ np.uint32(lap % _PIXELS_PER_DEPTH)
            yield [msgpack.packb(header | own), *others, swapped.tobytes()]


def push_socket(context: zmq.Context, endpoint: str) -> zmq.Socket:
    socket = context.socket(zmq.PUSH)
    socket.linger = 0
    socket.connect(endpoint)
    return socket
