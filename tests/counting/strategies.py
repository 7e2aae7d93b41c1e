"""Small random rigs and packets, with a tick of one second so that arithmetic is exact."""

import numpy as np
from hypothesis import strategies as st

from ded_stream import Rig
from ded_stream.model.packet import EVERY_PIXEL, Packet


def small_rig(**fields):
    defaults = {"shape": (1, 1), "period_s": 10, "tick_s": 1, "dead_time_s": 3}
    return Rig(**(defaults | {"gating": "free-running", "pulse_sigma_s": 1} | fields))


def events(rig, span, period=(), tick=(), pixel=(), **fields):
    columns = (np.array(column, np.uint32) for column in (period, tick, pixel))
    return Packet(rig, span, *columns, **fields)


@st.composite
def rigs(draw):
    frame_periods = draw(st.sampled_from([None, None, None, 3]))
    return small_rig(
        shape=draw(st.sampled_from([(1, 1), (1, 3), (8, 8)])),
        period_s=draw(st.sampled_from([12, 13, 12.5, 16.25])),
        dead_time_s=draw(st.sampled_from([0, 0.5, 3, 4.75, 12, 30])),
        electronics_dead_time_s=draw(st.sampled_from([None, None, 2, 8])),
        gating="synchronous" if frame_periods else draw(st.sampled_from(GATINGS)),
        range_gate_s=draw(st.sampled_from([None, None, (2, 11)])),
        scan=draw(st.booleans()),
        channels=draw(st.sampled_from([1, 1, 2])),
        frame_periods=frame_periods,
    )


GATINGS = ["free-running", "synchronous"]


@st.composite
def runs(draw):
    """A few packets of one rig, some with gaps between them."""
    rig, random = draw(rigs()), np.random.default_rng(draw(st.integers(0, 2**32)))
    packets, end = [], 0
    for _ in range(draw(st.integers(1, 4))):
        first = end + draw(st.sampled_from([0, 0, 0, 1, 9]))
        end = first + draw(st.integers(0, 8))
        number = (end - first) * draw(st.sampled_from([0, 1, 4]))
        highs = end - first, rig.ticks, min(rig.pixels, 3), rig.channels
        period, tick, pixel, channel = (
            random.integers(0, max(high, 1), number, np.uint32) for high in highs
        )
        packets.append(
            Packet(
                rig,
                (first, end),
                period,
                tick,
                pixel[:0] if rig.scan else pixel,
                channel=channel,
                dwells=_dwells(random, rig, end - first) if rig.scan else None,
                gates=_gates(random, rig, end - first) if random.random() < 0.3 else None,
            )
        )
    return packets


def _dwells(random, rig, length):
    edges = np.sort(random.integers(0, length + 1, 6)).reshape(3, 2)
    return np.column_stack([random.integers(0, rig.pixels, 3), edges]).astype(np.uint64)


def _gates(random, rig, length):
    rows = []
    for pixel in [EVERY_PIXEL] if rig.scan or random.random() < 0.5 else range(rig.pixels)[2::-1]:
        times = np.sort(random.integers(0, length * rig.ticks + 1, 6)).reshape(3, 2)
        rows += [(pixel, *divmod(a, rig.ticks), *divmod(b, rig.ticks)) for a, b in times]
    return np.array(rows, np.uint32)
