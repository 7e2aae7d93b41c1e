"""Loads every counting kernel, so that none is compiled in the middle of a stream."""

import numpy as np

from ded_stream.counting.counter import PhotonCounter
from ded_stream.counting.settings import CountSettings
from ded_stream.counting.storage.dense import CACHED_CELLS, DenseArrays
from ded_stream.model.packet import Packet
from ded_stream.model.rig import Rig


def warm_up() -> None:
    """Count one tiny run of each kind."""
    array = Rig(
        shape=(1, 2), period_s=1e3, tick_s=1, dead_time_s=1, gating="free-running", pulse_sigma_s=1
    )
    untimed = array.replace(period_index=False)
    column = np.array([1, 0], np.uint32)
    huge = np.full((2, 1), 2**32, np.uint64)
    events = Packet(array, (0, 2), column, column, column)
    runs = [
        [events],
        [events._replace(gates=np.array([[0, 0, 0, 2, 0]], np.uint32))],
        *(
            [Packet(untimed, (0, 0), detected=rows, armed=rows), events._replace(rig=untimed)]
            for rows in (huge * np.uint64(0), huge)
        ),
    ]
    streams = PhotonCounter(CountSettings())
    for run, packets in enumerate(runs):
        for seq, packet in enumerate(packets):
            last = seq == len(packets) - 1
            for window in streams.add(packet._replace(run=str(run), seq=seq, end=last)):
                window.take().histograms()
    large = DenseArrays((1, CACHED_CELLS + 1))
    large.add(np.zeros(1, np.int64), 1)
    large.detected.carry(np.zeros(1, np.int64), 1)
    large.values(copy=True)
