"""The demo's rig: the simulated street, sent in real time from a thread of the service."""

import uuid
from collections.abc import Iterator
from threading import Event

from ded_stream.client.replay import send_paced
from ded_stream.model.packet import Packet, as_run
from ded_stream.simulation import street
from ded_stream.simulation.detector import simulate
from ded_stream.simulation.settings import SWEEP_S

_SWEEP_PERIODS = street.RIG.pixels * street.DWELL
_PACKETS_PER_SWEEP = 16


class DemoRig:
    """The traffic stands still for `move_every` seconds at a time.

    Making one compiles the simulator, so that the first frame follows the start at once.
    """

    def __init__(self, move_every: float = SWEEP_S) -> None:
        self._packets = simulate(
            street.RIG,
            street.street(street.RIG.shape, step_s=move_every),
            periods=None,
            seed=0,
            packet_periods=_SWEEP_PERIODS // _PACKETS_PER_SWEEP,
            dwell=street.DWELL,
        )
        self._next = next(self._packets)

    def run(self, endpoint: str, stop: Event) -> None:
        """`endpoint` is where the service is bound, which may be every interface."""
        near = endpoint.replace("//0.0.0.0:", "//127.0.0.1:").replace("[::]", "[::1]")
        send_paced(as_run(self._whole_sweeps(stop), "street", uuid.uuid4().hex), near)

    def _whole_sweeps(self, stop: Event) -> Iterator[Packet]:
        """So that the final frame is a whole image too."""
        while not stop.is_set():
            for _ in range(_PACKETS_PER_SWEEP):
                yield self._next
                self._next = next(self._packets)
