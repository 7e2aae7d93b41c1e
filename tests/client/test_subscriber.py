import asyncio
import time
from dataclasses import replace

import msgpack
import pytest
import zmq

from ded_stream import Subscriber
from ded_stream.wire.frames import STATUS, encode_frame, identity_of, topic_of
from tests.files.results.frames import make_frame
from tests.processes import PATIENCE_S, wait_for


@pytest.fixture
def publisher():
    with zmq.Context() as context, context.socket(zmq.XPUB) as socket:
        socket.bind("tcp://127.0.0.1:0")
        socket.rcvtimeo = 1000 * PATIENCE_S
        socket.linger = 0
        yield socket


def publish(socket, numbers):
    while not socket.recv().startswith(b"\1estimates"):
        pass
    for number in numbers:
        socket.send_multipart([topic_of("a"), encode_frame(make_frame(number, stream="a"))])


@pytest.mark.parametrize(("latest_only", "first"), [(False, 0), (True, 4)])
def test_a_late_reader_gets_every_frame_or_only_the_newest(publisher, latest_only, first):
    with Subscriber(publisher.last_endpoint.decode(), latest_only=latest_only) as subscriber:
        publish(publisher, range(5))
        wait_for(lambda: subscriber._catch_up() or subscriber._seen.get("a", "  ")[1] == 40)
        assert subscriber.receive(0).span[0] == 10 * first


def test_async_for_leaves_the_event_loop_free(publisher):
    async def main():
        async with Subscriber(publisher.last_endpoint.decode()) as subscriber:
            asyncio.get_running_loop().call_later(0.05, publish, publisher, [7])
            return await anext(aiter(subscriber))

    assert asyncio.run(main()).span == (70, 80)


@pytest.mark.parametrize(
    ("clock_error_s", "age_s", "had_ended"),
    [(0, 0.1, False), (0, 100, True), (3600, 0.1, False), (3600, 100, True), (-3600, 100, True)],
)
def test_a_run_had_ended_if_its_frame_is_older_than_the_subscriber(
    publisher, clock_error_s, age_s, had_ended
):
    frame = replace(make_frame(0, stream="a"), final=True)
    with Subscriber(publisher.last_endpoint.decode()) as subscriber:
        publish(publisher, [])
        time.sleep(0.15)
        status = {"latest": {"a": identity_of(frame)}, "latest_age_s": {"a": age_s}}
        status["time"] = time.time() + clock_error_s
        publisher.send_multipart([STATUS, msgpack.packb(status)])
        publisher.send_multipart([topic_of("a"), encode_frame(frame)])
        assert subscriber.had_ended(subscriber.receive(PATIENCE_S)) == had_ended
