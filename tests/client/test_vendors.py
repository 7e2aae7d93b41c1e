"""The vendors' senders and example scripts, against stand-ins for the vendors' libraries."""

import runpy
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import zmq

from ded_stream.client.vendors import SwabianSender
from ded_stream.counting.counter import PhotonCounter
from ded_stream.counting.settings import CountSettings
from ded_stream.wire.packets import decode_packet
from tests.taggers.builders import MULTIHARP_T3, checked, encode, events, make_rig, swabian

EXAMPLES = Path(__file__).parents[2] / "examples"
ROWS = np.array([(period, period % 997, 0) for period in range(1, 20_000, 7)])


@pytest.fixture
def service():
    with zmq.Context() as context, context.socket(zmq.PULL) as socket:
        socket.rcvtimeo = 60_000
        port = socket.bind_to_random_port("tcp://127.0.0.1")

        def received():
            packets = []
            while not (packets and packets[-1].end):
                packets.append(decode_packet(socket.recv_multipart()))
            return checked(packets)

        yield SimpleNamespace(endpoint=f"tcp://127.0.0.1:{port}", received=received)


def through_one_buffer(array):
    """Blocks of the array, each overwriting the last, as a vendor's library does."""
    buffer = np.empty(500, array.dtype)
    for start in range(0, len(array), len(buffer)):
        block = array[start : start + len(buffer)]
        buffer[: len(block)] = block
        yield buffer[: len(block)]
    buffer[:] = 0


def test_the_picoquant_example(service, monkeypatch):
    blocks = through_one_buffer(encode(MULTIHARP_T3, ROWS))
    polls = iter([False] * 6 + [True])
    raw = SimpleNamespace(
        startBlock=lambda milliseconds, size: True,
        isFinished=lambda: next(polls),
        getBlock=lambda: next(blocks, np.empty(0, np.uint32)),
    )
    tagger = SimpleNamespace(
        getDevice=lambda: True,
        initDevice=lambda mode: True,
        deviceConfig={"Resolution": 100.0},
        raw=raw,
    )
    library = SimpleNamespace(snAPI=lambda: tagger, MeasMode=SimpleNamespace(T3=3))
    monkeypatch.setitem(sys.modules, "snAPI", SimpleNamespace(Main=library))
    monkeypatch.setitem(sys.modules, "snAPI.Main", library)
    main = runpy.run_path(str(EXAMPLES / "picoquant_rig.py"))["main"]
    main.__globals__["time"] = SimpleNamespace(sleep=lambda seconds: None, monotonic=lambda: 0.0)
    main(service.endpoint)
    assert events(service.received()).tolist() == ROWS.tolist()


def test_the_picoquant_example_stops_without_a_tagger(monkeypatch):
    library = SimpleNamespace(snAPI=lambda: SimpleNamespace(getDevice=lambda: False), MeasMode=None)
    monkeypatch.setitem(sys.modules, "snAPI", SimpleNamespace(Main=library))
    monkeypatch.setitem(sys.modules, "snAPI.Main", library)
    with pytest.raises(SystemExit, match="No tagger"):
        runpy.run_path(str(EXAMPLES / "picoquant_rig.py"))["main"]()


@pytest.mark.parametrize("package", ["Swabian", "TimeTagger"])
def test_the_swabian_example(service, monkeypatch, package):
    starts = ROWS[:, 0] * 100_000
    tags = swabian((np.r_[0, starts + 100_000], 1), (starts + ROWS[:, 1], 2))

    class CustomMeasurement:
        def __init__(self, tagger):
            self.registered = []

        def register_channel(self, channel):
            self.registered.append(channel)

        def startFor(self, picoseconds, clear):
            for block in through_one_buffer(tags[np.isin(tags["channel"], self.registered)]):
                self.process(block, block["time"][0], block["time"][-1])

        finalize_init = waitUntilFinished = stop = lambda self: None

    tagger = SimpleNamespace(setConditionalFilter=lambda trigger, filtered: None)
    library = SimpleNamespace(
        CustomMeasurement=CustomMeasurement,
        createTimeTagger=lambda: tagger,
        freeTimeTagger=lambda tagger: None,
    )
    module = SimpleNamespace(TimeTagger=library) if package == "Swabian" else library
    monkeypatch.setitem(sys.modules, package, module)
    runpy.run_path(str(EXAMPLES / "swabian_rig.py"))["main"](service.endpoint)
    assert events(service.received()).tolist() == ROWS.tolist()


def test_the_service_counts_the_time_that_an_overflow_lost(service):
    syncs = np.r_[0:101, 400:501] * 100_000
    tags = swabian((syncs, 1), ([syncs[100] + 1], 0, 2), ([syncs[101] - 1], 0, 3))
    with SwabianSender(service.endpoint, make_rig(), sync=1, channels=[2]) as sender:
        sender.send_tags(tags)
    streams = PhotonCounter(CountSettings())
    [window] = [window for packet in service.received() for window in streams.add(packet)]
    assert streams.by_name["lidar"].totals.unwatched_periods == 300
    assert window.take().histograms()[0].max() == 200
