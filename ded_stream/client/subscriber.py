"""What a client needs to receive estimates."""

import time
from collections.abc import Iterator
from typing import Self

import msgpack
import zmq

from ded_stream.model.frame import Frame
from ded_stream.transport import sockets
from ded_stream.transport.client_socket import ClientSocket
from ded_stream.transport.encryption import KeyFile, client_options
from ded_stream.transport.settings import PUBLISH
from ded_stream.wire.frames import ESTIMATES, STATUS, decode_frame, identity_of, topic_of

QUEUED_FRAMES = 16
"""Of each stream. A client that falls further behind misses the oldest, the final ones last."""

_REMEMBERED_STREAMS = 1024
_CATCH_UP_S = 0.25
_REFILL_MS = 5


class Subscriber:
    """The frames of one stream, or of all, starting with the latest. Iterate over it.

    It connects, and reconnects, whenever the service is there. `key` is the file of this client's
    secret key, and `server_key` that of the service's public one.
    """

    def __init__(
        self,
        endpoint: str = PUBLISH,
        *,
        stream: str | None = None,
        key: KeyFile = None,
        server_key: KeyFile = None,
    ) -> None:
        keys = client_options(key, server_key)
        self._context = zmq.Context()
        self._client = ClientSocket(
            self._context, zmq.SUB, endpoint, "--from", keys, rcvhwm=QUEUED_FRAMES
        )
        self._socket = self._client.socket
        self._socket.subscribe(ESTIMATES if stream is None else topic_of(stream))
        self._socket.subscribe(STATUS)
        self._stream = stream
        self._seen: dict[str, list[object]] = {}
        self._frames: list[Frame] = []

    def receive(self, timeout: float | None = None) -> Frame | None:
        """The next frame, or None if there is none in `timeout` seconds."""
        deadline = time.monotonic() + (float("inf") if timeout is None else timeout)
        while True:
            self._catch_up()
            if self._frames:
                return self._frames.pop(0)
            self._client.check()
            if (left := deadline - time.monotonic()) <= 0:
                return None
            # Short waits, since Windows delivers Ctrl-C only between them.
            self._socket.poll(int(1000 * min(left, 1)) + 1)

    def __iter__(self) -> Iterator[Frame]:
        return iter(self.receive, None)

    def close(self) -> None:
        self._client.close()
        self._context.destroy()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _catch_up(self) -> None:
        """Empty the queues on the way here, which would otherwise keep the oldest frames."""
        deadline, taken = time.monotonic() + _CATCH_UP_S, 0
        missed: set[str] = set()
        while time.monotonic() < deadline:
            if (parts := sockets.receive(self._socket)) is None:
                # Behind a full queue there is more, which takes a moment to come.
                if taken >= QUEUED_FRAMES and self._socket.poll(_REFILL_MS):
                    continue
                break
            taken += 1
            if parts[0] == STATUS:
                missed = self._missed(msgpack.unpackb(parts[-1]).get("latest", {}))
            else:
                frame = decode_frame(bytes(parts[-1]))
                missed.discard(frame.stream)
                self._keep(frame)
        for stream in missed:  # Any subscription is answered with the latest frame.
            self._socket.subscribe(topic_of(stream))
            self._socket.unsubscribe(topic_of(stream))

    def _missed(self, latest: dict[str, list[object]]) -> set[str]:
        wanted = (name for name in latest if self._stream in (None, name))
        return {name for name in wanted if self._seen.get(name) != latest[name]}

    def _keep(self, frame: Frame) -> None:
        if self._stream not in (None, frame.stream):
            return
        previous = self._seen.pop(frame.stream, None)
        self._seen[frame.stream] = identity_of(frame)
        if len(self._seen) > _REMEMBERED_STREAMS:
            del self._seen[next(iter(self._seen))]
        if identity_of(frame) == previous:  # The service repeats it to all when anyone subscribes.
            return
        own = [index for index, kept in enumerate(self._frames) if kept.stream == frame.stream]
        if len(own) >= QUEUED_FRAMES:
            del self._frames[min(own, key=lambda index: self._frames[index].final)]
        self._frames = [*self._frames[-_REMEMBERED_STREAMS:], frame]
