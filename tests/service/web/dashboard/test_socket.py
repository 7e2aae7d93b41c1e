"""The page's WebSocket, with a client of another make."""

import json
import struct
from contextlib import ExitStack
from urllib.request import ProxyHandler, build_opener

import pytest
from websockets.exceptions import ConnectionClosed, InvalidStatus
from websockets.sync.client import connect

from ded_stream.service.web.dashboard import MAX_VIEWERS
from tests.service.web.dashboard.bench import PATIENCE_S, SimulatedRig


def open_socket(service, **options):
    url = service.web.url.replace("http", "ws") + "/live"
    return connect(url, proxy=None, max_size=None, max_queue=None, **options)


def ask(socket, kind, **fields):
    socket.send(json.dumps({"kind": kind, **fields}))


def receive(socket):
    """The next binary message's header, and the bytes after it."""
    while isinstance(message := socket.recv(PATIENCE_S), str):
        pass
    (length,) = struct.unpack_from("<I", message)
    return json.loads(message[4 : 4 + length]), message[4 + length :]


def test_the_page_may_load_nothing_from_elsewhere(service):
    with build_opener(ProxyHandler({})).open(service.web.url) as reply:
        policy = reply.headers["Content-Security-Policy"]
    assert policy.startswith("default-src 'none'")
    assert {rule.split(maxsplit=1)[1] for rule in policy.split(";")} == {"'none'", "'self'"}


def test_only_the_pages_own_origin_is_let_in(service):
    own = service.web.url
    for origin in ("http://other.example", "http://127.0.0.1", f"{own}.example", "null", "//["):
        with pytest.raises(InvalidStatus, match="403"):
            open_socket(service, origin=origin)
    with open_socket(service, origin=own) as socket:
        assert json.loads(socket.recv(PATIENCE_S))["kind"] == "status"


def test_a_slow_browser_holds_up_nobody_and_then_gets_the_latest(service):
    rig = SimulatedRig(service)
    with open_socket(service) as slow, open_socket(service) as quick:
        ask(slow, "choose")
        ask(quick, "choose")
        rig.send()
        assert receive(slow)[0]["span"] == receive(quick)[0]["span"] == [0, 400]
        for _ in range(10):
            span = list(rig.send().span)
            ask(quick, "next")
            assert receive(quick)[0]["span"] == span
        ask(slow, "next")
        assert receive(slow)[0]["span"] == span


@pytest.mark.parametrize(
    ("suffix", "start"),
    [(".mat", b"MATLAB"), (".npz", b"PK"), (".ply", b"ply"), (".png", b"\x89PNG")],
)
def test_the_frame_downloads_in_other_formats(service, suffix, start):
    SimulatedRig(service).send()
    with open_socket(service) as socket:
        ask(socket, "choose", pixel=10**9)
        assert receive(socket)[0]["pixel"]["number"] < 18
        ask(socket, "download", suffix=suffix)
        header, body = receive(socket)
    assert header["name"] == f"steps-400{suffix}"
    assert body.startswith(start)


def test_a_bad_request_closes_its_own_socket_and_no_more(service):
    SimulatedRig(service).send()
    requests = [
        "{",
        b"\0",
        "[]",
        '{"kind":"choose","pixel":-1}',
        '{"kind":"download","suffix":"/"}',
    ]
    for request in requests:
        with open_socket(service) as socket, pytest.raises(ConnectionClosed, match="1003"):
            socket.send(request)
            receive(socket)
    with open_socket(service) as socket:
        ask(socket, "choose")
        assert receive(socket)[0]["stream"] == "steps"


def test_viewers_are_limited(service):
    with ExitStack() as stack:
        for _ in range(MAX_VIEWERS):
            stack.enter_context(open_socket(service))
        with pytest.raises(InvalidStatus, match="503"):
            open_socket(service)
