"""What a client needs to receive estimates."""

import time
from collections.abc import Iterator
from typing import Self

import zmq

from ded_stream.model.frame import Frame
from ded_stream.service import sockets
from ded_stream.service.settings import PUBLISH
from ded_stream.wire.frames import ESTIMATES, decode_frame, topic_of

QUEUED_FRAMES = 16

_REMEMBERED_STREAMS = 1024


class Subscriber:
    """The frames of one stream, or of all, starting with the latest. Iterate over it.

    It connects, and reconnects, whenever the service is there.
    """

    def __init__(self, endpoint: str = PUBLISH, *, stream: str | None = None) -> None:
        self._context = zmq.Context()
        self._socket = sockets.open_socket(self._context, zmq.SUB, rcvhwm=QUEUED_FRAMES)
        self._socket.subscribe(ESTIMATES if stream is None else topic_of(stream))
        sockets.connect(self._socket, endpoint, "--from")
        self._stream = stream
        self._seen: dict[str, tuple[str, tuple[int, int], bool]] = {}

    def receive(self, timeout: float | None = None) -> Frame | None:
        """The next frame, or None if there is none in `timeout` seconds."""
        deadline = time.monotonic() + (float("inf") if timeout is None else timeout)
        while True:
            # Short waits, since Windows delivers Ctrl-C only between them.
            if self._socket.poll(int(1000 * min(max(deadline - time.monotonic(), 0), 1))):
                frame = decode_frame(self._socket.recv_multipart()[-1])
                if self._stream in (None, frame.stream) and self._is_new(frame):
                    return frame
            elif time.monotonic() >= deadline:
                return None

    def __iter__(self) -> Iterator[Frame]:
        return iter(self.receive, None)

    def close(self) -> None:
        self._context.destroy()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _is_new(self, frame: Frame) -> bool:
        """The service repeats its latest frames to all, whenever anyone subscribes."""
        identity = frame.run, frame.span, frame.final
        previous = self._seen.pop(frame.stream, None)
        self._seen[frame.stream] = identity
        if len(self._seen) > _REMEMBERED_STREAMS:
            del self._seen[next(iter(self._seen))]
        return identity != previous
