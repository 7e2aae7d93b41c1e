"""Ingest counts small packets together. Nothing but its speed may show that."""

from collections import Counter
from contextlib import contextmanager
from itertools import count

import numpy as np
import pytest
import zmq
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from ded_stream.counting import counter as streams_module
from ded_stream.counting.counter import PhotonCounter
from ded_stream.counting.settings import CountSettings
from ded_stream.errors import RefusedPacket
from ded_stream.files.packet_log import read_packets
from ded_stream.model.packet import Packet
from ded_stream.service.ingest import role as ingest_module
from ded_stream.service.ingest.role import Ingest
from ded_stream.service.settings import ServiceSettings
from ded_stream.wire.packets import decode_packet, encode_packet
from tests.counting.strategies import events, rigs, small_rig


def _shifted(packet, periods):
    return packet._replace(span=(packet.span[0] + periods, packet.span[1] + periods))


def _with_ticks(packet, change):
    return packet._replace(tick=change(packet.tick).astype(np.uint32))


MISHAPS = [
    lambda p: [],
    lambda p: [p, p],
    lambda p: [p._replace(seq=p.seq + 2)],
    lambda p: [p._replace(end=True)],
    lambda p: [p._replace(run="other"), p],
    lambda p: [p._replace(stream="other"), p],
    lambda p: [p._replace(rig=small_rig())],
    lambda p: [_shifted(p, 1)],
    lambda p: [p._replace(span=(p.span[0], p.span[0] + 2**32))],
    lambda p: [p._replace(period=p.period + np.uint32(1))],  # Into the next packet's span.
    lambda p: [p._replace(period=p.period - np.uint32(1))],  # Wraps round, into the last one's.
    lambda p: [p._replace(pixel=p.pixel[:0])],
    lambda p: [p._replace(pixel=p.pixel[1:]), p],
    lambda p: [p._replace(channel=p.channel[:0])],
    lambda p: [_with_ticks(p, lambda tick: tick + 5)],
    lambda p: [p._replace(gates=np.array([[0, 0, 2, 0, 9]], np.uint32))],
]


@st.composite
def arrivals(draw):
    rig = draw(rigs().filter(lambda rig: not rig.scan)).replace(reversed=draw(st.booleans()))
    random, packets, end = np.random.default_rng(draw(st.integers(0, 2**32))), [], 0
    for seq in range(draw(st.integers(2, 20))):
        first, end = end, end + random.integers(5).item()
        highs, number = (end - first, rig.ticks, rig.pixels, rig.channels), random.integers(5)
        *columns, channel = (
            random.integers(0, max(high, 1), number * (end - first), np.uint32) for high in highs
        )
        packet = Packet(rig, (first, end), *columns, "rig", "run", seq, channel=channel)
        packets += draw(st.sampled_from(MISHAPS))(packet) if random.random() < 0.15 else [packet]
    return [encode_packet(packet) for packet in packets]


@contextmanager
def ingest_of(messages, counting, **service):
    """Every message is waiting before the first is read."""
    with zmq.Context() as context, context.socket(zmq.PUSH) as sender:
        ingest, windows = Ingest(context, ServiceSettings("inproc://in", **service), counting), []
        ingest.queue.offer = lambda window: windows.append(window.take())
        try:
            sender.connect(ingest.endpoint)
            for message in messages:
                sender.send_multipart(message)
            while ingest.step(0):
                pass
            yield ingest, windows
        finally:
            ingest.close()


@settings(max_examples=300)
@given(arrivals(), st.sampled_from([None, 60]), st.sampled_from([None, 100]))
def test_together_they_count_as_they_do_one_by_one(messages, every, window):
    counting = CountSettings(every=every, window=window)
    streams, rejected, expected = PhotonCounter(counting), Counter(), []
    for message in messages:
        try:
            expected += [window.take() for window in streams.add(decode_packet(message))]
        except RefusedPacket as refusal:
            rejected[refusal.reason] += 1
    with ingest_of(messages, counting) as (ingest, windows):
        assert ingest.status()["rejected"] == rejected
        assert _totals(ingest.streams) == _totals(streams)
        windows += [window.take() for window in ingest.streams.close_all()]
    expected += [window.take() for window in streams.close_all()]
    for ours, theirs in zip(windows, expected, strict=True):
        assert (ours.run, ours.span, ours.final) == (theirs.run, theirs.span, theirs.final)
        assert_array_equal(ours.histograms(), theirs.histograms())


@pytest.mark.parametrize("column", ["period", "pixel", "channel"])
def test_a_short_column_is_not_made_good_by_the_next_packets_long_one(column):
    zeros = np.zeros(3, np.uint32)
    good = Packet(small_rig(), (0, 1), *[zeros[:2]] * 3, "rig", "run", channel=zeros[:2])
    packets = [
        good._replace(span=(seq, seq + 1), seq=seq, **{column: zeros[:length]})
        for seq, length in enumerate([2, 1, 3])
    ]
    with ingest_of(map(encode_packet, packets), CountSettings()) as (ingest, _):
        assert ingest.status()["rejected"] == {"columns": 2}


def test_waiting_packets_are_counted_at_once_and_recorded_as_they_came(tmp_path, monkeypatch):
    calls, admit = count(), streams_module.admit
    monkeypatch.setattr(streams_module, "admit", lambda packet: (next(calls), admit(packet))[1])
    monkeypatch.setattr(ingest_module, "_BURST_S", 60)
    packets = [
        events(small_rig(), (n, n + 1), [0], [5], stream="rig", run="run", seq=n) for n in range(40)
    ]
    record = tmp_path / "run.dedlog"
    with ingest_of(map(encode_packet, packets), CountSettings(), record=record) as (ingest, _):
        assert _totals(ingest.streams)["rig"].packets == 40
    assert next(calls) == 2  # The run's first packet, and the rest.
    with record.open("rb") as file:
        assert [packet.span for packet in read_packets(file, "")] == [p.span for p in packets]


def _totals(streams):
    return {name: stream.totals for name, stream in streams.by_name.items()}
