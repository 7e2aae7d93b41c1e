"""Commands to a running ingest, from another thread or process, over its --counts socket.

A request is a msgpack map whose `command` has a `kind`: `status`, `reset` with a `stream`, or
`counting` with `window` and `every`. The reply holds ingest's `status` afterwards, or an `error`.
"""

from collections.abc import Mapping
from contextlib import closing
from dataclasses import replace
from typing import Any, Protocol

import msgpack
import zmq

from ded_stream.counting.settings import CountSettings
from ded_stream.errors import DedStreamError
from ded_stream.service.ingest.status import IngestStatus
from ded_stream.transport import sockets
from ded_stream.transport.client_socket import ClientSocket

_PATIENCE_S = 5
_LONGEST_S = 1e9


class Commanded(Protocol):
    def reset(self, stream: str) -> None: ...

    def change_counting(self, counting: CountSettings) -> None: ...

    def status(self) -> IngestStatus: ...


def send_command(
    context: sockets.Context, endpoint: str, keys: dict[str, bytes], command: Mapping[str, Any]
) -> IngestStatus:
    """For any thread. Raises DedStreamError if ingest refuses, and TimeoutError if it is silent."""
    with closing(ClientSocket(context, zmq.DEALER, endpoint, "--counts", keys)) as client:
        try:
            client.socket.send(msgpack.packb({"command": command}), zmq.NOBLOCK)
            is_answered = client.socket.poll(1000 * _PATIENCE_S)
        except zmq.Again:
            is_answered = 0
        if not is_answered:
            client.check()
            raise TimeoutError(f"ingest at {endpoint} did not answer in {_PATIENCE_S} s")
        reply = msgpack.unpackb(client.socket.recv())
    if "error" in reply:
        raise DedStreamError(reply["error"])
    status: IngestStatus = reply["status"]
    return status


def carry_out(command: object, ingest: Commanded) -> dict[str, Any]:
    """Returns the reply."""
    try:
        match command:
            case {"kind": "reset", "stream": str(stream)}:
                ingest.reset(stream)
            case {"kind": "counting", **given}:
                times = {key: _seconds(given[key]) for key in ("window", "every") if key in given}
                ingest.change_counting(
                    replace(CountSettings(**ingest.status()["counting"]), **times)
                )
            case {"kind": "status"}:
                pass
            case _:
                raise DedStreamError("ingest does not know this command: upgrade it?")
    except DedStreamError as error:
        return {"error": str(error)}
    return {"status": ingest.status()}


def _seconds(value: object) -> float | None:
    if value is None:
        return None
    if isinstance(value, int | float) and 0 < value < _LONGEST_S:
        return float(value)
    raise DedStreamError(f"window and every take a time above zero and under {_LONGEST_S:g} s")
