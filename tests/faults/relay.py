"""A TCP link on loopback that a test can break."""

import socket
from contextlib import suppress
from threading import Event, Thread


class Relay:
    def __init__(self, endpoint):
        host, port = endpoint.removeprefix("tcp://").split(":")
        self._target, self._listener = (host, int(port)), socket.create_server((host, 0))
        self.endpoint = f"tcp://{host}:{self._listener.getsockname()[1]}"
        self.carried = bytearray()
        self._links = []
        self._tear = Event()
        Thread(target=self._accept, daemon=True).start()

    def tear(self):
        """Break the link in the middle of whatever it carries next."""
        self._tear.set()

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        _close(self._listener, *self._links)

    def _accept(self):
        with suppress(OSError):
            while True:
                near, _ = self._listener.accept()
                try:
                    far = socket.create_connection(self._target)
                except OSError:
                    near.close()
                    continue
                self._links += [near, far]
                for ends in (near, far), (far, near):
                    Thread(target=self._carry, args=ends, daemon=True).start()

    def _carry(self, source, sink):
        with suppress(OSError):
            while data := source.recv(2**16):
                if self._tear.is_set():
                    self._tear.clear()
                    sink.sendall(data[: len(data) // 2])
                    break
                self.carried += data
                sink.sendall(data)
        _close(source, sink)


def _close(*sockets):
    for each in sockets:
        with suppress(OSError):
            each.shutdown(socket.SHUT_RDWR)
        each.close()
