"""A client's socket, which says so when the service will not have it."""

import zmq

from ded_stream.errors import DedStreamError
from ded_stream.transport import sockets


class ClientSocket:
    """`keys` come from `encryption.client_options`; `options` are ZeroMQ's."""

    def __init__(
        self,
        context: sockets.Context,
        kind: int,
        endpoint: str,
        flag: str,
        keys: dict[str, bytes],
        **options: int,
    ) -> None:
        self.socket = sockets.open_socket(context, kind, **options, **keys)
        self.has_met = False
        """A handshake has succeeded, as of the last `check`."""
        self._endpoint = endpoint
        self._refusal = ""
        self._monitor = sockets.Monitor(
            self.socket,
            zmq.EVENT_HANDSHAKE_SUCCEEDED,
            zmq.EVENT_HANDSHAKE_FAILED_AUTH,
            zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL,
        )
        sockets.connect(self.socket, endpoint, flag)

    def check(self, wait_s: float = 0.0) -> None:
        """Raise DedStreamError if the service refused us, after which ZeroMQ never tries again."""
        for event, _ in self._monitor.events(wait_s):
            if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
                self.has_met = True
            elif event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
                self._refusal = "refused this --key: put the public key in its --allow folder"
            else:
                self._refusal = (
                    "would not shake hands: check the endpoint, "
                    "and give --key and --server-key if, and only if, it has a --key"
                )
        if self._refusal:
            raise DedStreamError(f"the service at {self._endpoint} {self._refusal}")

    def close(self) -> None:
        self._monitor.close()
        self.socket.close()
