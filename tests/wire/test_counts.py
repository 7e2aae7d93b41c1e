"""Counts between ingest and a worker, either of which may be the older."""

import dataclasses

import msgpack
import numpy as np
import pytest
import zmq

from ded_stream import DedStreamError
from ded_stream.model.counts import Dense
from ded_stream.pipeline import count_packets
from ded_stream.wire.counts import decode_counts, encode_counts
from tests.faults.runs import a_run, push
from tests.processes import Role


def dense_counts(detected=np.int8, steps=np.int8):
    (counts,) = count_packets(a_run(20))
    cells = Dense(counts.cells.detected.astype(detected), counts.cells.steps.astype(steps))
    return dataclasses.replace(counts, cells=cells)


@pytest.mark.parametrize("detected", [np.int8, np.int16, np.int32, np.int64])
@pytest.mark.parametrize("steps", [np.int8, np.int16, np.int32, np.int64])
def test_version_2_keeps_each_size_and_version_1_has_one(detected, steps):
    counts = dense_counts(detected, steps)
    common = np.int64 if np.int64 in (detected, steps) else np.int32
    for version, types in (1, [common, common]), (2, [detected, steps]), (9, [detected, steps]):
        decoded = decode_counts(encode_counts(counts, version))
        assert [part.dtype for part in decoded.cells] == types
        np.testing.assert_array_equal(decoded.histograms(), counts.histograms())


@pytest.mark.parametrize("size", [0, 0.5, 1.5, 3, 16])
def test_an_array_of_no_integer_size_is_refused(size):
    *parts, steps = encode_counts(dense_counts(), 2)
    with pytest.raises(DedStreamError):
        decode_counts([*parts, bytes(int(len(steps) * size))])


@pytest.mark.parametrize(("says", "version", "size"), [({}, 1, 4), ({"v": 2}, 2, 1)])
def test_a_worker_is_sent_the_version_that_it_reads(says, version, size):
    with Role("ingest") as ingest, zmq.Context() as context, context.socket(zmq.DEALER) as worker:
        worker.linger, worker.rcvtimeo = 0, 60_000
        worker.connect(ingest.counts)
        push(ingest.listen, a_run(20))
        worker.send(msgpack.packb({"ticket": 1, "done": ""} | says))
        while len(reply := worker.recv_multipart()) == 1:  # Only its status.
            pass
    header = msgpack.unpackb(reply[1])
    assert (header["v"], header["dense"]) == (version, size)
    for part, expected in zip(reply[-2:], dense_counts().cells, strict=True):
        np.testing.assert_array_equal(np.frombuffer(part, f"<i{size}"), expected.ravel())
