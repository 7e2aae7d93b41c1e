"""What a client needs to receive estimates."""

import time
from collections.abc import AsyncIterator, Iterator
from typing import Any, Self

import msgpack
import zmq

from ded_stream.bounded_map import BoundedMap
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
_ASYNC_POLL_S = 0.005


class Subscriber:
    """The frames that a running service publishes, starting with the latest.

    Iterate over it with `for` or `async for`. It connects, and reconnects, whenever the service is
    there. A client that falls behind misses older frames, and never slows the service.

    Args:
        endpoint: The service's `--publish` address.
        stream: Only this stream's frames. By default, those of all streams.
        key: The file of this client's secret key, for an encrypted service.
        server_key: The file of that service's public key.
        latest_only: Yield only each stream's newest frame, and skip any that came before it.

    Raises:
        DedStreamError: If the address or a key is bad, or the service refuses this client.
    """

    def __init__(
        self,
        endpoint: str = PUBLISH,
        *,
        stream: str | None = None,
        key: KeyFile = None,
        server_key: KeyFile = None,
        latest_only: bool = False,
    ) -> None:
        keys = client_options(key, server_key)
        self._context = zmq.Context()
        self._client = ClientSocket(
            self._context, zmq.SUB, endpoint, "--from", keys, rcvhwm=QUEUED_FRAMES
        )
        self._socket = self._client.socket
        # The status first: it tells how old the frames are that answer the other subscription.
        self._socket.subscribe(STATUS)
        self._socket.subscribe(ESTIMATES if stream is None else topic_of(stream))
        self._stream = stream
        self._queued = 1 if latest_only else QUEUED_FRAMES
        self._started_at = time.time()
        self._seen: BoundedMap[str, list[object]] = BoundedMap(_REMEMBERED_STREAMS)
        self._older: BoundedMap[str, list[object]] = BoundedMap(_REMEMBERED_STREAMS)
        self._frames: list[Frame] = []

    def receive(self, timeout: float | None = None) -> Frame | None:
        """Return the next frame.

        Args:
            timeout: The longest wait, in seconds. By default there is no limit.

        Returns:
            The frame, or None if none came in time.
        """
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

    async def __aiter__(self) -> AsyncIterator[Frame]:
        import asyncio

        # Polling works on every event loop, and Windows' default one cannot watch this socket.
        while not self._context.closed:
            if (frame := self.receive(0)) is not None:
                yield frame
            await asyncio.sleep(_ASYNC_POLL_S if frame is None else 0)

    def had_ended(self, frame: Frame) -> bool:
        """Return whether `frame` ends a run that was over before this subscriber was made."""
        return frame.final and self._older.get(frame.stream) == identity_of(frame)

    def close(self) -> None:
        """Disconnect. Leaving a `with` block does this too."""
        self._client.close()
        self._context.destroy()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        self.close()

    def _catch_up(self) -> None:
        """Empty the queues on the way here, which would otherwise keep the oldest frames."""
        deadline = time.monotonic() + _CATCH_UP_S
        taken = 0
        missed: set[str] = set()
        while time.monotonic() < deadline:
            if (parts := sockets.receive(self._socket)) is None:
                # Behind a full queue there is more, which takes a moment to come.
                if taken >= QUEUED_FRAMES and self._socket.poll(_REFILL_MS):
                    continue
                break
            taken += 1
            if parts[0] == STATUS:
                status = msgpack.unpackb(parts[-1])
                missed = self._missed(status.get("latest", {}))
                self._note_older(status)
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

    def _note_older(self, status: dict[str, Any]) -> None:
        """The status was sent between our start and now, whatever the service's clock says."""
        sent_at = min(max(status.get("time", 0.0), self._started_at), time.time())
        for stream, age_s in status.get("latest_age_s", {}).items():
            if stream not in self._seen and sent_at - age_s < self._started_at:
                self._older[stream] = status["latest"][stream]

    def _keep(self, frame: Frame) -> None:
        if self._stream not in (None, frame.stream):
            return
        previous = self._seen.get(frame.stream)
        self._seen[frame.stream] = identity_of(frame)
        if identity_of(frame) == previous:  # The service repeats it to all when anyone subscribes.
            return
        own = [index for index, kept in enumerate(self._frames) if kept.stream == frame.stream]
        if len(own) >= self._queued:
            del self._frames[min(own, key=lambda index: self._frames[index].final)]
        self._frames = [*self._frames[-_REMEMBERED_STREAMS:], frame]
