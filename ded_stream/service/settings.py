"""Where the service's sockets are. Imports nothing heavy: the command line loads it."""

from dataclasses import dataclass

LISTEN = "tcp://127.0.0.1:5555"
PUBLISH = "tcp://127.0.0.1:5556"
COUNTS = "tcp://127.0.0.1:5557"
HTTP = "127.0.0.1:8000"
INGEST_HTTP = "127.0.0.1:8001"

EVERY_S = 0.1
IDLE_S = 5.0


@dataclass(frozen=True)
class ServiceSettings:
    """Each is named as its flag. Port 0 takes any free port."""

    listen: str = LISTEN
    publish: str = PUBLISH
    counts: str = "inproc://counts"
    http: str = HTTP
    idle: float = IDLE_S
